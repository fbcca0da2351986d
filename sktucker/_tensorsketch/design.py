"""The design matrix of TensorSketch's least-squares problem for the core."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.backend import Array, cast_like, concatenate, fft_of
from .._kernels.maps import CountSketch
from .._kernels.products import Factors, expand, flatten_samples, project, without
from .sketch import TensorSketch

_LARGE_SAMPLE = 2**20  # Up to this many entries, expanding a sample takes only milliseconds.
_FREQUENCY_COST = 1 / 12  # The cost of a product of spectra, relative to an entry of a sample.
_BAND_SIZE = 2**20  # The frequencies go in bands of so many products, which bounds the memory.


def core_operators(sketch: TensorSketch, ranks: Sequence[int]) -> Callable[[Factors], Design]:
    """Return a function from factors to their design matrix, in the cheaper of its two forms."""
    sample_size = math.prod(len(hashing.buckets) for hashing in sketch.hashes[1:])
    if sample_size > max(_LARGE_SAMPLE, _FREQUENCY_COST * sketch.size * math.prod(ranks[1:])):
        return functools.partial(FrequencyOperator, sketch)
    return functools.partial(CoreOperator, sketch, sketch.joint(skip=0))


class FrequencyOperator:
    """Does what `CoreOperator` does, frequency by frequency on the hashed factors' spectra.

    The cost does not depend on the size of a sample, which sparse data makes enormous.
    """

    def __init__(self, sketch: TensorSketch, factors: Factors) -> None:
        self._size, self._fft = sketch.size, fft_of(factors[0])
        # Every frequency but the first and the middle one also stands for its mirror image.
        counts = np.where(2 * np.arange(sketch.size // 2 + 1) % sketch.size, 2.0, 1.0)
        self._weights = cast_like(counts / sketch.size, factors[0])
        self._spectra = [sketch.spectra(axis, factor) for axis, factor in enumerate(factors)]
        self._shape = tuple(factor.shape[1] for factor in factors)
        step = math.ceil(_BAND_SIZE / math.prod(self._shape[1:]))
        self._bands = [slice(at, at + step) for at in range(0, sketch.size // 2 + 1, step)]

    def _features(self, band: slice) -> Array:
        """Return the spectra of the feature factors' Kronecker product, in some frequencies."""
        product = self._spectra[1][:, band]
        for spectra in self._spectra[2:]:
            product = (product[:, None] * spectra[:, band]).reshape(-1, product.shape[1])
        return product

    def forward(self, core: Array) -> Array:
        rows = flatten_samples(core) + 0j
        parts = [(rows @ self._features(b) * self._spectra[0][:, b]).sum(0) for b in self._bands]
        return self._fft.irfft(concatenate(parts), self._size)

    def adjoint(self, sketched: Array) -> Array:
        spectrum = self._fft.rfft(sketched).conj() * self._weights
        total: Array = 0
        for band in self._bands:
            total = total + (self._spectra[0][:, band] * spectrum[band]) @ self._features(band).T
        return total.real.reshape(self._shape)


class CoreOperator:
    """The sketched Kronecker product of all factors, applied without being formed.

    Each slice of the core is expanded to one sample and hashed. A convolution with
    the hashed sample factor then stands for all the samples at once.
    """

    def __init__(self, sketch: TensorSketch, features: CountSketch, factors: Factors) -> None:
        self._size, self._features = sketch.size, features
        self._factors = without(factors, 0)
        self._sample_shape = tuple(len(hashing.buckets) for hashing in sketch.hashes[1:])
        self._spectra = sketch.spectra(0, factors[0])
        self._fft = fft_of(factors[0])
        step = math.ceil(thresholds.MODEST_SIZE / max(sketch.size, math.prod(self._sample_shape)))
        self._groups = [slice(at, at + step) for at in range(0, self._spectra.shape[0], step)]

    def forward(self, core: Array) -> Array:
        """Return the sketch of the tensor that `core` expands to."""
        total = 0
        for group in self._groups:
            samples = flatten_samples(expand(core[group], self._factors))
            spectra = self._fft.rfft(self._features.apply(samples, 1))
            total = total + (spectra * self._spectra[group]).sum(0)
        return self._fft.irfft(total, self._size)

    def adjoint(self, sketched: Array) -> Array:
        """Apply the transpose of `forward`."""
        spectrum, slices = self._fft.rfft(sketched), []
        for group in self._groups:
            hashed = self._fft.irfft(self._spectra[group].conj() * spectrum, self._size)
            samples = self._features.adjoint(hashed.T).T
            slices.append(project(samples.reshape((-1, *self._sample_shape)), self._factors))
        return concatenate(slices)


Design = CoreOperator | FrequencyOperator

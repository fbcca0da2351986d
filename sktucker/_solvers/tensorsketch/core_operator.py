"""The design matrix of the sketched least-squares problem for the core."""

from __future__ import annotations

import math

from ..._kernels.backend import Array, concatenate, fft_of
from ..._kernels.maps import HashMap
from ..._kernels.products import Factors, expand, flatten_samples, project, without
from ..._kernels.tensor_sketch import TensorSketch

_GROUP_SIZE = 2**22  # entries of the spectra that exist at once


class CoreOperator:
    """The sketched Kronecker product of all factors, applied without being formed.

    Each slice of the core is expanded to one sample and hashed. A convolution with
    the hashed sample factor then stands for all the samples at once.
    """

    def __init__(self, sketch: TensorSketch, features: HashMap, factors: Factors) -> None:
        self._size, self._features = sketch.size, features
        self._factors = without(factors, 0)
        self._sample_shape = tuple(len(hashing.buckets) for hashing in sketch.hashes[1:])
        self._spectra = sketch.spectra(0, factors[0])
        self._fft = fft_of(factors[0])
        step = math.ceil(_GROUP_SIZE / max(sketch.size, math.prod(self._sample_shape)))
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

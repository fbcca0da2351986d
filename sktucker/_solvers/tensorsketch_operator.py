"""TensorSketch: a CountSketch of a multi-index, built from one hash per axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.backend import Array, concatenate, fft_of
from .._kernels.maps import HashMap
from .._kernels.products import Factors, expand, flatten_samples, project, without
from ..embeddings._base import random_signs

_GROUP_SIZE = 2**22  # entries of the spectra that exist at once


@dataclass(frozen=True)
class TensorSketch:
    """Adds the axes' hashes modulo `size` and multiplies their signs."""

    hashes: Sequence[HashMap]
    size: int

    @classmethod
    def draw(cls, shape: Sequence[int], size: int, rng: np.random.Generator) -> TensorSketch:
        """Draw a hash and a sign for every index of every axis."""
        return cls(
            [HashMap(rng.integers(0, size, n), random_signs(n, rng), size) for n in shape], size
        )

    def joint(self, skip: int | None, rows: slice | None = None) -> HashMap:
        """Return the hash of the flattened axes but `skip`, for some samples."""
        buckets, signs = np.zeros(1, dtype=np.int64), np.ones(1)
        for axis, hashing in enumerate(self.hashes):
            if axis != skip:
                span = rows if axis == 0 and rows is not None else slice(None)
                buckets = np.add.outer(buckets, hashing.buckets[span]).ravel()
                signs = np.outer(signs, hashing.signs[span]).ravel()
        return HashMap(buckets % self.size, signs, self.size)

    def spectra(self, axis: int, factor: Array) -> Array:
        """Return the Fourier transform of each CountSketched column, as rows."""
        return fft_of(factor).rfft(self.hashes[axis].apply(factor.T, 1))

    def kronecker(self, factors: Factors, skip: int) -> Array:
        """Sketch each column of the Kronecker product of the factors but `skip`."""
        product = None
        for axis, factor in enumerate(factors):
            if axis != skip:
                spectra = self.spectra(axis, factor)
                if product is not None:
                    spectra = (product[:, None] * spectra).reshape(-1, spectra.shape[1])
                product = spectra
        return fft_of(product).irfft(product, self.size)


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

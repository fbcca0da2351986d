"""TensorSketch: a CountSketch of a multi-index, built from one hash per axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.backend import Array, fft_of
from .._kernels.maps import CountSketch
from .._kernels.products import Factors
from .._kernels.transforms import random_signs


@dataclass(frozen=True)
class TensorSketch:
    """Adds the axes' hashes modulo `size` and multiplies their signs."""

    hashes: Sequence[CountSketch]
    size: int

    @classmethod
    def draw(cls, shape: Sequence[int], size: int, rng: np.random.Generator) -> TensorSketch:
        """Draw a hash and a sign for every index of every axis."""
        return cls(
            [CountSketch(rng.integers(0, size, n), random_signs(n, rng), size) for n in shape], size
        )

    def joint(self, skip: int | None, rows: slice | None = None) -> CountSketch:
        """Return the hash of the flattened axes but `skip`, for some samples."""
        buckets, signs = np.zeros(1, dtype=np.int64), np.ones(1)
        for axis, hashing in enumerate(self.hashes):
            if axis != skip:
                span = rows if axis == 0 and rows is not None else slice(None)
                buckets = np.add.outer(buckets, hashing.buckets[span]).ravel()
                signs = np.outer(signs, hashing.signs[span]).ravel()
        return CountSketch(buckets % self.size, signs, self.size)

    def spectra(self, axis: int, factor: Array) -> Array:
        """Return the Fourier transform of each CountSketched column, as rows."""
        return fft_of(factor).rfft(self.hashes[axis].apply(factor.T, 1))

    def kronecker(self, factors: Factors, skip: int | None) -> Array:
        """Sketch each column of the Kronecker product of the factors but `skip`."""
        product = None
        for axis, factor in enumerate(factors):
            if axis != skip:
                spectra = self.spectra(axis, factor)
                if product is not None:
                    spectra = (product[:, None] * spectra).reshape(-1, spectra.shape[1])
                product = spectra
        return fft_of(product).irfft(product, self.size)

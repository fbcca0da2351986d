"""TensorSketch: a CountSketch of a multi-index, built from one hash per axis."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.backend import Array, backend_name, cast_like, fft_of, indices_like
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

    def beside(self, reference: Array) -> TensorSketch:
        """Move the hashes to the device of `reference`, so that no later use has to."""
        if backend_name(reference) == "numpy":
            return self
        buckets = indices_like(np.concatenate([each.buckets for each in self.hashes]), reference)
        signs = cast_like(np.concatenate([each.signs for each in self.hashes]), reference)
        ends = itertools.accumulate((len(each.signs) for each in self.hashes), initial=0)
        spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        return TensorSketch(
            [CountSketch(buckets[s], signs[s], self.size) for s in spans], self.size
        )

    def joint(self, skip: int | None, rows: slice | None = None) -> CountSketch:
        """Return the joint hash of all axes except `skip`, for the samples in `rows`."""
        spans = [rows or slice(None)] + [slice(None)] * (len(self.hashes) - 1)
        (buckets, signs), *others = (
            (hashing.buckets[span], hashing.signs[span])
            for axis, (hashing, span) in enumerate(zip(self.hashes, spans, strict=True))
            if axis != skip
        )
        for more_buckets, more_signs in others:
            buckets = (buckets[:, None] + more_buckets).reshape(-1)
            signs = (signs[:, None] * more_signs).reshape(-1)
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

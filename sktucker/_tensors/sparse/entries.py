"""The stored entries of a sparse tensor, as coordinates and values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.maps import CountSketch


@dataclass(frozen=True)
class Entries:
    """Entries in any order; duplicates add up. The arrays may be the caller's: never write."""

    shape: tuple[int, ...]
    coords: Sequence[np.ndarray]
    values: np.ndarray

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the values."""
        return self.values.dtype

    @staticmethod
    def joined(shape: tuple[int, ...], parts: Sequence[Entries]) -> Entries:
        """Return the sum of several tensors."""
        coords = [np.concatenate(each) for each in zip(*(p.coords for p in parts), strict=True)]
        return Entries(shape, coords, np.concatenate([part.values for part in parts]))

    def with_samples_as(self, sample_shape: tuple[int, ...]) -> Entries:
        """Read flat rows in this shape."""
        if self.shape[1:] == sample_shape:
            return self
        features = np.unravel_index(self.coords[1], sample_shape)
        return Entries((self.shape[0], *sample_shape), [self.coords[0], *features], self.values)

    def features(self) -> np.ndarray:
        """Return each entry's position in its flattened sample, which must be addressable."""
        return np.ravel_multi_index(tuple(self.coords[1:]), self.shape[1:])

    def sorting(self, axes: Sequence[int]) -> np.ndarray:
        """Return the permutation that sorts the entries by these axes, the first slowest."""
        keys: list[np.ndarray] = []
        span = limit = np.iinfo(np.int64).max + 1  # One key holds as many axes as fit in it.
        for axis in axes:
            if (span := span * self.shape[axis]) < limit or (keys and self.shape[axis] == 1):
                keys[-1] *= self.shape[axis]
                keys[-1] += self.coords[axis]
            else:
                keys.append(self.coords[axis].astype(np.int64))
                span = self.shape[axis]
        if len(keys) > 1:
            return np.lexsort(keys[::-1])
        is_sorted = (keys[0][1:] >= keys[0][:-1]).all()
        return np.arange(len(keys[0])) if is_sorted else np.argsort(keys[0])

    def summed(self) -> Entries:
        """Return a sorted copy in float64, with each position once and no stored zero."""
        pairs = zip(self.coords, self.shape, strict=True)
        coords = [
            at.astype(np.int32 if n <= np.iinfo(np.int32).max else np.int64, copy=False)
            for at, n in pairs
        ]
        order = replace(self, coords=coords).sorting(range(len(self.shape)))
        coords, values = [at[order] for at in coords], self.values[order].astype(np.float64)
        starts = run_starts(coords, len(values))
        if len(starts) < len(values):
            with np.errstate(over="ignore", invalid="ignore"):  # the caller checks the sums
                coords, values = [at[starts] for at in coords], np.add.reduceat(values, starts)
        if self.dtype == bool:
            values = np.minimum(values, 1.0)  # True plus True is True, as in SciPy
        if not values.all():
            coords, values = [at[values != 0] for at in coords], values[values != 0]
        return Entries(self.shape, coords, values)

    def weighted(self, weights: Sequence[np.ndarray], dtype: np.dtype) -> Entries:
        """Multiply each slice of each axis by its weight."""
        each = (weight[at] for weight, at in zip(weights, self.coords, strict=True))
        return replace(self, values=math.prod(each, start=self.values).astype(dtype))

    def hashed(self, hashes: dict[int, CountSketch]) -> Entries:
        """Apply a CountSketch along some axes, which only moves and signs the entries."""
        shape, coords, values = list(self.shape), list(self.coords), self.values
        for axis, hashing in hashes.items():
            values = values * hashing.signs[coords[axis]]
            shape[axis], coords[axis] = hashing.size, hashing.buckets[coords[axis]]
        return Entries(tuple(shape), coords, values)


def sums_by(groups: np.ndarray, values: np.ndarray, n_groups: int) -> np.ndarray:
    """Add up the values of each group."""
    return np.bincount(groups, values, n_groups).astype(np.float64, copy=False)


def run_starts(coords: Sequence[np.ndarray], length: int) -> np.ndarray:
    """Return where each run of equal coordinates starts."""
    is_new = np.zeros(length, bool)
    is_new[:1] = True
    for at in coords:
        is_new[1:] |= at[1:] != at[:-1]
    return np.flatnonzero(is_new)

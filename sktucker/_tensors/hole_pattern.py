"""Which parts of a model the observed entries determine."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .ranks import Ranks, core_shape

_CHANCE_DEVIATIONS = 6  # A count of random holes stays within this many standard deviations.
# Holes lie in runs if one lowers its neighbour's probability of being observed by this fraction.
_RUN_EXCESS = 0.1


@dataclass(frozen=True)
class Holes:
    """Counts of the observed entries of a tensor."""

    shape: tuple[int, ...]
    per_feature: np.ndarray
    per_sample: np.ndarray
    seen_in_sample: list[np.ndarray]
    """For each feature axis, whether each sample has anything at each index along it."""
    neighbours: np.ndarray
    """For each axis, how many pairs of neighbours are holes, and out of how many."""

    def seen(self, first: int, second: int) -> np.ndarray:
        """Mark where anything is observed, by the indices along two axes, the lower first."""
        return self.seen_in_sample[second - 1] if first == 0 else self._sum_to(first, second) > 0

    def by_axis(self, axis: int) -> np.ndarray:
        """Count in each slice along an axis."""
        return self._sum_to(axis) if axis else self.per_sample

    def _sum_to(self, *axes: int) -> np.ndarray:
        return self.per_feature.sum(
            tuple(a - 1 for a in range(1, len(self.shape)) if a not in axes)
        )

    @property
    def are_scattered(self) -> bool:
        """Whether the holes look independent: not in runs, and not concentrated in a feature."""
        n_samples, size = self.shape[0], math.prod(self.shape)
        fraction = 1 - self.per_feature.sum() / size
        # By chance, the neighbour of a hole is a hole as often as any entry is.
        most_often = fraction + (1 - fraction) * _RUN_EXCESS
        in_runs = self.neighbours[0] > self.neighbours[1] * fraction * most_often
        deviation = math.sqrt(n_samples * fraction * (1 - fraction))
        most = n_samples * fraction + _CHANCE_DEVIATIONS * deviation + 1
        return not in_runs.any() and 0 < self.per_feature.min() >= n_samples - most

    def empty_slices(self) -> Iterator[str]:
        """Describe, for each axis, the slices in which nothing is observed."""
        for axis in range(len(self.shape)):
            if len(empty := np.flatnonzero(self.by_axis(axis) == 0)):
                yield f"{len(empty)} on axis {axis} (first: {empty[0]})"

    def undetermined(self, ranks: Ranks) -> Iterator[str]:
        """Describe each part of a model of these ranks that the observations do not determine.

        Slices with nothing observed are left to `empty_slices`.
        """
        core = core_shape(self.shape, ranks)
        whole = [r == n for r, n in zip(core, self.shape, strict=True)]
        for axis, rank in enumerate(core):
            needed = math.prod(core) // rank if whole[axis] else rank
            counts = self.by_axis(axis)
            if len(few := np.flatnonzero((counts > 0) & (counts < needed))):
                yield (
                    f"{len(few)} slice(s) on axis {axis} (first: {few[0]}) have fewer than the "
                    f"{needed} observed entries that each needs"
                )
        for pair in itertools.combinations(range(len(core)), 2):
            seen = self.seen(*pair)
            inside = np.outer(seen.any(1), seen.any(0))
            if whole[pair[0]] and whole[pair[1]]:
                gaps, why = inside & ~seen, "which the ranks leave alone"
            else:
                gaps, why = inside & ~_linked(seen), "in parts that no observation links"
            if gaps.any():
                first = tuple(int(at) for at in np.argwhere(gaps)[0])
                place = f"{gaps.sum()} place(s) on axes {pair} (first: {first})"
                yield f"nothing is observed at {place}, {why}"


def _linked(seen: np.ndarray) -> np.ndarray:
    """Mark the pairs of a row and a column that a chain of observed entries connects."""
    if 2 * seen.sum(1).min(initial=seen.shape[1], where=seen.any(1)) > seen.shape[1]:
        return np.ones_like(seen)  # any two rows share a column
    edges = scipy.sparse.csr_matrix(seen)
    labels = connected_components(scipy.sparse.bmat([[None, edges], [edges.T, None]]))[1]
    return labels[: len(seen), None] == labels[len(seen) :]

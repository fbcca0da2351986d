"""The error and the size of every model that keeps the first few slices of a core on each axis.

Such a part is a *corner*. Running sums of the squared entries give all their errors at once.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.backend import Array, to_numpy
from .ranks import Ranks, compressed_axes


@dataclass(frozen=True)
class Corners:
    """Tables whose entry (i, j, ...) is for the ranks (i + 1, j + 1, ...) on some axes."""

    axes: Sequence[int]
    n_axes: int
    discarded: np.ndarray
    """The squared norm outside the corner."""
    sizes: np.ndarray
    """The entries of the corner, and of the factors of those axes."""

    @staticmethod
    def of_core(core: Array, lengths: Ranks) -> Corners:
        """`lengths` has the rows of each factor, or `None` for an axis that must stay whole."""
        return Corners.of_energies(np.square(to_numpy(core), dtype=np.float64), lengths)

    @staticmethod
    def of_energies(energies: np.ndarray, lengths: Ranks) -> Corners:
        """Like `of_core`, from each entry's contribution to the retained squared norm."""
        # Sums run fastest along a long last axis.
        axes = sorted(compressed_axes(lengths), key=energies.shape.__getitem__)
        whole = tuple(axis for axis in range(len(lengths)) if axis not in axes)
        summed = energies.sum(whole, keepdims=True) if whole else energies
        widths = [energies.shape[axis] for axis in axes]
        discarded = _discarded(
            np.ascontiguousarray(summed.transpose(*whole, *axes)).reshape(widths)
        )
        return Corners(axes, len(lengths), discarded, _sizes(energies.shape, lengths, axes))

    @staticmethod
    def of_spectra(energies: Mapping[int, np.ndarray], shape: Sequence[int]) -> Corners:
        """Without a core, bound each error by the sum of the axes' discarded squared norms."""
        axes, every = list(energies), range(len(shape))
        discarded = sum(np.ix_(*map(_discarded, energies.values())), np.zeros(()))
        widths = [len(energies[axis]) if axis in axes else shape[axis] for axis in every]
        lengths = tuple(shape[axis] if axis in axes else None for axis in every)
        return Corners(axes, len(shape), discarded, _sizes(widths, lengths, axes))

    def ranks_at(self, position: int) -> Ranks:
        """Return the ranks at a position in the flattened tables; `None` on the other axes."""
        chosen = dict(zip(self.axes, np.unravel_index(position, self.sizes.shape), strict=True))
        return tuple(int(chosen[a]) + 1 if a in chosen else None for a in range(self.n_axes))

    def smallest(self, allowed: float) -> Ranks | None:
        """Return the ranks with the fewest entries that discard at most `allowed`, if any do."""
        positions = np.flatnonzero(self.discarded <= allowed)
        if not len(positions):
            return None
        return self.ranks_at(positions[self.sizes.ravel()[positions].argmin()])

    def least_discarded(self, size: int) -> float:
        """Return the smallest discarded squared norm among the corners of at most this size."""
        return float(self.discarded.min(where=self.sizes <= size, initial=math.inf))


def _sizes(widths: Sequence[int], lengths: Ranks, axes: Sequence[int]) -> np.ndarray:
    ranks = np.ix_(*(np.arange(1, widths[axis] + 1, dtype=np.int64) for axis in axes))
    whole = math.prod(width for axis, width in enumerate(widths) if axis not in axes)
    factors = sum((lengths[axis] or 0) * rank for axis, rank in zip(axes, ranks, strict=True))
    return np.asarray(math.prod(ranks, start=whole) + factors)


def _discarded(energies: np.ndarray) -> np.ndarray:
    """Return the squared norm outside the corner that ends at each entry.

    That is what the other axes discard, plus what the last axis discards of the rest. Subtracting
    the retained part from the total would suffer cancellation if the data has a large mean.
    """
    if energies.ndim == 0:
        return np.zeros(())
    discarded = _discarded(energies.sum(-1))[..., None]
    beyond = np.zeros(energies.shape)
    np.cumsum(energies[..., :0:-1], axis=-1, out=beyond[..., -2::-1])
    for axis in range(energies.ndim - 1):
        # Adding whole slices is several times faster than `cumsum` across them.
        for before, after in itertools.pairwise(np.moveaxis(beyond, axis, 0)):
            after += before
    beyond += discarded
    return beyond

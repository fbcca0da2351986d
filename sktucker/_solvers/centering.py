"""The mean sample of a source."""

from __future__ import annotations

import operator

from .._kernels.backend import Array, as_float, is_observed, where, zero_missing
from .._sources import Source


def merge_means(left: tuple[int, Array], right: tuple[int, Array]) -> tuple[int, Array]:
    """Combine two (count, mean) pairs."""
    count = left[0] + right[0]
    return count, left[1] + (right[1] - left[1]) * (right[0] / count)


def _counted_mean(piece: Array) -> tuple[int, Array]:
    # Differences from one sample lose nothing to a large offset.
    piece = as_float(piece, 64)
    return piece.shape[0], piece[0] + (piece - piece[:1]).sum(0) / piece.shape[0]


def observed_mean(source: Source) -> Array:
    """Average each feature where it is observed, in the source's units; else 0."""

    def tally(piece: Array, _: slice) -> tuple[Array, Array]:
        return as_float(zero_missing(piece), 64).sum(0), is_observed(piece).sum(0)

    sums, counts = source.scan(tally, operator.add, operator.add)
    return sums / where(counts > 0, counts, 1)


def mean_sample(source: Source) -> Array:
    """Return the mean over samples in the caller's units, in the widest precision."""
    _, mean = source.reduce(_counted_mean, merge_means)
    return (observed_mean(source) if source.n_missing else mean) * source.scale

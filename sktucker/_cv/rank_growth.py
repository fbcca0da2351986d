"""Find the ranks at which to fill the holes, so that the wide models see down to the noise.

A wide model keeps what is wrong in its fill, since its spare columns can take any value there. That
error hides every weaker component. A model without spare columns fills better, which brings weaker
components to light, and so the ranks grow in rounds until only noise or rounding is left.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._kernels.threads import single_threaded_blas
from .._tensors.ranks import Ranks, compressed_axes, feasible_ranks
from .hidden_entries import EntryFold
from .scoring import Curves, error_curves, smallest_ranks

# Columns that add less than this share of a round's gain may only be mending the last fill.
_DOUBT_IF_SCATTERED = 1e-3
# The error of a filled block has a pattern of its own, which a column can learn much of.
_DOUBT_IN_BLOCKS = 0.1
# A column that changes the error by less than this share hardly changes the fill.
_CURVE_TOLERANCE = 0.01
# A column must take this share off the squared error to be added or kept.
_LEAST_GAIN = 0.01
# Folds fit nearly the same entries, so one with this many times another's squared error is stuck.
_STUCK = 10

Refill: TypeAlias = Callable[[Sequence[EntryFold], Ranks], Sequence[EntryFold]]
"""Calls `refilled` on each fold."""


def settle(
    folds: Sequence[EntryFold], widest: Ranks, refill: Refill, scattered: bool
) -> tuple[Sequence[EntryFold], Curves]:
    """Refill the folds until their ranks repeat; return them with their error curves."""
    doubt = _DOUBT_IF_SCATTERED if scattered else _DOUBT_IN_BLOCKS
    shape, curves, tried = folds[0].seen.shape, _curves(folds, widest), set()
    ranks = feasible_ranks(shape, _needed(curves, None, doubt))
    while ranks not in tried:
        tried.add(filled_at := ranks)
        folds = refill(folds, ranks)
        curves = _curves(sound := _sound(folds), widest)
        left = float(np.mean([fold.fill_error for fold in sound]))
        ranks = feasible_ranks(shape, _needed(curves, left, doubt))
        if ranks in tried:
            ranks = _raised(sound[0], filled_at, widest)
    if (ranks := _pruned(sound[0], filled_at)) == filled_at:
        return sound, curves
    sound = _sound(refill(sound, ranks))
    return sound, _curves(sound, widest)


def _sound(folds: Sequence[EntryFold]) -> list[EntryFold]:
    """Leave out the folds whose fit is stuck, since spare columns would seem to help them."""
    errors = [fold.small.error**2 / len(fold.seen) for fold in folds]
    return [f for f, error in zip(folds, errors, strict=True) if error <= _STUCK * min(errors)]


@single_threaded_blas()
def _curves(folds: Sequence[EntryFold], widest: Ranks) -> Curves:
    return error_curves(folds, widest)


def _needed(curves: Curves, left: float | None, doubt: float) -> Ranks:
    """Take the ranks that bring all but the doubtful share of the gain over the error `left`.

    Before the first round, the gain is that over rank 1.
    """

    def blurred(errors: np.ndarray) -> np.ndarray:
        least = errors.min() ** 2
        gain = max((errors[0] ** 2 if left is None else left) - least, 0)
        return np.maximum(errors, np.sqrt(least + doubt * gain))

    return smallest_ranks(
        [None if each is None else blurred(each) for each in curves], _CURVE_TOLERANCE
    )


def _raised(fold: EntryFold, ranks: Ranks, widest: Ranks) -> Ranks:
    """Try a fit with one more column on each axis: one sweep shows only a part of its gain."""
    more = tuple(
        rank and min(rank + 1, most or 0) for rank, most in zip(ranks, widest, strict=True)
    )
    more = feasible_ranks(fold.seen.shape, more)
    if more == ranks or fold.fill_error <= fold.rounding_error**2:
        return ranks
    error = fold.error_of(fold.fit_at(more)) + fold.rounding_error**2
    return more if (1 + _LEAST_GAIN) * error < fold.fill_error else ranks


def _pruned(fold: EntryFold, ranks: Ranks) -> Ranks:
    """Drop the columns that a new fit can do without, which served only to keep a wrong fill."""
    allowed = (1 + _LEAST_GAIN) * fold.fill_error + fold.rounding_error**2
    for axis in compressed_axes(ranks):
        while (rank := ranks[axis] or 0) > 1:
            fewer = feasible_ranks(fold.seen.shape, (*ranks[:axis], rank - 1, *ranks[axis + 1 :]))
            if fold.error_of(fold.fit_at(fewer)) > allowed:
                break
            ranks = fewer
    return ranks

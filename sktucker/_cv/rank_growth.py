"""Find the ranks at which to fill the holes, so that the error of the fill hides no component.

The extra columns of an oversampled model can take any value in the holes, so they preserve the
error of the fill, and that error masks every weaker component. A model without extra columns fills
more accurately and reveals them. So the ranks grow in rounds, until only noise or roundoff remains.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._kernels.threads import single_threaded_blas
from .._tensors.ranks import Ranks, compressed_axes, feasible_ranks
from .hidden_entries import EntryFold
from .scoring import Curves, error_curves, smallest_ranks

# Columns that give less than this fraction of a round's decrease of the squared error may only be
# correcting the previous fill.
_MARGIN_IF_SCATTERED = 1e-3
# The error in a filled block is structured, so a column can fit much more of it.
_MARGIN_IN_BLOCKS = 0.1
# A column that changes the error by less than this fraction hardly changes the fill.
_CURVE_TOLERANCE = 0.01
# A column must lower the squared error by this fraction to be added or kept.
_LEAST_DECREASE = 0.01
# Folds fit nearly the same entries, so this ratio of squared errors means that a fit has stalled.
_STALLED_RATIO = 10

Refill: TypeAlias = Callable[[Sequence[EntryFold], Ranks], Sequence[EntryFold]]
"""Calls `refilled` on each fold."""


def grow_ranks(
    folds: Sequence[EntryFold], max_ranks: Ranks, refill: Refill, scattered: bool
) -> tuple[Sequence[EntryFold], Curves]:
    """Refill the folds until their ranks repeat; return them with their error curves."""
    margin = _MARGIN_IF_SCATTERED if scattered else _MARGIN_IN_BLOCKS
    shape, curves, tried = folds[0].seen.shape, _curves(folds, max_ranks), set()
    ranks = feasible_ranks(shape, _sufficient_ranks(curves, None, margin))
    while ranks not in tried:
        tried.add(filled_at := ranks)
        folds = refill(folds, ranks)
        curves = _curves(usable := _without_stalled(folds), max_ranks)
        fill_error = float(np.mean([fold.fill_error for fold in usable]))
        ranks = feasible_ranks(shape, _sufficient_ranks(curves, fill_error, margin))
        if ranks in tried:
            ranks = _raised(usable[0], filled_at, max_ranks)
    if (ranks := _pruned(usable[0], filled_at)) == filled_at:
        return usable, curves
    usable = _without_stalled(refill(usable, ranks))
    return usable, _curves(usable, max_ranks)


def _without_stalled(folds: Sequence[EntryFold]) -> list[EntryFold]:
    """Leave out the folds whose fit has stalled, since extra columns would seem to help them."""
    errors = [fold.fill_model.error**2 / len(fold.seen) for fold in folds]
    return [
        f for f, error in zip(folds, errors, strict=True) if error <= _STALLED_RATIO * min(errors)
    ]


@single_threaded_blas()
def _curves(folds: Sequence[EntryFold], max_ranks: Ranks) -> Curves:
    return error_curves(folds, max_ranks)


def _sufficient_ranks(curves: Curves, fill_error: float | None, margin: float) -> Ranks:
    """Return the lowest ranks that achieve all but `margin` of the possible decrease of the error.

    The decrease is measured from the squared `fill_error`, or before the first round from rank 1.
    """

    def floored(errors: np.ndarray) -> np.ndarray:
        least = errors.min() ** 2
        decrease = max((errors[0] ** 2 if fill_error is None else fill_error) - least, 0)
        return np.maximum(errors, np.sqrt(least + margin * decrease))

    return smallest_ranks(
        [None if each is None else floored(each) for each in curves], _CURVE_TOLERANCE
    )


def _raised(fold: EntryFold, ranks: Ranks, max_ranks: Ranks) -> Ranks:
    """Try a full fit with one more column per axis, since one sweep understates the decrease."""
    more = tuple(
        rank and min(rank + 1, most or 0) for rank, most in zip(ranks, max_ranks, strict=True)
    )
    more = feasible_ranks(fold.seen.shape, more)
    if more == ranks or fold.fill_error <= fold.rounding_error**2:
        return ranks
    error = fold.error_of(fold.fit_at(more)) + fold.rounding_error**2
    return more if (1 + _LEAST_DECREASE) * error < fold.fill_error else ranks


def _pruned(fold: EntryFold, ranks: Ranks) -> Ranks:
    """Drop the columns that a new fit can do without, since they only fitted the fill's error."""
    allowed = (1 + _LEAST_DECREASE) * fold.fill_error + fold.rounding_error**2
    for axis in compressed_axes(ranks):
        while (rank := ranks[axis] or 0) > 1:
            fewer = feasible_ranks(fold.seen.shape, (*ranks[:axis], rank - 1, *ranks[axis + 1 :]))
            if fold.error_of(fold.fit_at(fewer)) > allowed:
                break
            ranks = fewer
    return ranks

"""Score every rank by held-out prediction, from one wide model per fold.

A part of the validation samples is hidden, and predicted by least squares from the rest. Its own
noise takes no part in the prediction, so noise cannot pass for signal, whatever its size.

The hidden part is each slice of a long feature axis in turn. An axis hides its own slices,
unless it is short or another axis predicts clearly better. The sample axis borrows the slices of
the longest axis. If no axis is long, single entries are hidden. None of this takes a refit.
`may_stop_at_one_slice` tells when slices could mislead, so that a second search can hide entries.

Noise that is loud enough still bends the factors towards it. `quieting_weights` finds the samples
and slices that hold such noise, so that the search can be repeated with them scaled down.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np

from .._kernels.products import (
    Factors,
    expand,
    flatten_samples,
    only,
    project,
    unfold,
    without,
)
from .._tensors.ranks import Ranks, compressed_axes
from .leave_one_out import (
    EPS,
    ROUNDING_SHARE,
    by_slice,
    column_errors,
    left_out,
    row_errors,
    slice_energies,
    slice_errors,
    total_errors,
)

_FEWEST_SLICES = 8  # On a shorter axis, hiding one slice takes away too much of what it holds.
_CLEARLY_LESS = 0.9  # Two fair ways to predict give squared errors within this ratio.
_LEAST_BASELINE = math.sqrt(EPS)  # What rank 1 leaves below this share may itself be rounding.
_HIGH_LEVERAGE = 0.5  # Above this, a slice weighs more in its own fit than all the others do.
_LOUD = 10  # Noise of this many times the median energy bends the factors towards it.
# A column of noise hardly changes the whole model, so it can gain this share by chance.
_CHANCE_GAIN = 1e-3

Curves: TypeAlias = list[np.ndarray | None]
"""For each axis, the held-out error at ranks 1, 2 and so on."""


def find_long_axes(factors: Factors) -> list[int]:
    """List the feature axes that have a rank and enough slices to hide, the longest first."""
    lengths = {axis: len(factors[axis]) for axis in compressed_axes(factors, 1)}
    return sorted((a for a in lengths if lengths[a] >= _FEWEST_SLICES), key=lambda a: -lengths[a])


def kept_axes(factors: Factors, long_axes: list[int]) -> list[int | None]:
    """List the keys of `Fold.partials`."""
    return [*compressed_axes(factors, 1), *([] if long_axes else [None])]


class Scored(Protocol):
    """What `error_curves` asks of a fold. `Fold` describes each member."""

    @property
    def long_axes(self) -> list[int]: ...
    @property
    def norm(self) -> float: ...
    @property
    def rounding_error(self) -> float: ...
    def errors(self, ranks: Ranks, axis: int) -> np.ndarray: ...
    def error_at(self, ranks: Ranks) -> float: ...


@dataclass(frozen=True)
class Fold:
    """A wide model and the samples that it did not see. Errors are squared, and relative."""

    factors: Factors
    """`None` on the sample axis."""
    core: np.ndarray | None
    """The model's core, in any unit; `None` if the sample axis is left alone."""
    partials: dict[int | None, np.ndarray]
    """The validation samples over `norm`. Under an axis they are projected on the factors of the
    other axes. Under `None` they are whole."""
    norm: float
    """That of the validation samples."""
    indices: np.ndarray
    """Which of the data's samples those are."""
    rounding_error: float
    """The relative rounding error of the data's values."""
    long_axes: list[int]
    """The axes whose slices are hidden, the longest first. With none, single entries are."""

    def errors(self, ranks: Ranks, axis: int) -> np.ndarray:
        """Return the error at each rank of one axis, with the others at `ranks`.

        If several axes have slices to hide, each gives a row of errors, this axis the first.
        """
        if axis == 0:
            return self._sample_errors(ranks)
        long_axes = sorted(self.long_axes, key=lambda a: a != axis)
        if not long_axes:
            return np.array([self.error_at(each) for each in self._trials(ranks, axis)])
        rows, ranks = [], tuple(without(ranks, axis))
        # At its full rank an axis predicts nothing, so it serves only if no other can.
        predicting = [a for a in long_axes if ranks[a] != len(self.factors[a])]
        for hidden in predicting or long_axes[:1]:
            partial, factor = self._partial(hidden, ranks), self.factors[hidden]
            if hidden == axis:
                rows.append(total_errors(unfold(partial, axis), factor))
            else:
                rows.append(column_errors(partial, hidden, factor[:, : ranks[hidden]], axis))
        return np.array(rows)

    def _trials(self, ranks: Ranks, axis: int) -> list[Ranks]:
        count = self.factors[axis].shape[1]
        return [(*ranks[:axis], rank + 1, *ranks[axis + 1 :]) for rank in range(count)]

    def noise(self, ranks: Ranks, axis: int) -> np.ndarray:
        """Return what a model of these ranks leaves unexplained in each slice of an axis."""
        if axis == 0:
            hidden, factors = self._hidden_axis, self._factors(ranks)
            samples = self.partials[hidden]
            if hidden is None:
                codes = project(samples, factors)
            else:
                codes = project(self._partial(hidden, ranks), only(factors, hidden))
            codes = flatten_samples(codes)
            if self.core is not None:
                codes = codes @ flatten_samples(self._basis(ranks)[: ranks[0]]).T
            return slice_energies(samples, 0) - slice_energies(codes, 0)
        samples = self.partials[axis]
        if len(compressed_axes(self.factors)) > 1:
            return slice_energies(samples, axis) - slice_energies(self._partial(axis, ranks), axis)
        # With no other factor to go by, noise is what the other slices cannot predict.
        return row_errors(unfold(samples, axis), self.factors[axis]).min(1)

    @property
    def _hidden_axis(self) -> int | None:
        return next(iter(self.long_axes), None)

    def _partial(self, axis: int, ranks: Ranks) -> np.ndarray:
        cut = (slice(None if a in (0, axis) else rank) for a, rank in enumerate(ranks))
        return self.partials[axis][tuple(cut)]

    def _factors(self, ranks: Ranks) -> Factors:
        return [f if f is None else f[:, :r] for f, r in zip(self.factors, ranks, strict=True)]

    def error_at(self, ranks: Ranks) -> float:
        """Return the error of the feature factors alone, with single entries hidden."""
        factors, samples = self._factors(ranks), self.partials[None]
        residuals = samples - expand(project(samples, factors), factors)
        each = [np.ones(1) if f is None else (f**2).sum(1) for f in factors[1:]]
        leverages = functools.reduce(np.multiply.outer, each)
        return float(left_out((residuals**2).sum(0), (samples**2).sum(0), leverages).sum())

    def _basis(self, ranks: Ranks) -> np.ndarray:
        """Return the sample components of the core cut to these feature ranks, strongest first."""
        assert self.core is not None
        core = self.core[(slice(None), *map(slice, ranks[1:]))]
        basis = np.linalg.svd(flatten_samples(core), full_matrices=False)[2]
        return basis.reshape(-1, *core.shape[1:])

    def _sample_errors(self, ranks: Ranks) -> np.ndarray:
        """Return the errors with ever more of the sample components."""
        assert self.core is not None
        basis, factors, axis = self._basis(ranks), self._factors(ranks), self._hidden_axis
        if axis is None:
            components = flatten_samples(expand(basis, factors))
            errors = total_errors(flatten_samples(self.partials[None]).T, components.T)
        else:
            slices = by_slice(self._partial(axis, ranks), axis)
            errors = slice_errors(slices, factors[axis], by_slice(basis, axis))
        # Small feature ranks allow fewer components, and a higher rank adds nothing.
        return np.pad(errors, (0, len(self.core) - len(errors)), "edge")


@dataclass(frozen=True)
class _WholeModelFold(Fold):
    """A fold that scores the feature ranks, too, by what the sample components predict.

    This takes a factorization for each rank, but it needs no low rank on any feature axis.
    """

    count: int
    """How many sample components predict best at the widest feature ranks."""

    @staticmethod
    def of(fold: Fold, count: int) -> _WholeModelFold:
        """Order the factors' columns by the first `count` components, since the rest are noise."""
        assert fold.core is not None
        turns: list[np.ndarray | None] = [None] * len(fold.factors)
        factors = list(fold.factors)
        for axis in compressed_axes(factors, 1):
            rows = unfold(fold.core[:count], axis)
            turns[axis] = np.linalg.svd(rows, full_matrices=len(rows) > rows.shape[1])[0]
            factors[axis] = factors[axis] @ turns[axis]
        partials = {
            axis: each if axis is None else project(each, without(turns, axis))
            for axis, each in fold.partials.items()
        }
        turned = replace(fold, factors=factors, core=project(fold.core, turns), partials=partials)
        return _WholeModelFold(**vars(turned), count=count)

    def errors(self, ranks: Ranks, axis: int) -> np.ndarray:
        """Return the error at each rank of one axis, with the others at `ranks`."""
        if axis == 0:
            return self._sample_errors(ranks)
        assert self.core is not None
        strong = replace(self, core=self.core[: self.count])
        return np.array([strong._sample_errors(each)[-1] for each in self._trials(ranks, axis)])


def _shares(folds: Sequence[Scored]) -> np.ndarray:
    """Return each fold's share of the validation samples' squared norm."""
    norms = np.array([fold.norm for fold in folds])
    squares = (norms / norms.max()) ** 2 if norms.any() else np.ones(len(folds))
    return squares / squares.sum()


def _is_clearly_less(error: float, other: float) -> bool:
    """Compare the squared errors of two ways to predict, which differ a little in any case."""
    return error < _CLEARLY_LESS * other - ROUNDING_SHARE


def _mean_errors(folds: Sequence[Scored], ranks: Ranks, axis: int) -> np.ndarray:
    squares = np.average([fold.errors(ranks, axis) for fold in folds], 0, _shares(folds))
    usual, best = np.atleast_2d(squares)[0], min(np.atleast_2d(squares), key=np.min)
    squares = best if _is_clearly_less(best.min(), usual.min()) else usual
    # Errors within rounding of the least count as equal, so that the lowest such rank wins.
    tie = ROUNDING_SHARE * max(squares[0], _LEAST_BASELINE) + folds[0].rounding_error ** 2
    return np.maximum(squares, max(squares.min(), 0) + tie)


def squared_error(folds: Sequence[Fold], ranks: Ranks) -> float:
    """Return the share of the squared norm that these ranks fail to predict."""
    axis = compressed_axes(ranks)[0]
    return min(float(_mean_errors(folds, ranks, axis)[: ranks[axis]][-1]), 1.0)


def quieting_weights(
    folds: Sequence[Fold], ranks: Ranks, shape: tuple[int, ...]
) -> list[np.ndarray] | None:
    """Return per axis the weights that cap noise at its median; `None` if no noise is loud."""
    weights = [np.ones(length) for length in shape]
    for axis in [0, *compressed_axes(ranks, 1)]:
        totals, counts = np.zeros(shape[axis]), np.zeros(shape[axis])
        for fold, share in zip(folds, _shares(folds), strict=True):
            seen = np.arange(shape[axis]) if axis else fold.indices
            np.add.at(totals, seen, share * fold.noise(ranks, axis))
            np.add.at(counts, seen, 1)
        noise = totals / np.maximum(counts, 1)
        # Slices of padding hold no noise, and say nothing of its usual size.
        if (live := noise > ROUNDING_SHARE / len(noise)).any() and noise.sum() > ROUNDING_SHARE:
            usual = np.median(noise[live])
            if noise.max() > _LOUD * usual:
                weights[axis] = np.sqrt(usual / np.maximum(noise, usual))
    return weights if any((each < 1).any() for each in weights) else None


def _least(errors: np.ndarray) -> int:
    """Find the least error. A full rank predicts zeros, which must not beat predicting badly."""
    return int(np.where(abs(errors - 1) > 2 * ROUNDING_SHARE, errors, np.inf).argmin())


def _start(folds: Sequence[Scored], widest: Ranks) -> Ranks:
    """Choose the ranks from which the feature axes take turns."""
    axes = compressed_axes(widest, 1)
    if not axes or folds[0].long_axes:
        return widest
    # Entries cannot be predicted at the full ranks of short axes, so start from the best even ones.
    most = max(widest[axis] or 0 for axis in axes)
    trials = [tuple(rank and min(rank, even + 1) for rank in widest) for even in range(most)]
    errors = [[fold.error_at(trial) for trial in trials] for fold in folds]
    return trials[_least(np.average(errors, 0, _shares(folds)))]


def may_stop_at_one_slice(fold: Fold, ranks: Ranks) -> bool:
    """Tell whether one more column of the only long axis would leave a slice hard to predict.

    The others cannot predict a slice that has a component of its own, and its huge error ends the
    search at that component. A second long axis sees past it, and so do single entries.
    """
    # The slices of a matrix are single entries already.
    if len(fold.long_axes) != 1 or len(ranks) == 2:
        return False
    (axis,) = fold.long_axes
    columns = fold.factors[axis][:, : (ranks[axis] or 0) + 1]
    return slice_energies(columns, 0).max() > _HIGH_LEVERAGE


def predicts_clearly_better(folds: Sequence[Fold], ranks: Ranks, other: Ranks) -> bool:
    """Compare two choices of the ranks on the same folds."""
    return _is_clearly_less(squared_error(folds, ranks), squared_error(folds, other))


def best_curves(folds: Sequence[Fold], widest: Ranks) -> Curves:
    """Score the feature factors alone, unless the ranks that this favours predict much too little.

    That happens where samples are alike but have no simple rows or columns, as PCA assumes.
    """
    curves = error_curves(folds, widest)
    if curves[0] is None or not compressed_axes(widest, 1):
        return curves
    squares = _mean_errors(folds, widest, 0)
    if not _is_clearly_less(squares.min(), curves[0].min() ** 2):
        return curves
    whole = [_WholeModelFold.of(fold, _least(squares) + 1) for fold in folds]
    curves = error_curves(whole, widest, start=widest)
    return [
        each if each is None else np.maximum(each, (1 + _CHANCE_GAIN) * each.min())
        for each in curves
    ]


def error_curves(folds: Sequence[Scored], widest: Ranks, start: Ranks | None = None) -> Curves:
    """Return each axis's relative error by rank, with the feature axes at their best ranks."""
    ranks, tried = list(start or _start(folds, widest)), set()
    squares: list[np.ndarray | None] = [None] * len(widest)
    # The short axes rely on the rank of a long one, so the long ones go first.
    axes = sorted(compressed_axes(widest, 1), key=lambda a: a not in folds[0].long_axes)
    curve = functools.cache(functools.partial(_mean_errors, folds))
    while tuple(ranks) not in tried:
        tried.add(tuple(ranks))
        for axis in axes:
            squares[axis] = errors = curve(tuple(without(ranks, axis)), axis)
            ranks[axis] = _least(errors) + 1
    if widest[0] is not None:
        squares[0] = _mean_errors(folds, tuple(ranks), 0)
    # Ranks that predict no better than zeros do are all equally useless.
    return [None if each is None else np.sqrt(np.minimum(each, 1)) for each in squares]


def smallest_ranks(curves: Sequence[np.ndarray | None], tolerance: float) -> Ranks:
    """Take on each axis the first rank whose error is within `tolerance` of the least."""
    return tuple(
        None if errors is None else int(np.argmax(errors <= (1 + tolerance) * errors.min())) + 1
        for errors in curves
    )

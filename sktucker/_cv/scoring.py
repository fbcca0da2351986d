"""Score every rank by held-out prediction, from one oversampled model per fold.

A part of the validation samples is hidden, and predicted from the rest by least squares. Its own
noise does not enter the prediction, so noise of any size cannot be mistaken for signal.

Each slice of a long feature axis is hidden in turn. A feature axis is scored by hiding its own
slices, unless it is short or another axis predicts clearly better. The sample axis is scored by
hiding slices of the longest axis. If no axis is long, single entries are hidden. None of this needs
a refit. If `has_high_leverage_slice`, slices may mislead, and a second search hides entries.

Samples or slices with much more noise than the rest still bias the factors. `noise_weights` finds
them, so that the search can be repeated with them downweighted.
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
    ERROR_ROUNDOFF,
    by_slice,
    column_errors,
    press_residuals,
    row_errors,
    slice_errors,
    slice_squared_norms,
    total_errors,
)

_FEWEST_SLICES = 8  # On a shorter axis, hiding one slice removes too much information.
_CLEARLY_LESS = 0.9  # Two equally good predictors give squared errors within this ratio.
_LEAST_BASELINE = math.sqrt(EPS)  # A smaller squared error at rank 1 may itself be roundoff.
_HIGH_LEVERAGE = 0.5  # Above this, a slice weighs more in its own fit than all the others do.
_NOISY_RATIO = 10  # A noise variance this many times the median biases the factors.
# A column of noise hardly changes the whole model, and can lower the error by this fraction.
_CHANCE_DECREASE = 1e-3

Curves: TypeAlias = list[np.ndarray | None]
"""For each axis, the held-out error at ranks 1, 2 and so on."""


def find_long_axes(factors: Factors) -> list[int]:
    """List the feature axes that have a rank and enough slices to hide, the longest first."""
    lengths = {axis: len(factors[axis]) for axis in compressed_axes(factors, 1)}
    return sorted((a for a in lengths if lengths[a] >= _FEWEST_SLICES), key=lambda a: -lengths[a])


def partial_keys(factors: Factors, long_axes: list[int]) -> list[int | None]:
    """List the keys of `Fold.partials`: the compressed feature axes, and `None` if none is long."""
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
    """An oversampled model and its held-out samples. Errors are squared and relative."""

    factors: Factors
    """`None` on the sample axis."""
    core: np.ndarray | None
    """The model's core, in any unit; `None` if the sample axis is left alone."""
    partials: dict[int | None, np.ndarray]
    """The validation samples divided by `norm`. Under the key of an axis, they are projected on the
    factors of all other axes. Under the key `None`, they are not projected."""
    norm: float
    """The norm of the validation samples."""
    indices: np.ndarray
    """The indices of the validation samples in the data."""
    rounding_error: float
    """The relative rounding error of the data's values."""
    long_axes: list[int]
    """The axes whose slices are hidden, the longest first. With none, single entries are."""

    def errors(self, ranks: Ranks, axis: int) -> np.ndarray:
        """Return the error at each rank of one axis, with the others at `ranks`.

        If several axes have slices to hide, each gives a row of errors, and `axis` comes first.
        """
        if axis == 0:
            return self._sample_errors(ranks)
        long_axes = sorted(self.long_axes, key=lambda a: a != axis)
        if not long_axes:
            return np.array([self.error_at(each) for each in self._trials(ranks, axis)])
        rows, ranks = [], tuple(without(ranks, axis))
        # At full rank every slice has leverage 1, so hide such an axis only as a last resort.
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
        """Estimate the noise in each slice of an axis by its squared residual at these ranks."""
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
            return slice_squared_norms(samples, 0) - slice_squared_norms(codes, 0)
        samples = self.partials[axis]
        if len(compressed_axes(self.factors)) > 1:
            return slice_squared_norms(samples, axis) - slice_squared_norms(
                self._partial(axis, ranks), axis
            )
        # With no other factor, estimate the noise by the least leave-one-out error.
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
        return float(press_residuals((residuals**2).sum(0), (samples**2).sum(0), leverages).sum())

    def _basis(self, ranks: Ranks) -> np.ndarray:
        """Return the sample components of the core cut to these feature ranks, strongest first."""
        assert self.core is not None
        core = self.core[(slice(None), *map(slice, ranks[1:]))]
        basis = np.linalg.svd(flatten_samples(core), full_matrices=False)[2]
        return basis.reshape(-1, *core.shape[1:])

    def _sample_errors(self, ranks: Ranks) -> np.ndarray:
        """Return the error at each rank of the sample axis."""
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
    """How many sample components predict best at the highest feature ranks."""

    @staticmethod
    def of(fold: Fold, count: int) -> _WholeModelFold:
        """Rotate the factors to the singular vectors of the first `count` sample components."""
        assert fold.core is not None
        rotations: list[np.ndarray | None] = [None] * len(fold.factors)
        factors = list(fold.factors)
        for axis in compressed_axes(factors, 1):
            rows = unfold(fold.core[:count], axis)
            rotations[axis] = np.linalg.svd(rows, full_matrices=len(rows) > rows.shape[1])[0]
            factors[axis] = factors[axis] @ rotations[axis]
        partials = {
            axis: each if axis is None else project(each, without(rotations, axis))
            for axis, each in fold.partials.items()
        }
        rotated = replace(
            fold, factors=factors, core=project(fold.core, rotations), partials=partials
        )
        return _WholeModelFold(**vars(rotated), count=count)

    def errors(self, ranks: Ranks, axis: int) -> np.ndarray:
        """Return the error at each rank of one axis, with the others at `ranks`."""
        if axis == 0:
            return self._sample_errors(ranks)
        assert self.core is not None
        strong = replace(self, core=self.core[: self.count])
        return np.array([strong._sample_errors(each)[-1] for each in self._trials(ranks, axis)])


def _fold_weights(folds: Sequence[Scored]) -> np.ndarray:
    """Return each fold's fraction of the validation samples' squared norm."""
    norms = np.array([fold.norm for fold in folds])
    squares = (norms / norms.max()) ** 2 if norms.any() else np.ones(len(folds))
    return squares / squares.sum()


def _is_clearly_less(error: float, other: float) -> bool:
    """Return whether one squared error is less than another by more than chance and roundoff."""
    return error < _CLEARLY_LESS * other - ERROR_ROUNDOFF


def _mean_errors(folds: Sequence[Scored], ranks: Ranks, axis: int) -> np.ndarray:
    squares = np.average([fold.errors(ranks, axis) for fold in folds], 0, _fold_weights(folds))
    usual, best = np.atleast_2d(squares)[0], min(np.atleast_2d(squares), key=np.min)
    squares = best if _is_clearly_less(best.min(), usual.min()) else usual
    # Errors within roundoff of the minimum count as equal, so that the lowest such rank wins.
    tie = ERROR_ROUNDOFF * max(squares[0], _LEAST_BASELINE) + folds[0].rounding_error ** 2
    return np.maximum(squares, max(squares.min(), 0) + tie)


def squared_error(folds: Sequence[Fold], ranks: Ranks) -> float:
    """Return the fraction of the squared norm that these ranks fail to predict."""
    axis = compressed_axes(ranks)[0]
    return min(float(_mean_errors(folds, ranks, axis)[: ranks[axis]][-1]), 1.0)


def noise_weights(
    folds: Sequence[Fold], ranks: Ranks, shape: tuple[int, ...]
) -> list[np.ndarray] | None:
    """Return slice weights that cap the noise at its median, or `None` if it is even enough."""
    weights = [np.ones(length) for length in shape]
    for axis in [0, *compressed_axes(ranks, 1)]:
        totals, counts = np.zeros(shape[axis]), np.zeros(shape[axis])
        for fold, fold_weight in zip(folds, _fold_weights(folds), strict=True):
            seen = np.arange(shape[axis]) if axis else fold.indices
            np.add.at(totals, seen, fold_weight * fold.noise(ranks, axis))
            np.add.at(counts, seen, 1)
        noise = totals / np.maximum(counts, 1)
        # Slices of padding hold no noise, and would bias the median.
        if (
            has_noise := noise > ERROR_ROUNDOFF / len(noise)
        ).any() and noise.sum() > ERROR_ROUNDOFF:
            usual = np.median(noise[has_noise])
            if noise.max() > _NOISY_RATIO * usual:
                weights[axis] = np.sqrt(usual / np.maximum(noise, usual))
    return weights if any((each < 1).any() for each in weights) else None


def _argmin_error(errors: np.ndarray) -> int:
    """Return the index of the least error, ignoring errors of 1: a full rank predicts zeros."""
    return int(np.where(abs(errors - 1) > 2 * ERROR_ROUNDOFF, errors, np.inf).argmin())


def _initial_ranks(folds: Sequence[Scored], max_ranks: Ranks) -> Ranks:
    """Choose the initial ranks of the coordinate descent over the feature axes."""
    axes = compressed_axes(max_ranks, 1)
    if not axes or folds[0].long_axes:
        return max_ranks
    # Short axes at full rank predict no entry, so begin at the best rank that is common to all.
    most = max(max_ranks[axis] or 0 for axis in axes)
    trials = [tuple(rank and min(rank, common + 1) for rank in max_ranks) for common in range(most)]
    errors = [[fold.error_at(trial) for trial in trials] for fold in folds]
    return trials[_argmin_error(np.average(errors, 0, _fold_weights(folds)))]


def has_high_leverage_slice(fold: Fold, ranks: Ranks) -> bool:
    """Return whether one more column on the only long axis gives some slice a high leverage.

    The other slices cannot predict such a slice, and its large error would stop the search at that
    column. Hiding the slices of a second long axis avoids this, and so does hiding single entries.
    """
    # The slices of a matrix are single entries already.
    if len(fold.long_axes) != 1 or len(ranks) == 2:
        return False
    (axis,) = fold.long_axes
    columns = fold.factors[axis][:, : (ranks[axis] or 0) + 1]
    return slice_squared_norms(columns, 0).max() > _HIGH_LEVERAGE


def predicts_clearly_better(folds: Sequence[Fold], ranks: Ranks, other: Ranks) -> bool:
    """Compare two choices of the ranks on the same folds."""
    return _is_clearly_less(squared_error(folds, ranks), squared_error(folds, other))


def best_curves(folds: Sequence[Fold], max_ranks: Ranks) -> Curves:
    """Score the feature ranks by their factors alone, or by the whole model if that is much better.

    The whole model is needed where the sample axis has a low rank but the feature axes do not.
    """
    curves = error_curves(folds, max_ranks)
    if curves[0] is None or not compressed_axes(max_ranks, 1):
        return curves
    squares = _mean_errors(folds, max_ranks, 0)
    if not _is_clearly_less(squares.min(), curves[0].min() ** 2):
        return curves
    whole = [_WholeModelFold.of(fold, _argmin_error(squares) + 1) for fold in folds]
    curves = error_curves(whole, max_ranks, initial=max_ranks)
    return [
        each if each is None else np.maximum(each, (1 + _CHANCE_DECREASE) * each.min())
        for each in curves
    ]


def error_curves(folds: Sequence[Scored], max_ranks: Ranks, initial: Ranks | None = None) -> Curves:
    """Return each axis's relative error by rank, with the feature axes at their best ranks."""
    ranks, tried = list(initial or _initial_ranks(folds, max_ranks)), set()
    squares: list[np.ndarray | None] = [None] * len(max_ranks)
    # Coordinate descent. The errors of short axes depend on a long one's rank, so that goes first.
    axes = sorted(compressed_axes(max_ranks, 1), key=lambda a: a not in folds[0].long_axes)
    curve = functools.cache(functools.partial(_mean_errors, folds))
    while tuple(ranks) not in tried:
        tried.add(tuple(ranks))
        for axis in axes:
            squares[axis] = errors = curve(tuple(without(ranks, axis)), axis)
            ranks[axis] = _argmin_error(errors) + 1
    if max_ranks[0] is not None:
        squares[0] = _mean_errors(folds, tuple(ranks), 0)
    # Ranks that predict no better than zeros do are all equally useless.
    return [None if each is None else np.sqrt(np.minimum(each, 1)) for each in squares]


def smallest_ranks(curves: Sequence[np.ndarray | None], tolerance: float) -> Ranks:
    """Take on each axis the first rank whose error is within `tolerance` of the least."""
    return tuple(
        None if errors is None else int(np.argmax(errors <= (1 + tolerance) * errors.min())) + 1
        for errors in curves
    )

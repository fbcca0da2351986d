"""HOOI on the observed entries alone, by filling the holes from the model.

Scattered holes are first filled with each feature's mean. Where whole blocks, seasons or features
are missing, the error of that fill has low rank, so a model can learn it and then keeps it. There
the first fill is the overall mean, and the rank grows from 1: a small model has no surplus
component with which to learn a wrong fill.

On nearly exact data, even the error of scattered means can exceed a weak component. A fit that may
have learned that error is repeated with growing ranks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._kernels.backend import Array, cast_like, roundoff, where
from .._kernels.maps import CountSketch, apply_maps
from .._kernels.products import expand
from .._model.decomposition import Decomposition
from .._solvers.hooi import sweep
from .._solvers.hosvd import hosvd, hosvd_within
from .._solvers.pipeline import Settings, fit_converged, fit_initial_guess, initial_factors
from .._solvers.rank_choice import choose_ranks
from .._solvers.stopping import Convergence, StoppingRule
from .._tensors import DenseTensor, IncompleteTensor, TuckerForm, tensor_of
from .._tensors.ranks import Ranks, feasible_ranks, full_ranks_to_none, oversampled_ranks, ranks_of
from .._tensors.targets import ErrorTarget, RanksOrTarget, Target
from .refill import arrays_of, refill_until_converged
from .shrinkage import Shrinkage

_LOOSE_TOL = 1e-3  # An intermediate model only provides the next one's fill, so this suffices.
_BRIEF_SWEEPS = 5  # With scattered holes, an intermediate model needs only this many sweeps.
_NEGLIGIBLE = 100  # An error below `tol` times the data's spread, divided by this, counts as zero.

# A first fill is harmless if its mean squared error is within this many times the noise variance.
_FAR_ABOVE_NOISE = 100
# One direction may hold this many times the average part of the fill's squared error.
_UNEVENNESS = 20
# A second fit replaces the first only below this fraction of its error. A smaller improvement is no
# sign of a wrong fill.
_CLEARLY_LOWER = 0.95


def fit_with_holes(
    X: IncompleteTensor, ranks: RanksOrTarget, settings: Settings, center: bool
) -> Decomposition:
    """Fit data that has holes. With `center`, X is centred on a guess, which the fit corrects."""
    if isinstance(ranks, ErrorTarget):
        return _fill_undetermined(X, _fit_to_error_target(X, ranks, settings, center), settings)
    ranks = _chosen_ranks(X, ranks, settings, center) if isinstance(ranks, Target) else ranks
    model = _fit_at(X, ranks, settings, center, grow=not X.holes.are_scattered)
    if isinstance(settings.init, str) and _may_have_learned_first_fill(X, model):
        grown = _fit_at(X, ranks, settings.quiet, center, grow=True)
        model = grown if grown.error < _CLEARLY_LOWER * model.error else model
    return _fill_undetermined(X, model, settings)


def fit_array(
    array: np.ndarray,
    ranks: RanksOrTarget,
    settings: Settings,
    center: bool,
    earlier: Decomposition | None = None,
    trial: bool = False,
) -> Decomposition:
    """Fit an array that may hold NaN. The result is in its units, and has the whole mean.

    An `earlier` model of nearly the same entries gives a warm start. A `trial` fit serves only to
    predict entries: it is never repeated, and leaves the slices that are never observed undefined.
    A trial with a warm start also does not stop early at a negligible error.
    """
    X = IncompleteTensor.of(array)
    offset = cast_like(X.mean(), X.template) if center else 0
    X = X.centered(offset) if center else X
    if not X.n_missing:
        model = fit_converged(X, ranks, settings)
    elif isinstance(ranks, Target) or (earlier is None and not trial):
        model = fit_with_holes(X, ranks, settings, center)
    elif earlier is None:
        model = _fit_at(X, ranks, settings, center, grow=not X.holes.are_scattered)
    else:
        mean = None if earlier.mean is None else (earlier.mean - offset) / X.scale
        anchor = replace(earlier.scaled(1 / X.scale), mean=mean)
        filled = X.filled_from(arrays_of(anchor))[0]
        warm = replace(settings, init=earlier.factors)
        warm = replace(warm, stopping=replace(warm.stopping, tol=0.0)) if trial else warm
        model = _sweep_and_refill(X, filled, ranks, warm, center, anchor, settings.stopping)
        model = model if trial else _fill_undetermined(X, model, settings)
    learned = 0 if model.mean is None else model.mean * X.scale
    return replace(model.scaled(X.scale), mean=offset + learned if center else None)


def _fit_at(
    X: IncompleteTensor, ranks: Ranks, settings: Settings, center: bool, grow: bool
) -> Decomposition:
    """Fit at fixed ranks. With `grow`, approach them through models of lower rank."""
    filled, anchor = _first_fill(X), None
    if grow:
        small = replace(settings, init="hosvd") if isinstance(settings.init, str) else settings
        for smaller in _growing(X.shape, ranks):
            anchor = _sweep_and_refill(
                X, filled, smaller, small, center, anchor, _loose_stopping(settings)
            )
            del filled
            filled = X.filled_from(arrays_of(anchor))[0]
    return _sweep_and_refill(X, filled, ranks, settings, center, anchor, settings.stopping)


def _may_have_learned_first_fill(X: IncompleteTensor, model: Decomposition) -> bool:
    """Return whether the error of filling with the means may have displaced a weak component."""
    noise, least = model.error**2 / X.n_observed, roundoff(X.template) ** 2 * X.squared_norm
    if not X.holes.are_scattered or model.error**2 <= least:
        return False
    means = X.observed_means[0]
    in_means = float((cast_like(X.holes.per_feature, means) * means**2).sum())
    spread = (X.squared_norm - in_means) / X.n_observed
    if spread <= _FAR_ABOVE_NOISE * noise:
        return False
    for length, values in zip(X.shape, model.canonical(ranks_of(model.factors))[1], strict=True):
        # The errors spread over the directions of an unfolding, but each hole is in only one.
        in_strongest = max(X.n_missing / min(length, X.size / length), 1)
        if values is not None and values[-1] ** 2 < _UNEVENNESS * spread * in_strongest:
            return True
    return False


def _chosen_ranks(X: IncompleteTensor, target: Target, settings: Settings, center: bool) -> Ranks:
    """Choose ranks on the first fill, and again on the fill of a low-accuracy fit at those."""
    first = choose_ranks(_centered(_first_fill(X), center)[0], target)
    loose = replace(settings, stopping=_loose_stopping(settings))
    model = _fit_at(X, first, loose, center, grow=not X.holes.are_scattered)
    return choose_ranks(_centered(X.filled_from(arrays_of(model))[0], center)[0], target)


def _fit_to_error_target(
    X: IncompleteTensor, target: ErrorTarget, settings: Settings, center: bool
) -> Decomposition:
    """Fill from models that grow until one keeps the share, and fit at those ranks.

    Ranks chosen on a crude fill would be too high, and would keep that fill in place.
    """
    budget = target.allowed(X.squared_norm)
    scattered, anchor, final = X.holes.are_scattered, None, settings.stopping
    brief = StoppingRule(final.tol, _BRIEF_SWEEPS) if scattered else _loose_stopping(settings)
    # Each round lowers the allowed squared error by half the observed fraction, since only about
    # that fraction of a residual shows as structure.
    shrink = 1 - (1 - X.n_missing / X.size) / 2
    filled, allowed = _first_fill(X), math.inf
    while True:
        is_last = allowed <= budget
        pilot = _pilot(_centered(filled, center)[0], target, budget, allowed, settings)
        ranks = full_ranks_to_none(X.shape, tuple(pilot.core.shape))
        from_pilot, stopping = replace(settings, init=pilot.factors), final if is_last else brief
        model = _sweep_and_refill(X, filled, ranks, from_pilot, center, anchor, stopping)
        if is_last:
            return model
        del filled
        filled, anchor = X.filled_from(arrays_of(model))[0], None if scattered else model
        allowed = shrink * min(model.error**2, allowed)


def _pilot(
    filled: DenseTensor, target: ErrorTarget, budget: float, allowed: float, settings: Settings
) -> Decomposition:
    """Choose the next ranks. Only the last ones are worth a search for the smallest."""
    if allowed > budget:
        # A crude fill cannot show whether the share can be met, so that is not checked yet.
        approximate = hosvd_within(filled, allowed, sequential=True)
        if target.chooses_all:
            return approximate
        return hosvd(
            filled, target.ranks_from(filled.shape, approximate.core.shape), sequential=True
        )
    kept = max(1 - budget / (filled.squared_norm or 1.0), 0.0)
    return fit_initial_guess(filled, replace(target, kept=kept), settings)


def _sweep_and_refill(
    X: IncompleteTensor,
    filled: DenseTensor,
    ranks: Ranks,
    settings: Settings,
    center: bool,
    anchor: Decomposition | None,
    stopping: StoppingRule,
) -> Decomposition:
    """Alternate one HOOI sweep with refilling the holes, within `stopping`."""
    ranks = full_ranks_to_none(X.shape, ranks)
    initial = initial_factors(_centered(filled, center)[0], ranks, settings)

    def improve(data: DenseTensor, best: Decomposition | None, step: float) -> Decomposition:
        data, mean = _centered(data, center)
        state = sweep(data, ranks, initial if best is None else best.factors, stopping.accuracy(X))
        model = Decomposition(state.core, state.factors, math.inf, mean=mean)
        return model if best is None else Shrinkage.after(X, best).applied(model, step)

    # An offset is fitted at once, so a negligible error is relative to the spread about it.
    negligible = settings.stopping.tol * X.spread / _NEGLIGIBLE
    return refill_until_converged(X, filled, improve, anchor, Convergence(X, stopping, negligible))


def _fill_undetermined(
    X: IncompleteTensor, model: Decomposition, settings: Settings
) -> Decomposition:
    """Give definite values to what the observations say nothing about."""
    seen = [X.holes.by_axis(axis) > 0 for axis in range(len(X.shape))]
    # With one bucket for each slice and a sign of zero for the unseen ones, this map is a mask.
    masks = [None if s.all() else CountSketch(np.arange(len(s)), s * 1.0, len(s)) for s in seen]
    if model.mean is not None and not X.holes.per_feature.all():
        # A feature that is never observed gets its mean from those of the others.
        known = cast_like(X.holes.per_feature, model.mean) > 0
        mean = (X.offset + model.mean)[None]
        # One more column per axis holds the offset.
        ranks = oversampled_ranks(tuple(mean.shape), (None, *ranks_of(model.factors)[1:]), 1)
        sample = IncompleteTensor.of(where(known, mean, math.nan))
        quiet = replace(settings, init="hosvd", stopping=settings.stopping.quiet)
        of_mean = fit_with_holes(sample, ranks, quiet, center=False)
        mean = where(known, mean, expand(of_mean.core, of_mean.factors) * sample.scale)
        model = replace(model, mean=apply_maps(enumerate(masks[1:], 1), mean)[0] - X.offset)
    if not any(masks):
        return model
    form = TuckerForm(tensor_of(model.core), model.factors).times(masks)
    return replace(model, core=form.core.to_array(), factors=form.factors)


def _loose_stopping(settings: Settings) -> StoppingRule:
    """Return the stopping rule of an intermediate model, which only provides the next fill."""
    return StoppingRule(_LOOSE_TOL, settings.stopping.max_iter)


def _first_fill(X: IncompleteTensor) -> DenseTensor:
    """Fill scattered holes with their feature's mean, and other holes with the overall mean."""
    means, overall = X.observed_means
    flat = cast_like(means * 0 + overall, X.template)
    if not X.holes.are_scattered:
        return X.filled_from((None, [], flat))[0]
    # Scaling up the observed residual makes up for the fraction that is missing.
    step = min(X.size / X.n_observed, 2.0)
    return X.filled_from((None, [], cast_like(means, flat)), step)[0]


def _growing(shape: tuple[int, ...], ranks: Ranks) -> Iterator[Ranks]:
    """Yield ever larger ranks, up to the last step before `ranks`."""
    level = 1
    while level < max(rank or 0 for rank in ranks):
        yield feasible_ranks(shape, tuple(rank and min(rank, level) for rank in ranks))
        level += max(level // 2, 1)


def _centered(filled: DenseTensor, center: bool) -> tuple[DenseTensor, Array | None]:
    """Take the mean sample out, if asked to."""
    mean = cast_like(filled.mean(), filled.template) if center else None
    return filled if mean is None else filled.centered(mean, rescale=False), mean

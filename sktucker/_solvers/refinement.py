"""Fit a model within an oversampled projection, and improve it by one pass at a time.

The projection (see `oversampling.py`) is small, so HOOI can run on it until it converges. A *half
sweep* reads the data once to give about half of the axes better bases. So slow convergence costs
small products, and not passes over the data.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import Array, cast_like, concatenate, roundoff
from .._kernels.products import Factors, along, only, squared_norm, without
from .._kernels.spectral import complement, extended, orthonormalize
from .._kernels.transforms import scale_axis
from .._model.decomposition import Decomposition
from .._tensors import Tensor, TuckerForm, tensor_of
from .._tensors.ranks import (
    Ranks,
    balanced_halves,
    compressed_axes,
    core_shape,
    full_ranks_to_none,
    ranks_of,
)
from .hooi import hooi
from .hosvd import hosvd
from .oversampling import OversampledProjection, by_hosvd, power_step
from .plan import SMALL_PROJECTION, Plan, is_big
from .stopping import Convergence, StoppingRule
from .whole import fit_whole, needs_one_svd

# HOOI on an oversampled core needs no tighter tolerance, since `TuckerHOOI` refines the result, and
# a randomized fit aims only within about 1% of the least error.
_CORE_STOPPING = StoppingRule(tol=1e-4, max_iter=15)
_MOST_CORE_SWEEPS = 30  # Beyond this many sweeps on a core, another pass over the data helps more.
# Beyond this rank, the extra columns cover too few of the components of nearly equal strength.
_HIGHEST_RANK = 12
# Half sweeps save no time if the oversampled core is over this fraction of the data's size.
_LARGEST_CORE = 0.1
# Most of a gap comes from overfitting the sketch, and better bases remove about a third of it.
_GAP_PER_DECREASE = 3
# If refining leaves a gap of this fraction of the squared error unexplained, the sketch is assumed
# to have cancelled a component.
_UNEXPLAINED_GAP = 0.1
# If a matrix's shorter side is at most this many widths, its exact SVD costs less than refining,
# which orthogonalizes the long factor in every other pass.
_WIDTHS_IN_SHORT_SIDE = 6
# A discarded component is isolated if its squared norm is over the first fraction of the weakest
# retained one's, and projecting the other axes leaves under the second fraction of it. Either pair
# suffices: the closer the tie, the more may be left.
_ISOLATED = (0.2, 0.005), (0.75, 0.05)
_ROUNDOFFS = 100  # An exact fit has an error of up to this many roundoffs, which no pass removes.


@dataclass(frozen=True)
class OversampledFit:
    """An oversampled projection of the data, and the best model within it."""

    form: TuckerForm
    inner: Decomposition
    """The model of the projection's core."""
    model: Decomposition
    """The same as a model of the data, with its true error."""

    @staticmethod
    def of(
        X: Tensor, form: TuckerForm, inner: Decomposition, outside_error: float | None = None
    ) -> OversampledFit:
        """Turn a model of the core of `form` into one of X. `outside_error` is that of `form`."""
        factors = form.lifted(inner.factors)
        if outside_error is None:
            error = X.projection_error(inner.core, factors)
        else:
            error = math.hypot(outside_error, inner.error)
        return OversampledFit(form, inner, Decomposition(inner.core, factors, error))

    @staticmethod
    def without_oversampling(model: Decomposition) -> OversampledFit:
        """Wrap a model whose core is the data's projection."""
        inner = Decomposition(model.core, [None] * len(model.factors), 0.0)
        return OversampledFit(TuckerForm(tensor_of(model.core), model.factors), inner, model)

    def basis(self, axis: int, width: int) -> Array:
        """Return the model's factor, followed by the strongest other directions up to `width`."""
        factor, inner = self.model.factors[axis], self.inner.factors[axis]
        n_extra = 0 if inner is None else min(width, inner.shape[0]) - inner.shape[1]
        if n_extra <= 0:
            return factor
        extra = complement(inner)
        if extra.shape[1] > n_extra:
            outside = self.form.core.projected(along(axis, extra, len(self.form.shape)))
            extra = extra @ outside.leading_vectors(axis, n_extra).vectors
        own = self.form.factors[axis]
        return concatenate([factor, extra if own is None else own @ extra], 1)


def fit_within(
    X: Tensor, form: TuckerForm, ranks: Ranks, outside_error: float | None = None
) -> OversampledFit:
    """Find the best model within a projection of X, whose own error may be known."""
    return OversampledFit.of(
        X, form, fit_whole(form.core, ranks, _within(X, form, _CORE_STOPPING)), outside_error
    )


def _within(X: Tensor, form: TuckerForm, stopping: StoppingRule) -> StoppingRule:
    """Return the stopping rule for a fit of the core of a projection of X."""
    return replace(stopping.quiet, outside_error=X.error_from_norm(form.squared_norm) or 0.0)


def estimated_excess(
    fit: OversampledFit, oversampled: OversampledProjection, allowed: float
) -> float:
    """Estimate the *excess*: the fraction of the squared error that more passes would remove.

    Comparing it with `allowed` is "the check". The excess is the larger of two estimates. Bases
    that overfit a sketch have a larger residual on the data than on the sketch, and better ones
    could remove some of that gap. And if the weaker half of the extra columns lowered the error, so
    would further ones. An estimate well below `allowed` may be too low by a factor of two.
    """
    form, inner, squared_error = fit.form, fit.inner, fit.model.error**2
    if not squared_error:
        return 0.0

    def squared_error_with(fraction_of_extra: float) -> float:
        # Each row of an inner factor weighs one oversampled column, so a zero row removes it.
        cut = list(inner.factors)
        for axis in compressed_axes(cut):
            if form.factors[axis] is not None:
                width, rank = cut[axis].shape
                is_used = np.arange(width) < rank + fraction_of_extra * (width - rank)
                cut[axis] = orthonormalize(scale_axis(cut[axis], is_used * 1.0, 0))
        return form.core.split(cut)[1] ** 2

    with_half = squared_error_with(0.5)
    decrease = with_half - inner.error**2
    # The stronger half's decrease can at most double the estimate, so measure it only if that
    # matters.
    if 2 * decrease > allowed * squared_error:
        decrease = _remaining_decrease(squared_error_with(0) - with_half, decrease)
    # The larger a gap, the more of it counts: it may be a component that the sketch cancelled.
    gap = (
        abs(oversampled.gap)
        / _GAP_PER_DECREASE
        * min(oversampled.usable + abs(oversampled.gap) / squared_error, 1.0)
    )
    return max(max(gap, decrease) - squared_roundoff(form), 0.0) / squared_error


def measured_excess(X: Tensor, model: Decomposition) -> float:
    """Return the excess of a model's factors that one exact sweep shows, in two passes."""
    projection = model.core if model.projection is None else model.projection
    squared_error = X.projection_error(projection, model.factors) ** 2
    swept = hooi(X, ranks_of(model.factors), model.factors, replace(_CORE_STOPPING, max_iter=1))
    return max(squared_error - swept.error**2 - squared_roundoff(X), 0.0) / (squared_error or 1.0)


def squared_roundoff(X: Tensor) -> float:
    """Return the squared error that an exact fit may have."""
    return (_ROUNDOFFS * roundoff(X.template)) ** 2 * X.squared_norm


def has_isolated_components(fit: OversampledFit) -> bool:
    """Return whether the extra columns hold strong components that no gradient leads to.

    Spikes and blocks are such components, since each has its own directions on every axis. Every
    choice among them is a local optimum, and an oversampled projection may lack the best.
    """
    core, kept = fit.form.core, squared_norm(fit.inner.core)
    for axis in compressed_axes(fit.inner.factors):
        rank = fit.inner.core.shape[axis]
        energies = core.leading_vectors(axis, core.shape[axis]).energies
        left_by_projection = core.projected(without(fit.inner.factors, axis)).squared_norm - kept
        if any(
            energies[rank] > least_ratio * energies[rank - 1]
            and left_by_projection < most_left * energies[rank:].sum()
            for least_ratio, most_left in _ISOLATED
        ):
            return True
    return False


def half_sweep(
    X: Tensor, fit: OversampledFit, widths: Ranks, group: Sequence[int], stopping: StoppingRule
) -> OversampledFit:
    """Read X once, add the gradient to the basis of each axis in `group`, and fit within.

    The new bases hold the old factors, so the error cannot rise.
    """
    model, ranks = fit.model, ranks_of(fit.model.factors)
    bases = [rank and fit.basis(a, widths[a] or X.shape[a]) for a, rank in enumerate(ranks)]
    partial = X.projected(without(bases, *group), uses=2)
    at_ranks = partial.projected(without(_first_columns(partial, ranks), *group), uses=2)
    for axis in group:
        others = without(only(model.factors, *group), axis)
        bases[axis] = extended(bases[axis], at_ranks.projected(others).cross(model.core, axis))
    del at_ranks
    form = TuckerForm.of(partial.projected(only(bases, *group)), bases)
    del partial
    inner_ranks = full_ranks_to_none(form.core.shape, ranks)
    initial, limits = _first_columns(form.core, inner_ranks), _within(X, form, stopping)
    inner = hooi(
        form.core,
        inner_ranks,
        initial,
        limits,
        form.core.error_from_norm(squared_norm(model.core)) or math.inf,
    )
    return OversampledFit.of(X, form, inner)


def _first_columns(tensor: Tensor, ranks: Ranks) -> Factors:
    """Return the factors that pick the first slices of each axis that is longer than its rank."""
    pairs = zip(tensor.shape, full_ranks_to_none(tensor.shape, ranks), strict=True)
    return [rank and cast_like(np.eye(length, rank), tensor.template) for length, rank in pairs]


def power_sweep(X: Tensor, fit: OversampledFit, stopping: StoppingRule) -> OversampledFit:
    """Read many small samples once, for a power step of their basis, and fit within.

    The new basis holds the best sample factor for the old core, so the error cannot rise.
    """
    features, ranks = without(fit.model.factors, 0), ranks_of(fit.model.factors)
    cores = fit.form.core.projected(without(fit.inner.factors, 0))
    form = power_step(X, cores, features)
    ranks = full_ranks_to_none(form.core.shape, ranks)
    return OversampledFit.of(X, form, hooi(form.core, ranks, features, _within(X, form, stopping)))


def is_low_rank(ranks: Ranks) -> bool:
    """Return whether a few extra columns will speed up convergence at these ranks."""
    return max(rank or 0 for rank in ranks) <= _HIGHEST_RANK


def half_sweeps_are_faster(X: Tensor, plan: Plan) -> bool:
    """Return whether half sweeps converge sooner than plain ones, and store nothing large."""
    ranks, widths = plan.ranks, plan.widths

    def fraction(sizes: Sequence[int | None]) -> float:
        return math.prod(core_shape(X.shape, tuple(sizes))) / X.size

    if X.layout.is_sparse or not is_low_rank(ranks):
        return False
    halves = balanced_halves(X.shape, ranks, compressed_axes(ranks))
    if is_big(X.shape) and max(fraction(only(widths, *half)) for half in halves) > SMALL_PROJECTION:
        return False
    return fraction(widths) <= _LARGEST_CORE


def refinements(
    X: Tensor, fit: OversampledFit, plan: Plan, stopping: StoppingRule
) -> Iterator[OversampledFit]:
    """Yield the best fit after each pass. The factors that came from a sketch are updated first."""
    halves = balanced_halves(X.shape, plan.ranks, compressed_axes(plan.ranks))
    first = (plan.learned or plan.order or halves[0])[0]
    stopping = replace(stopping, max_iter=_MOST_CORE_SWEEPS)
    for group in itertools.cycle(sorted(filter(None, halves), key=lambda half: first not in half)):
        if plan.by_power_step:
            new = power_sweep(X, fit, stopping)
        else:
            new = half_sweep(X, fit, plan.widths, group, stopping)
        # Roundoff can hide a decrease, so accept the new factors unless the error is near roundoff.
        is_better = new.model.error < fit.model.error or X.error_from_norm(
            squared_norm(new.model.core)
        )
        fit = new if is_better else fit
        yield fit


def converge(
    X: Tensor, reads: Iterator[OversampledFit], error: float, stopping: StoppingRule
) -> Decomposition:
    """Refine a fit with this error until `tol` is met. Two passes count as one sweep."""
    progress = Convergence(X, stopping, initial_error=error)
    for count, best in enumerate(reads, 1):
        error = min([best.model.error, *progress.errors])
        is_last = progress.note_half_sweep(error) or progress.is_negligible(error)
        if is_last or count % 2 == 0:
            progress.record(error)
            progress.converged |= is_last
        if not progress.running:
            break
    return progress.attach(best.model)


def refine(
    X: Tensor,
    fit: OversampledFit,
    plan: Plan,
    allowed: float,
    progress: Convergence,
    least_passes: int = 1,
) -> Decomposition:
    """Refine until the estimated excess is at most `allowed`. Each pass counts as one sweep."""
    progress.converged, decrease = False, math.inf
    reads = refinements(X, fit, plan, _CORE_STOPPING)
    while progress.running:
        earlier_decrease, earlier, fit = decrease, fit.model.error, next(reads)
        decrease = earlier**2 - fit.model.error**2
        progress.record(fit.model.error)
        is_close = _remaining_decrease(earlier_decrease, decrease) <= allowed * fit.model.error**2
        is_close &= len(progress.errors) >= least_passes
        progress.converged = is_close or progress.is_negligible(fit.model.error)
    return progress.attach(fit.model)


def refine_or_restart(
    X: Tensor,
    fit: OversampledFit,
    oversampled: OversampledProjection,
    plan: Plan,
    allowed: float,
    progress: Convergence,
) -> Decomposition:
    """Refine after a failed check. If that does not explain the gap, restart from an HOSVD."""
    if _svd_is_faster(X, plan) and len(progress.errors) < progress.stopping.max_iter:
        model = hosvd(X, plan.ranks, sequential=True)
        progress.record(model.error)
        return replace(progress.attach(model), converged=True)
    model = refine(X, fit, plan, allowed, progress)
    unexplained = oversampled.gap - _GAP_PER_DECREASE * (fit.model.error**2 - model.error**2)
    if unexplained <= _UNEXPLAINED_GAP * model.error**2 or not model.converged:
        return model
    # No gradient leads to a component that is orthogonal to the model's factors on every axis.
    progress.stopping.log("the sketch cancelled a component, so the fit restarts from an HOSVD")
    restarted = fit_within(X, by_hosvd(X, plan.widths), plan.ranks).model
    restarted = min(model, restarted, key=lambda each: each.error)
    return replace(restarted, history=(*model.history[:-1], restarted.error))


def _svd_is_faster(X: Tensor, plan: Plan) -> bool:
    """Return whether one exact SVD solves the problem, and sooner than half sweeps would."""
    return needs_one_svd(plan.ranks) and any(
        min(X.shape[axis], X.size // X.shape[axis]) <= _WIDTHS_IN_SHORT_SIDE * width
        for axis, width in enumerate(core_shape(X.shape, plan.widths))
        if plan.ranks[axis]
    )


def _remaining_decrease(earlier_decrease: float, decrease: float) -> float:
    """Estimate the remaining decrease of the squared error, from the last two decreases.

    It is as much as the last one, or up to twice that if they hardly shrink.
    """
    return (
        decrease * max(decrease / max(earlier_decrease - decrease, decrease / 2), 1)
        if decrease > 0
        else 0.0
    )

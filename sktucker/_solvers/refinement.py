"""Fit a model within a wide projection, and improve it by one read of the data at a time.

A *wide projection* is the data projected on bases that have spare columns beyond the ranks. It is
small, so HOOI can run on it until it converges. A *half sweep* reads the data once to give about
half of the axes better bases. So slow convergence costs small products, and not reads.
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
from .oversampling import OversampledProjection, by_hosvd, power_step
from .plan import SMALL_PROJECTION, Plan, is_big
from .stopping import Convergence, StoppingRule
from .whole import fit_whole

# A randomized fit aims within about 1% of the least error, so its core need not settle further.
_CORE_STOPPING = StoppingRule(tol=1e-4, max_iter=15)
_MOST_CORE_SWEEPS = 30  # A core that needs more is better helped by another read.
# Beyond this rank, the spare columns cover too few of the components that nearly tie.
_HIGHEST_RANK = 12
_LARGEST_CORE = 0.1  # Sweeps over a larger fraction of the data, once widened, save too little.
# Most of a gap is optimism on the sketch, and better bases win back about a third.
_GAP_PER_GAIN = 3
# A gap of this fraction of the squared error that refining does not explain is a lost component.
_HIDDEN_PART = 0.1
# A dropped component is isolated if it has over the first fraction of the weakest kept energy, and
# sweeps see under the second fraction of it. The closer the tie, the less needs to be hidden.
_ISOLATED = (0.2, 0.005), (0.75, 0.05)
_ROUNDINGS = 100  # An exact fit has an error of up to so many roundings, which no read removes.


@dataclass(frozen=True)
class OversampledFit:
    """A wide projection of the data, and the best model within it."""

    form: TuckerForm
    inner: Decomposition
    """The model of the projection's core."""
    model: Decomposition
    """The same as a model of the data, with its true error."""

    @staticmethod
    def of(
        X: Tensor, form: TuckerForm, inner: Decomposition, lost: float | None = None
    ) -> OversampledFit:
        """Lift a model of the core of a projection of X. `lost` is that one's error, if known."""
        factors = form.lifted(inner.factors)
        if lost is None:
            error = X.projection_error(inner.core, factors)
        else:
            error = math.hypot(lost, inner.error)
        return OversampledFit(form, inner, Decomposition(inner.core, factors, error))

    @staticmethod
    def without_spare_columns(model: Decomposition) -> OversampledFit:
        """Wrap a model whose core is the data's projection."""
        inner = Decomposition(model.core, [None] * len(model.factors), 0.0)
        return OversampledFit(TuckerForm(tensor_of(model.core), model.factors), inner, model)

    def basis(self, axis: int, width: int) -> Array:
        """Return the model's factor, followed by the strongest other directions up to `width`."""
        factor, inner = self.model.factors[axis], self.inner.factors[axis]
        n_spare = 0 if inner is None else min(width, inner.shape[0]) - inner.shape[1]
        if n_spare <= 0:
            return factor
        spare = complement(inner)
        if spare.shape[1] > n_spare:
            outside = self.form.core.projected(along(axis, spare, len(self.form.shape)))
            spare = spare @ outside.leading_vectors(axis, n_spare).vectors
        own = self.form.factors[axis]
        return concatenate([factor, spare if own is None else own @ spare], 1)


def fit_within(
    X: Tensor, form: TuckerForm, ranks: Ranks, lost: float | None = None
) -> OversampledFit:
    """Find the best model within a wide projection of X, whose error `lost` may be known."""
    return OversampledFit.of(
        X, form, fit_whole(form.core, ranks, _within(X, form, _CORE_STOPPING)), lost
    )


def _within(X: Tensor, form: TuckerForm, stopping: StoppingRule) -> StoppingRule:
    """Return the limits for a fit of the core of a projection of X."""
    return replace(stopping.quiet, lost=X.error_from_norm(form.squared_norm) or 0.0)


def estimated_excess(fit: OversampledFit, wide: OversampledProjection, allowed: float) -> float:
    """The check: estimate the fraction of the squared error that more reads would remove.

    It sees two things. Bases that were fitted to a sketch's noise miss more of the data than they
    did of the sketch, and better ones could win back some of the usable part of that gap. And if
    the weaker half of the spare columns lowered the error, so would further ones. Below `allowed`
    the estimate is rough.
    """
    form, inner, squared_error = fit.form, fit.inner, fit.model.error**2
    if not squared_error:
        return 0.0

    def squared_error_with(fraction_of_spare: float) -> float:
        # Each row of an inner factor weighs one wide column, so zeroing the row drops that column.
        cut = list(inner.factors)
        for axis in compressed_axes(cut):
            if form.factors[axis] is not None:
                width, rank = cut[axis].shape
                is_used = np.arange(width) < rank + fraction_of_spare * (width - rank)
                cut[axis] = orthonormalize(scale_axis(cut[axis], is_used * 1.0, 0))
        return form.core.split(cut)[1] ** 2

    with_half = squared_error_with(0.5)
    gain = with_half - inner.error**2
    # The stronger half's gain can at most double the estimate, so it is mostly not worth measuring.
    if 2 * gain > allowed * squared_error:
        gain = _still_to_gain(squared_error_with(0) - with_half, gain)
    noise = (_ROUNDINGS * roundoff(form.template)) ** 2 * form.squared_norm
    # A large gap may be a lost component, of which the spare columns tell nothing.
    gap = abs(wide.gap) / _GAP_PER_GAIN * min(wide.usable + abs(wide.gap) / squared_error, 1.0)
    return max(max(gap, gain) - noise, 0.0) / squared_error


def has_isolated_components(fit: OversampledFit) -> bool:
    """Tell whether the spare columns hold strong components that no gradient leads to.

    Spikes and blocks are like that, since each has its own directions on every axis. The start
    then decides which of them the model holds, and a wide projection may lack the best.
    """
    core, kept = fit.form.core, squared_norm(fit.inner.core)
    for axis in compressed_axes(fit.inner.factors):
        rank, energies = (
            fit.inner.core.shape[axis],
            core.leading_vectors(axis, core.shape[axis]).energies,
        )
        seen = core.projected(without(fit.inner.factors, axis)).squared_norm - kept
        if any(
            energies[rank] > tie * energies[rank - 1] and seen < hidden * energies[rank:].sum()
            for tie, hidden in _ISOLATED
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
    narrow = partial.projected(without(_first_columns(partial, ranks), *group), uses=2)
    for axis in group:
        others = without(only(model.factors, *group), axis)
        bases[axis] = extended(bases[axis], narrow.projected(others).cross(model.core, axis))
    del narrow
    form = TuckerForm.of(partial.projected(only(bases, *group)), bases)
    del partial
    inner_ranks = full_ranks_to_none(form.core.shape, ranks)
    start, limits = _first_columns(form.core, inner_ranks), _within(X, form, stopping)
    inner = hooi(
        form.core,
        inner_ranks,
        start,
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


def is_low(ranks: Ranks) -> bool:
    """Tell whether a few spare columns will speed up convergence at these ranks."""
    return max(rank or 0 for rank in ranks) <= _HIGHEST_RANK


def half_sweeps_pay(X: Tensor, plan: Plan) -> bool:
    """Tell whether they converge sooner than plain sweeps, and store nothing large."""
    ranks, widths = plan.ranks, plan.widths

    def fraction(sizes: Sequence[int | None]) -> float:
        return math.prod(core_shape(X.shape, tuple(sizes))) / X.size

    if X.layout.is_sparse or not is_low(ranks):
        return False
    halves = balanced_halves(X.shape, ranks, compressed_axes(ranks))
    if is_big(X.shape) and max(fraction(only(widths, *half)) for half in halves) > SMALL_PROJECTION:
        return False
    return fraction(widths) <= _LARGEST_CORE


def refinements(
    X: Tensor, fit: OversampledFit, plan: Plan, stopping: StoppingRule
) -> Iterator[OversampledFit]:
    """Yield the best fit after each read. The factors that came from a sketch go first."""
    halves = balanced_halves(X.shape, plan.ranks, compressed_axes(plan.ranks))
    first = (plan.learned or plan.order or halves[0])[0]
    stopping = replace(stopping, max_iter=_MOST_CORE_SWEEPS)
    for group in itertools.cycle(sorted(filter(None, halves), key=lambda half: first not in half)):
        if plan.by_power_step:
            new = power_sweep(X, fit, stopping)
        else:
            new = half_sweep(X, fit, plan.widths, group, stopping)
        # Rounding can hide the gain of factors that are still the better ones.
        is_better = new.model.error < fit.model.error or X.error_from_norm(
            squared_norm(new.model.core)
        )
        fit = new if is_better else fit
        yield fit


def converge(
    X: Tensor, reads: Iterator[OversampledFit], error: float, stopping: StoppingRule
) -> Decomposition:
    """Refine a fit with this error until `tol` is met. Two reads count as a sweep."""
    progress = Convergence(X, stopping, start_error=error)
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
    X: Tensor, fit: OversampledFit, plan: Plan, allowed: float, progress: Convergence
) -> Decomposition:
    """Refine until at most this fraction of the squared error is left to gain, a read a sweep."""
    progress.converged, gain = False, math.inf
    reads = refinements(X, fit, plan, _CORE_STOPPING)
    while progress.running:
        earlier_gain, earlier, fit = gain, fit.model.error, next(reads)
        gain = earlier**2 - fit.model.error**2
        progress.record(fit.model.error)
        is_close = _still_to_gain(earlier_gain, gain) <= allowed * fit.model.error**2
        progress.converged = is_close or progress.is_negligible(fit.model.error)
    return progress.attach(fit.model)


def refine_or_restart(
    X: Tensor,
    fit: OversampledFit,
    wide: OversampledProjection,
    plan: Plan,
    allowed: float,
    progress: Convergence,
) -> Decomposition:
    """Refine after a failed check. If that does not explain the gap, start again from an HOSVD."""
    model = refine(X, fit, plan, allowed, progress)
    unexplained = wide.gap - _GAP_PER_GAIN * (fit.model.error**2 - model.error**2)
    if unexplained <= _HIDDEN_PART * model.error**2 or not model.converged:
        return model
    # No gradient leads to a component that lies apart from the model on every axis.
    progress.stopping.log("the sketch hid a part of the data, so the fit starts anew")
    anew = fit_within(X, by_hosvd(X, plan.widths), plan.ranks).model
    anew = min(model, anew, key=lambda each: each.error)
    return replace(anew, history=(*model.history[:-1], anew.error))


def _still_to_gain(earlier_gain: float, gain: float) -> float:
    """Estimate what further work would take off the squared error, from the last two gains.

    It is as much as the last gain, or up to twice that if the gains hardly shrink.
    """
    return gain * max(gain / max(earlier_gain - gain, gain / 2), 1) if gain > 0 else 0.0

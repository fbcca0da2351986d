"""The steps of a fit: compute an oversampled projection, fit within it, and refine that.

`plan.py` chooses how to project, `oversampling.py` projects, and `refinement.py` does the rest. The
entry points differ in accuracy: `fit_converged` meets `tol`, `fit_approximately` aims within 1% of
that error, and `fit_initial_guess` serves solvers that have sweeps of their own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import roundoff
from .._kernels.products import Factors, only, squared_norm, without
from .._kernels.spectral import recast
from .._model.decomposition import Decomposition
from .._model.projection import FeatureProjection
from .._tensors import Tensor, TuckerForm
from .._tensors.ranks import (
    Ranks,
    compressed_axes,
    core_shape,
    full_ranks_to_none,
    oversampled_ranks,
    ranks_of,
)
from .._tensors.targets import RanksOrTarget, Target
from ..embeddings import Embedding, GaussianEmbedding
from .hooi import Init, factors_from_init, hooi
from .oversampling import project_oversampled
from .plan import Plan, is_big, is_small, make_plan, stays_sparse
from .rank_choice import fit_to_target, is_solved_by_svd
from .refinement import (
    converge,
    estimated_excess,
    fit_within,
    half_sweeps_are_faster,
    has_isolated_components,
    is_low_rank,
    refine_or_restart,
    refinements,
)
from .stopping import Convergence, StoppingRule
from .whole import fit_whole, needs_one_svd

# The *excess* is the fraction of the squared error that further passes would remove.
_AUTO_EXCESS = 0.012  # dr="auto" allows this much, to end within 1% of the least error.
_INITIAL_EXCESS = 0.05  # An initial guess may have more, which the later sweeps remove.
_REFINING_EXTRA = 8  # Extra columns after a failed check: twice as many as after an HOSVD.
_DENOISING = StoppingRule(tol=1e-5, max_iter=2)  # Two sweeps remove the sketching noise.
# After this many sweeps, oversampling has not sped up convergence, so plain sweeps with momentum
# take over.
_MOST_OVERSAMPLED_SWEEPS = 6
_LARGE_PROJECTION = 0.3  # A projection above this fraction of the data's size saves no time.


@dataclass(frozen=True)
class Settings:
    """The checked parameters that all iterative solvers take from their estimator."""

    init: Init
    stopping: StoppingRule
    rng: np.random.Generator

    @property
    def quiet(self) -> Settings:
        """The same settings for an inner fit, whose sweeps are not reported."""
        return replace(self, stopping=self.stopping.quiet)


def fit_converged(X: Tensor, ranks: RanksOrTarget, settings: Settings) -> Decomposition:
    """Fit until `tol` is met, as `TuckerHOOI` does."""
    if isinstance(ranks, Target):
        return _converge_to_target(X, ranks, settings)
    ranks, stopping = full_ranks_to_none(X.shape, ranks), settings.stopping
    if settings.init != "auto" and not needs_one_svd(ranks):
        stopping.log("plan: sweep from init until convergence")
        return hooi(X, ranks, factors_from_init(X, ranks, settings.init, settings.rng), stopping)
    if needs_one_svd(ranks) or is_small(X.shape):
        return _fit_whole(X, ranks, stopping)
    rounded = X if is_big(X.shape) else X.rounded_copy()
    if rounded.template.dtype == X.template.dtype:
        return _fit_by_plan(rounded, ranks, settings)
    # Below this relative error, float32 roundoff would hide a decrease of the size of `tol`.
    floor = roundoff(rounded.template) / (2 * stopping.tol) if stopping.tol else 1.0
    model = _fit_by_plan(rounded, ranks, replace(settings, stopping=replace(stopping, floor=floor)))
    del rounded
    if model.error <= floor * math.sqrt(X.squared_norm):
        return _continued(X, model, model.history[:-1], stopping)
    # One pass over the unrounded data gives the exact core, and completes the last sweep.
    factors = recast(model.factors, X.template)
    projection = FeatureProjection(X, factors, model.error)
    exact = replace(projection.model(factors[0]), sample_cores=projection.to_array())
    exact = replace(exact, history=(exact.error,), converged=model.converged)
    return _after(model.history[:-1], exact)


def _fit_whole(X: Tensor, ranks: Ranks, stopping: StoppingRule) -> Decomposition:
    stopping.log("plan: work on the whole tensor")
    return fit_whole(X, ranks, stopping)


def _fit_by_plan(X: Tensor, ranks: Ranks, settings: Settings) -> Decomposition:
    """Iterate on oversampled projections where that is faster, and otherwise on the data."""
    plan, stopping = make_plan(X.shape, ranks, X.layout, low_accuracy=True), settings.stopping
    hardly_shrinks = math.prod(core_shape(X.shape, plan.widths)) > _LARGE_PROJECTION * X.size
    if hardly_shrinks or not (is_low_rank(ranks) or is_big(X.shape) or X.layout.is_sparse):
        return _fit_whole(X, ranks, stopping)
    by_half_sweeps = not plan.by_power_step and half_sweeps_are_faster(X, plan)
    if not by_half_sweeps:
        # Other sweeps remove sketching noise slowly, so they need a more accurate initial guess.
        plan = make_plan(X.shape, ranks, X.layout, low_accuracy=False)
        plan = replace(plan, may_round=is_big(X.shape) and not plan.by_power_step)
    stopping.log(f"plan: {plan}")
    oversampled = project_oversampled(X, plan, GaussianEmbedding(), settings.rng)
    best = fit_within(X, oversampled.form, ranks, oversampled.error)
    del oversampled
    if is_low_rank(ranks) and not X.layout.is_sparse and has_isolated_components(best):
        return _fit_whole(X, ranks, stopping)
    if not (by_half_sweeps or plan.by_power_step):
        initial, error = _refit_feature_factors(X, best.model, plan)
        del best
        return hooi(X, ranks, recast(initial, X.template), stopping, error)
    limit = (
        stopping.max_iter
        if plan.by_power_step
        else min(stopping.max_iter, _MOST_OVERSAMPLED_SWEEPS)
    )
    reads = refinements(X, best, plan, replace(stopping, tol=stopping.tol / 2))
    error = best.model.error
    del best
    model = converge(X, reads, error, replace(stopping, max_iter=limit))
    if model.converged or limit == stopping.max_iter:
        return model
    return _continued(X, model, model.history, stopping)


def _continued(
    X: Tensor, model: Decomposition, earlier: tuple[float, ...], stopping: StoppingRule
) -> Decomposition:
    """Follow the `earlier` sweeps with plain ones, within `max_iter` in all."""
    factors, remaining = (
        recast(model.factors, X.template),
        replace(stopping, max_iter=stopping.max_iter - len(earlier)),
    )
    return _after(earlier, hooi(X, ranks_of(factors), factors, remaining))


def _after(earlier: tuple[float, ...], new: Decomposition) -> Decomposition:
    """Prepend earlier errors to a history, raising any that roundoff made look too low."""
    return replace(new, history=(*(max(error, new.history[0]) for error in earlier), *new.history))


def _refit_feature_factors(X: Tensor, model: Decomposition, plan: Plan) -> tuple[Factors, float]:
    """Refit the feature factors from a sketch in one pass, with the sample factor fixed.

    Return all factors, and their error.
    """
    if plan.sketch_axis is None or plan.ranks[0] is None:
        return model.factors, model.error
    reading = X.rounded(model.error**2) if plan.may_round else X
    initial = recast(model.factors, reading.template)
    form = TuckerForm(reading.projected(only(initial, 0), uses=2), only(initial, 0))
    inner = hooi(form.core, (None, *plan.ranks[1:]), without(initial, 0), _DENOISING)
    return form.lifted(inner.factors), X.error_from_norm(squared_norm(inner.core)) or math.inf


def fit_approximately(
    X: Tensor, ranks: RanksOrTarget, settings: Settings, embedding: Embedding | None = None
) -> Decomposition:
    """Aim at an error within 1% of a converged fit's, as `dr="auto"` does."""
    embedding = embedding or GaussianEmbedding()
    if isinstance(ranks, Target):
        return fit_to_target(X, ranks, embedding, settings.rng, settings.stopping)
    plan = make_plan(X.shape, ranks, X.layout, low_accuracy=False)
    is_quick = plan.sketch_axis is None and (needs_one_svd(plan.ranks) or is_small(X.shape))
    if is_quick or stays_sparse(X.shape, X.layout):
        return fit_converged(X, ranks, settings)
    return _fit_checked(X, plan, _AUTO_EXCESS, settings, embedding)


def fit_initial_guess(X: Tensor, ranks: RanksOrTarget, settings: Settings) -> Decomposition:
    """Fit to low accuracy and without reports, for a solver with sweeps of its own."""
    if isinstance(ranks, Target):
        return fit_approximately(X, ranks, settings.quiet)
    plan = make_plan(X.shape, ranks, X.layout, low_accuracy=True)
    return _fit_checked(X, plan, _INITIAL_EXCESS, settings.quiet, GaussianEmbedding())


def initial_factors(X: Tensor, ranks: Ranks, settings: Settings) -> Factors:
    """Return the factors that `init` names, for a solver with sweeps of its own."""
    if settings.init == "auto":
        return fit_initial_guess(X, ranks, settings).factors
    return factors_from_init(X, ranks, settings.init, settings.rng)


def _fit_checked(
    X: Tensor, plan: Plan, allowed: float, settings: Settings, embedding: Embedding
) -> Decomposition:
    """Fit within one oversampled projection, and refine only if its excess is above `allowed`."""
    settings.stopping.log(f"plan: {plan}")
    oversampled = project_oversampled(X, plan, embedding, settings.rng, measures_gap=True)
    best = fit_within(X, oversampled.form, plan.ranks, oversampled.error)
    progress = Convergence(X, settings.stopping)
    progress.record(best.model.error)
    if progress.converged or estimated_excess(best, oversampled, allowed) <= allowed:
        model = replace(best.model, history=(best.model.error,))
    else:
        refining_plan = replace(
            plan, widths=oversampled_ranks(X.shape, plan.ranks, _REFINING_EXTRA)
        )
        model = refine_or_restart(X, best, oversampled, refining_plan, allowed, progress)
    return replace(model, sketch_size=plan.sketch_shape)


def _converge_to_target(X: Tensor, target: Target, settings: Settings) -> Decomposition:
    """Choose the ranks, and converge at those."""
    stopping = settings.stopping
    model = fit_to_target(X, target, GaussianEmbedding(), settings.rng, stopping)
    ranks = full_ranks_to_none(X.shape, tuple(model.core.shape))
    if is_solved_by_svd(X, target):
        return model
    if settings.init != "auto":
        own = hooi(X, ranks, factors_from_init(X, ranks, settings.init, settings.rng), stopping)
        if own.error**2 <= target.allowed(X.squared_norm):
            return own
        stopping.log(
            "init does not reach the share, so the fit continues from the default initial guess"
        )
    # HOOI never raises the error, so the result still meets the target.
    return hooi(X, ranks, only(model.factors, *compressed_axes(ranks)), stopping, model.error)

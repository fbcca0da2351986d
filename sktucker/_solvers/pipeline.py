"""The one way to fit: find a wide projection, fit the model within it, and refine that.

The estimators differ in where they start, and in how long they refine.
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
    half_sweeps_pay,
    has_isolated_components,
    is_low,
    refine_or_restart,
    refinements,
)
from .stopping import Convergence, StoppingRule
from .whole import fit_whole, is_matrix

_CLOSE_EXCESS = 0.012  # dr="auto" may leave this fraction of the squared error, to end within 1%.
_START_EXCESS = 0.05  # A start may leave more, since the sweeps that follow remove a small excess.
_REFINING_SPARE = 8  # After a failed check, twice the usual number finds what was missed.
_DENOISING = StoppingRule(tol=1e-5, max_iter=2)  # So many sweeps remove the noise of a sketch.
_MOST_WIDE_SWEEPS = 6  # A fit that needs more is slow beyond its spare columns, and needs momentum.
_LARGE_PROJECTION = 0.3  # A projection above this fraction of the data saves too little to be made.


@dataclass(frozen=True)
class Settings:
    """An estimator's checked parameters, as far as the iterative solvers share them."""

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
    if settings.init != "auto" and not is_matrix(ranks):
        stopping.log("plan: sweep from init until the error settles")
        return hooi(X, ranks, factors_from_init(X, ranks, settings.init, settings.rng), stopping)
    if is_matrix(ranks) or is_small(X.shape):
        return _fit_whole(X, ranks, stopping)
    rounded = X if is_big(X.shape) else X.rounded_copy()
    if rounded.template.dtype == X.template.dtype:
        return _converge(rounded, ranks, settings)
    # Below this relative error, rounding would hide gains of the size of `tol`.
    floor = roundoff(rounded.template) / (2 * stopping.tol) if stopping.tol else 1.0
    model = _converge(rounded, ranks, replace(settings, stopping=replace(stopping, floor=floor)))
    del rounded
    if model.error <= floor * math.sqrt(X.squared_norm):
        return _continued(X, model, model.history[:-1], stopping)
    # One read of the data itself gives the exact core, and completes the last sweep.
    factors = recast(model.factors, X.template)
    projection = FeatureProjection(X, factors, model.error)
    exact = replace(projection.model(factors[0]), sample_cores=projection.to_array())
    exact = replace(exact, history=(exact.error,), converged=model.converged)
    return _after(model.history[:-1], exact)


def _fit_whole(X: Tensor, ranks: Ranks, stopping: StoppingRule) -> Decomposition:
    stopping.log("plan: work on the whole tensor")
    return fit_whole(X, ranks, stopping)


def _converge(X: Tensor, ranks: Ranks, settings: Settings) -> Decomposition:
    """Sweep on wide cores where that pays, and otherwise over the data."""
    plan, stopping = make_plan(X.shape, ranks, X.layout, is_rough=True), settings.stopping
    hardly_shrinks = math.prod(core_shape(X.shape, plan.widths)) > _LARGE_PROJECTION * X.size
    if hardly_shrinks or not (is_low(ranks) or is_big(X.shape) or X.layout.is_sparse):
        return _fit_whole(X, ranks, stopping)
    by_half_sweeps = not plan.by_power_step and half_sweeps_pay(X, plan)
    if (
        not by_half_sweeps
    ):  # Other sweeps are slow to remove a sketch's noise, so they start closer.
        plan = make_plan(X.shape, ranks, X.layout, is_rough=False)
        plan = replace(plan, may_round=is_big(X.shape) and not plan.by_power_step)
    stopping.log(f"plan: {plan}")
    wide = project_oversampled(X, plan, GaussianEmbedding(), settings.rng)
    best = fit_within(X, wide.form, ranks, wide.error)
    del wide
    if is_low(ranks) and not X.layout.is_sparse and has_isolated_components(best):
        return _fit_whole(X, ranks, stopping)
    if not (by_half_sweeps or plan.by_power_step):
        start, error = _denoised(X, best.model, plan)
        del best
        return hooi(X, ranks, recast(start, X.template), stopping, error)
    limit = stopping.max_iter if plan.by_power_step else min(stopping.max_iter, _MOST_WIDE_SWEEPS)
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
    factors, limits = (
        recast(model.factors, X.template),
        replace(stopping, max_iter=stopping.max_iter - len(earlier)),
    )
    return _after(earlier, hooi(X, ranks_of(factors), factors, limits))


def _after(earlier: tuple[float, ...], new: Decomposition) -> Decomposition:
    """Put earlier errors before a history. Rounding may have made them look too low."""
    return replace(new, history=(*(max(error, new.history[0]) for error in earlier), *new.history))


def _denoised(X: Tensor, model: Decomposition, plan: Plan) -> tuple[Factors, float]:
    """Refit a sketch's feature factors in one read, with the sample factor fixed.

    Return all factors, and their error.
    """
    if plan.sketch_axis is None or plan.ranks[0] is None:
        return model.factors, model.error
    reading = X.rounded(model.error**2) if plan.may_round else X
    start = recast(model.factors, reading.template)
    form = TuckerForm(reading.projected(only(start, 0), uses=2), only(start, 0))
    inner = hooi(form.core, (None, *plan.ranks[1:]), without(start, 0), _DENOISING)
    return form.lifted(inner.factors), X.error_from_norm(squared_norm(inner.core)) or math.inf


def fit_approximately(
    X: Tensor, ranks: RanksOrTarget, settings: Settings, embedding: Embedding | None = None
) -> Decomposition:
    """Aim at an error within 1% of a converged fit's, as `dr="auto"` does."""
    embedding = embedding or GaussianEmbedding()
    if isinstance(ranks, Target):
        return fit_to_target(X, ranks, embedding, settings.rng, settings.stopping)
    plan = make_plan(X.shape, ranks, X.layout, is_rough=False)
    is_quick = plan.sketch_axis is None and (is_matrix(plan.ranks) or is_small(X.shape))
    if is_quick or stays_sparse(X.shape, X.layout):
        return fit_converged(X, ranks, settings)
    return _fit_checked(X, plan, _CLOSE_EXCESS, settings, embedding)


def fit_initial_guess(X: Tensor, ranks: RanksOrTarget, settings: Settings) -> Decomposition:
    """Fit roughly and quietly, for a solver with sweeps of its own."""
    if isinstance(ranks, Target):
        return fit_approximately(X, ranks, settings.quiet)
    plan = make_plan(X.shape, ranks, X.layout, is_rough=True)
    return _fit_checked(X, plan, _START_EXCESS, settings.quiet, GaussianEmbedding())


def initial_factors(X: Tensor, ranks: Ranks, settings: Settings) -> Factors:
    """Return the factors that `init` names, for a solver with sweeps of its own."""
    if settings.init == "auto":
        return fit_initial_guess(X, ranks, settings).factors
    return factors_from_init(X, ranks, settings.init, settings.rng)


def _fit_checked(
    X: Tensor, plan: Plan, allowed: float, settings: Settings, embedding: Embedding
) -> Decomposition:
    """Refine only while more than this fraction of the squared error may be left to gain."""
    settings.stopping.log(f"plan: {plan}")
    wide = project_oversampled(X, plan, embedding, settings.rng, measures_gap=True)
    best, progress = (
        fit_within(X, wide.form, plan.ranks, wide.error),
        Convergence(X, settings.stopping),
    )
    progress.record(best.model.error)
    if progress.converged or estimated_excess(best, wide, allowed) <= allowed:
        model = replace(best.model, history=(best.model.error,))
    else:
        wider = replace(plan, widths=oversampled_ranks(X.shape, plan.ranks, _REFINING_SPARE))
        model = refine_or_restart(X, best, wide, wider, allowed, progress)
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
        stopping.log("that init misses the share, so the fit goes on from its own start")
    # HOOI never loses ground, so it still meets the target.
    return hooi(X, ranks, only(model.factors, *compressed_axes(ranks)), stopping, model.error)

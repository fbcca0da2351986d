"""The one way to fit: plan, project widely, fit the core, check, and refine."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.products import Factors, only, squared_norm, without
from .._kernels.spectral import recast
from .._model.decomposition import Decomposition
from .._tensors import Tensor
from .._tensors.ranks import Budget, Ranks, compressed_axes, truncating
from ..embeddings import Embedding, GaussianEmbedding
from .budget import fit_budget
from .hooi import Init, hooi, hooi_by_power_steps, plain_start
from .plan import Goal, Plan, Route, make_plan
from .refinement import estimated_excess, fit_within, refine
from .stopping import Progress, Stopping
from .whole import fit_whole
from .wide_projection import project_widely

_CLOSE_EXCESS = 0.012  # dr="auto" may leave this share of the squared error, to end within 1%.
_START_EXCESS = 0.05  # A start may leave more, since the sweeps that follow remove a small excess.


@dataclass(frozen=True)
class Settings:
    """An estimator's checked parameters, as far as the iterative solvers share them."""

    init: Init
    stopping: Stopping
    rng: np.random.Generator

    @property
    def quiet(self) -> Settings:
        """The same settings for an inner fit, whose sweeps are not reported."""
        return replace(self, stopping=self.stopping.quiet)


def fit(
    X: Tensor,
    ranks: Ranks | float,
    goal: Goal,
    settings: Settings,
    embedding: Embedding | None = None,
) -> Decomposition:
    """Fit at given ranks, or to a share. The result has the exact core, and its true error."""
    if isinstance(ranks, float):
        return _fit_share(X, ranks, goal, settings, embedding)
    plan, stopping = make_plan(X.shape, ranks, X.layout, goal), settings.stopping
    if plan.goal is Goal.CONVERGED and plan.route is not Route.SVD and settings.init != "auto":
        stopping.say("plan: sweep from init until the error settles")
        start = plain_start(X, plan.ranks, settings.init, settings.rng)
        return hooi(X, plan.ranks, start, stopping)
    stopping.say(f"plan: {plan}")
    if plan.route in (Route.SVD, Route.WHOLE):
        return fit_whole(X, plan.ranks, stopping)

    wide = project_widely(X, plan, embedding or GaussianEmbedding(), settings.rng)
    best, on_sample_basis = fit_within(X, wide.form, plan.ranks, wide.error), wide.on_sample_basis
    allowed = _CLOSE_EXCESS if plan.goal is Goal.CLOSE else _START_EXCESS
    # For the other goals these sweeps belong to the start, and are not reported.
    progress = Progress(X, stopping if plan.goal is Goal.CLOSE else stopping.quiet)
    progress.record(best.model.error)
    if progress.converged or estimated_excess(best, wide, allowed) <= allowed:
        model = replace(best.model, history=(best.model.error,))
    else:
        first = (plan.from_sketch or plan.order or compressed_axes(plan.ranks))[0]
        model = refine(X, best, plan.refining_widths, first, allowed, progress)
    del wide, best
    if plan.goal is not Goal.CONVERGED:
        return replace(model, sketch_size=plan.sketch_shape)

    was_refined = len(model.history) > 1
    if on_sample_basis is not None and not was_refined:
        return hooi_by_power_steps(X, plan.ranks, on_sample_basis, model.factors, stopping)
    if plan.route is Route.SKETCH and plan.ranks[0] is not None and not was_refined:
        model = _refit_feature_factors(X, model, plan, stopping)
    start, start_error = recast(model.factors, X.template), model.error
    del model, on_sample_basis
    return hooi(X, plan.ranks, start, stopping, start_error)


def _refit_feature_factors(
    X: Tensor, model: Decomposition, plan: Plan, stopping: Stopping
) -> Decomposition:
    """Rid the feature factors of the sketch's noise, in one pass, with the sample factor held."""
    reading = X.rounded(model.error**2) if plan.may_round else X
    factors = recast(model.factors, reading.template)
    small = reading.projected(only(factors, 0))
    brief = Stopping(stopping.tol, max_iter=2)
    inner = hooi(small, (None, *plan.ranks[1:]), without(factors, 0), brief)
    error = X.identity_error(squared_norm(inner.core)) or math.inf
    return Decomposition(inner.core, [factors[0], *inner.factors[1:]], error)


def _fit_share(
    X: Tensor, share: float, goal: Goal, settings: Settings, embedding: Embedding | None
) -> Decomposition:
    """Fit the smallest model that keeps this share of the squared norm."""
    plan, stopping = make_plan(X.shape, share, X.layout, goal), settings.stopping
    stopping.say(f"plan: {plan}")
    model = fit_budget(X, plan, embedding or GaussianEmbedding(), settings.rng)
    stopping.say(f"chose ranks {tuple(model.core.shape)}")
    ranks = truncating(X.shape, tuple(model.core.shape))
    if goal is not Goal.CONVERGED or plan.route is Route.SVD:
        return replace(model, history=(model.error,), sketch_size=plan.sketch_shape)
    if settings.init != "auto":
        own = hooi(X, ranks, plain_start(X, ranks, settings.init, settings.rng), stopping)
        if own.error**2 <= Budget.of_share(share, X.squared_norm).allowed:
            return own
        stopping.say("that init misses the share, so the fit goes on from its own start")
    # HOOI never loses ground, so it keeps the share.
    return hooi(X, ranks, only(model.factors, *compressed_axes(ranks)), stopping, model.error)


def start_factors(X: Tensor, ranks: Ranks, settings: Settings) -> Factors:
    """Return the factors that `init` names, for a solver with sweeps of its own."""
    if settings.init == "auto":
        return fit(X, ranks, Goal.START, settings.quiet).factors
    return plain_start(X, ranks, settings.init, settings.rng)

"""The one way to fit: plan, project widely, fit the core, check, and refine."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from .._kernels.products import Factors, only, squared_norm, without
from .._kernels.spectral import orthonormalize, recast
from .._kernels.transforms import scale_axis
from .._model.decomposition import Decomposition
from .._tensors import Tensor, TuckerForm
from .._tensors.ranks import Budget, Ranks, compressed_axes, truncating
from ..embeddings import Embedding, GaussianEmbedding
from .budget import fit_budget
from .hooi import Init, hooi, hooi_by_power_steps, plain_start
from .plan import Goal, Plan, Route, make_plan
from .stopping import Progress, Stopping
from .whole import fit_whole
from .wide_projection import project_widely, wide_sweep

_CLOSE_EXCESS = 0.012  # dr="auto" may leave this share of the squared error, to end within 1%.
_START_EXCESS = 0.05  # A start may leave more, since the sweeps that follow remove a small excess.
# The fit of a wide core need only be well within those excesses.
_INNER_STOPPING = Stopping(tol=1e-4, max_iter=15)

Gains: TypeAlias = tuple[float, float]
"""What the last two pieces of work took off the squared error, the earlier one first."""


@dataclass(frozen=True)
class Settings:
    """An estimator's checked parameters, as far as the iterative solvers share them."""

    init: Init
    stopping: Stopping
    rng: np.random.Generator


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
    model, gains = fit_within(X, wide.form, plan)
    # A rough sketch may have missed a component, and spare columns are the likeliest to lead to it.
    start = wide.form.factors if plan.goal in (Goal.START, Goal.GOOD_START) else model.factors
    on_sample_basis = wide.on_sample_basis
    del wide
    # For the other goals these sweeps belong to the start, and are not reported.
    refining = stopping if plan.goal is Goal.CLOSE else stopping.quiet
    model = check_and_refine(X, model, gains, start, plan, refining)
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


def missed_something(gains: Gains, error: float, goal: Goal) -> bool:
    """The check: tell whether more work would lower the error by more than the goal allows.

    More work should gain about as much as the last did. If the last two gains were nearly equal,
    more like them will follow, so the estimate is then up to twice as high.
    """
    earlier, last = gains
    if last <= 0:
        return False
    still_to_gain = last * max(last / max(earlier - last, last / 2), 1)
    allowed = _CLOSE_EXCESS if goal is Goal.CLOSE else _START_EXCESS
    # A share of the squared error is half as large a share of the error, which leaves a margin.
    return still_to_gain > allowed * error**2


def check_and_refine(
    X: Tensor, model: Decomposition, gains: Gains, start: Factors, plan: Plan, stopping: Stopping
) -> Decomposition:
    """Until the check passes, sweep over the data with spare columns and choose among them anew.

    The first sweep begins at `start`. Later ones begin at the model alone, since on a flat spectrum
    spare columns would outvote it.
    """
    progress = Progress(X, stopping)
    progress.record(model.error)
    while True:
        progress.converged |= not missed_something(gains, model.error, plan.goal)
        if not progress.running:
            return progress.attach(model)
        form = wide_sweep(X, plan.refining_widths, recast(start, X.template))
        new = fit_within(X, form, plan)[0]
        gain = model.error**2 - new.error**2
        # A first sweep has none before it to compare with, so the worst is assumed.
        gains = (gains[1], gain) if len(progress.errors) > 1 else (gain, gain)
        model = new if new.error < model.error else model
        start = model.factors
        progress.record(model.error)


def fit_within(X: Tensor, form: TuckerForm, plan: Plan) -> tuple[Decomposition, Gains]:
    """Return the best model within a wide projection, and the gains for the check.

    Those are what the stronger half of the spare columns gained, and what the weaker half added.
    """
    inner = fit_whole(form.core, plan.ranks, _INNER_STOPPING)
    factors = form.lifted(inner.factors)
    model = Decomposition(inner.core, factors, X.projection_error(inner.core, factors))

    def squared_error_with(share_of_spare: float) -> float:
        """Return the core's squared error if only this share of the spare columns existed."""
        # Each row of an inner factor weighs one wide column, so zeroing the row drops that column.
        cut = list(inner.factors)
        # A power step leaves the columns of the sample factor in no order.
        for axis in compressed_axes(cut, first=int(plan.route is Route.POWER_STEP)):
            if form.factors[axis] is not None:
                width, rank = cut[axis].shape
                is_used = np.arange(width) < rank + share_of_spare * (width - rank)
                cut[axis] = orthonormalize(scale_axis(cut[axis], is_used * 1.0, 0))
        return form.core.split(cut)[1] ** 2

    with_half = squared_error_with(0.5)
    last = with_half - inner.error**2
    # The earlier gain can at most double the estimate, so it is mostly not worth measuring.
    if not missed_something((last, last), model.error, plan.goal):
        return model, (last, last)
    return model, (squared_error_with(0) - with_half, last)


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
        quiet = replace(settings, stopping=settings.stopping.quiet)
        return fit(X, ranks, Goal.START, quiet).factors
    return plain_start(X, ranks, settings.init, settings.rng)

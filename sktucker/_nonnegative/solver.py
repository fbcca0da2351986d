"""Non-negative Tucker: sweep on an oversampled projection, and check the result on the data."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from .._kernels.backend import Array, cast_each_like, cast_like, concatenate, to_float64
from .._kernels.products import Factors, cancels, without
from .._kernels.spectral import orthonormalize, polar, pseudo_inverse
from .._missing.refill import arrays_of
from .._missing.solver import fit_with_holes
from .._model.decomposition import Decomposition
from .._solvers.oversampling import project_oversampled
from .._solvers.pipeline import Settings, fit_initial_guess
from .._solvers.plan import make_plan
from .._solvers.stopping import Convergence
from .._tensors import IncompleteTensor, Tensor, TuckerForm
from .._tensors.ranks import Ranks, core_shape, feasible_ranks
from .._tensors.targets import RanksOrTarget, Target
from ..embeddings import GaussianEmbedding
from .model import orthonormal_form
from .sweep import FullProblem, Iterate, ProjectedProblem, Sweeper, unit_columns

# Until a share is met, each rank grows by 1 + rank // this.
_RANKS_PER_GROWTH = 4
_LEAST_DECREASE = 1e-3  # Stop growing the ranks once the error falls by less than this fraction.
# Another round follows if the sweep on the data lowers the squared error by this fraction.
_DECREASE_FOR_ANOTHER_ROUND = 0.006
_ROTATIONS = 15  # An initial guess needs the right signs, but not full accuracy.
_FAINT = 0.1  # An entry or a slice below this fraction of the mean is mostly noise.
_WINDOW = 15  # Averaging the decrease over this many sweeps carries a fit across a plateau.


def fit_nonnegative(
    X: Tensor, ranks: RanksOrTarget, alpha: float, settings: Settings
) -> Decomposition:
    """Fit at given ranks, or grow them from those that meet a target until this fit does."""

    def fit_at(sizes: Ranks) -> Decomposition:
        if isinstance(X, IncompleteTensor):
            return _fit_observed(X, sizes, alpha, settings)
        return _fit_at(X, sizes, alpha, settings)

    if not isinstance(ranks, Target):
        return fit_at(ranks)
    if isinstance(X, IncompleteTensor):
        pilot = fit_with_holes(X, ranks, _pilot_settings(settings), center=False)
    else:
        pilot = fit_initial_guess(X, ranks, _pilot_settings(settings))
    result = fit_at(ranks.ranks_from(X.shape, pilot.core.shape))
    while result.error**2 > ranks.allowed(X.squared_norm):
        pairs = zip(result.core.shape, X.shape, strict=True)
        grown = tuple(min(rank + 1 + rank // _RANKS_PER_GROWTH, n) for rank, n in pairs)
        larger = fit_at(ranks.ranks_from(X.shape, grown))
        if larger.error > (1 - _LEAST_DECREASE) * result.error:
            break
        result = larger
    return result


def _fit_at(X: Tensor, ranks: Ranks, alpha: float, settings: Settings) -> Decomposition:
    """Run rounds of many sweeps on an oversampled projection and one sweep on the data.

    If the last sweep still lowers the loss much, the projection is updated for another round.
    """
    form, stopping = _oversampled_form(X, ranks, settings), settings.stopping
    guesses, shape = _initial_factors(form, ranks, settings), core_shape(X.shape, ranks)
    if not (norm := math.sqrt(X.squared_norm)):
        return replace(_model(X, Iterate(np.zeros(shape), guesses[0], 0.0), 0.0), history=(0.0,))
    # Along an axis left alone, the core's norm is spread over all its slices.
    slices = math.prod(n for n, rank in zip(X.shape, ranks, strict=True) if rank is None)
    alpha = min(alpha / math.sqrt(slices), 1.0)
    sweeper = Sweeper(ProjectedProblem(X, form), alpha, settings.rng)
    best = min((sweeper.with_new_core(each, shape) for each in guesses), key=lambda one: one.loss)
    negligible, history = stopping.tol * _rank_one_residual(form) / norm, list[float]()
    while True:
        # The sweep on the data counts too.
        left = replace(stopping, max_iter=stopping.max_iter - len(history) - 1)
        progress, full = AveragedConvergence(X, left, negligible), FullProblem(X)
        iterated = sweeper.run(best, progress, norm)
        new = _sweep_on_data(X, replace(sweeper, problem=full), iterated)
        has_improved = not history or new.loss < best.loss
        best = new if has_improved else best
        # Losses on the projection are estimates; they lie between the true ones.
        highest = min(history, default=math.inf)
        history += np.clip([*progress.errors, 0], best.loss * norm, highest).tolist()
        stopping.log(f"sweep on the data: relative error {best.loss:.6g}")
        has_converged = not has_improved or new.loss <= negligible or not _needs_another_round(new)
        if has_converged or len(history) == stopping.max_iter:
            converged = has_converged and progress.converged
            return replace(_model(X, best, alpha), history=tuple(history), converged=converged)
        sweeper = replace(sweeper, problem=ProjectedProblem(X, _enriched_form(X, best, full, form)))


def _fit_observed(
    X: IncompleteTensor, ranks: Ranks, alpha: float, settings: Settings
) -> Decomposition:
    """Fill the holes from an unconstrained model of these ranks, and fit the result.

    Refilling from the non-negative model would predict the holes worse, since it lacks the
    regularization that keeps noise out of a fill.
    """
    pilot = fit_with_holes(X, ranks, _pilot_settings(settings), center=False)
    model = _fit_at(X.filled_from(arrays_of(pilot))[0], ranks, alpha, settings)
    return replace(model, error=X.filled_from(arrays_of(model))[1])


def _pilot_settings(settings: Settings) -> Settings:
    """Return the settings of an unconstrained pilot fit, which gives ranks or fills holes."""
    return replace(settings, init="auto", stopping=settings.stopping.quiet)


def _oversampled_form(X: Tensor, ranks: Ranks, settings: Settings) -> TuckerForm:
    """Project at twice the ranks, since non-negative factors leave the leading subspace."""
    doubled = tuple(rank and min(2 * rank + 1, n) for rank, n in zip(ranks, X.shape, strict=True))
    plan = make_plan(X.shape, feasible_ranks(X.shape, doubled), X.layout, low_accuracy=False)
    settings.stopping.log(f"plan: {plan}")
    return project_oversampled(X, plan, GaussianEmbedding(), settings.rng).form


def _needs_another_round(new: Iterate) -> bool:
    """Compare a sweep's decrease with the squared loss, or the retained squared norm if less."""
    decrease, scale = new.earlier_loss**2 - new.loss**2, min(new.loss**2, 1 - new.loss**2)
    return decrease > _DECREASE_FOR_ANOTHER_ROUND * scale


def _enriched_form(X: Tensor, iterate: Iterate, full: FullProblem, first: TuckerForm) -> TuckerForm:
    """Project on bases that span the factors, their gradients, and `first`'s leading columns."""
    bases = list(first.factors)
    for axis, cross in full.crosses.items():
        if bases[axis] is not None:
            own = cast_like(np.hstack([iterate.factors[axis], cross]), X.template)
            bases[axis] = orthonormalize(concatenate([own, bases[axis][:, : own.shape[1] // 2]], 1))
    return TuckerForm.of(X.projected(bases), bases)


def _rank_one_residual(form: TuckerForm) -> float:
    """Return the largest rank-1 residual of any unfolding: a scale that ignores a baseline."""
    axes = range(len(form.shape))
    return math.sqrt(max(form.core.leading_vectors(axis, 1).tail for axis in axes))


def _sweep_on_data(X: Tensor, sweeper: Sweeper, old: Iterate) -> Iterate:
    """Make one sweep on the data, and give the result its true losses."""
    new = sweeper.sweep(old)
    if not cancels(new.loss**2, 1.0, X.template):
        return new
    # Cancellation makes these losses unreliable, and the sweep may be worse. Measure both directly.
    before, after = (_measured_loss(X, iterate, sweeper.alpha) for iterate in (old, new))
    return replace(new if after < before else old, loss=min(before, after), earlier_loss=before)


def _measured_loss(X: Tensor, iterate: Iterate, alpha: float) -> float:
    core, factors = _in_units_of(X, iterate)
    error = X.residual(*orthonormal_form(core, factors))
    return math.sqrt(error**2 / X.squared_norm + 2 * alpha * iterate.core.sum())


def _in_units_of(X: Tensor, iterate: Iterate) -> tuple[Array, Factors]:
    core = cast_like(iterate.core * math.sqrt(X.squared_norm), X.template)
    return core, cast_each_like(iterate.factors, core)


def _model(X: Tensor, iterate: Iterate, alpha: float) -> Decomposition:
    """Move a model to the units and the backend of the data, with its true error."""
    squared_error = iterate.loss**2 - 2 * alpha * iterate.core.sum()
    if alpha and cancels(squared_error, 1.0, X.template):
        squared_error = _measured_loss(X, iterate, 0.0) ** 2
    return Decomposition(*_in_units_of(X, iterate), math.sqrt(squared_error * X.squared_norm))


def _initial_factors(form: TuckerForm, ranks: Ranks, settings: Settings) -> list[Factors]:
    """Build the factors that `init` names, clipped at zero; "auto" offers three sets."""
    init, rng = settings.init, settings.rng

    def choices(axis: int, rank: int) -> list[np.ndarray]:
        if not isinstance(init, str) and init[axis] is not None:
            return [to_float64(init[axis])[:, :rank]]
        if init == "random":
            return [rng.random((form.shape[axis], rank))]
        vectors = to_float64(form.leading_vectors(axis, rank).vectors)
        ones = [cast_like(np.ones((length, 1)), form.template) for length in form.shape]
        sums = to_float64(form.projected(without(ones, axis)).to_array()).ravel()
        rotated = _most_positive(vectors)
        return [rotated, _from_pure_slices(vectors, sums), _shifted(rotated, vectors[:, 0])]

    per_axis = [
        rank and list(map(_clipped, choices(axis, rank))) for axis, rank in enumerate(ranks)
    ]
    count = max((len(each) for each in per_axis if each), default=1) if init == "auto" else 1
    return [[each and each[pick] for each in per_axis] for pick in range(count)]


def _most_positive(vectors: np.ndarray) -> np.ndarray:
    """Rotate orthonormal columns to be as nearly non-negative as they can."""
    rotated = vectors @ polar(vectors[_extreme_rows(vectors)].T)
    for _ in range(_ROTATIONS):
        rotated = vectors @ polar(vectors.T @ rotated.clip(0))
    return rotated


def _shifted(rotated: np.ndarray, leading: np.ndarray) -> np.ndarray:
    """Add to each column just enough of the leading singular vector to make it non-negative.

    Unlike clipping, this stays within the span of the singular vectors. On a large baseline it
    is already the best fit, while a clipped entry costs an error as large as the baseline.
    """
    leading = leading * np.sign(leading.sum())
    is_clear = leading > _FAINT * abs(leading).mean()
    shortfalls = (-rotated[is_clear] / leading[is_clear, None]).max(axis=0, initial=0)
    return rotated + np.outer(leading, shortfalls)


def _from_pure_slices(vectors: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Write each slice as a mixture of the purest ones, scaled by their `sums`.

    If each part has a slice to itself, this is the true factor. It is also the sparsest of the
    factors that fit, which the loss alone does not favour. It is sensitive to noise.
    """
    # The direction of a faint slice is mostly noise.
    is_clear = sums > _FAINT * abs(sums).mean()
    weights = np.divide(1, sums, out=np.zeros_like(sums), where=is_clear)
    return vectors @ pseudo_inverse(vectors[_extreme_rows(vectors * weights[:, None])])


def _extreme_rows(matrix: np.ndarray) -> np.ndarray:
    """Pick one row per column, each the farthest from the span of those before."""
    return scipy.linalg.qr(matrix.T, mode="r", pivoting=True)[1][: matrix.shape[1]]


def _clipped(factor: np.ndarray) -> np.ndarray:
    factor = factor.clip(0)
    factor[:, ~factor.any(axis=0)] = 1
    return unit_columns(factor / factor.max(axis=0))


class AveragedConvergence(Convergence):
    """Tests the mean decrease over many sweeps, since single ones are too uneven to extrapolate."""

    def _decrease(self, error: float) -> float:
        return (
            (self.errors[-_WINDOW] - error) / _WINDOW if len(self.errors) >= _WINDOW else math.inf
        )

    def _remaining_decrease(self, decrease: float) -> float:
        return decrease

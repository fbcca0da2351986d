"""Fit by HOOI-RE* or HOOI-RE: `algorithm_1`, and what the estimator does around it.

`fit_randomized` takes one of two routes, or runs plain HOOI if no axis is embedded.
`_sweep_over_data` runs the paper's sweeps on the data itself. It serves `resample=True` with an
`init` other than "auto" or with a `Target`, and large sparse data, whose sketch would be dense.
`_sweep_over_sketch` is the default, and usually reads the data only twice.

The default route departs from the paper in these ways:

1. The data is embedded once, along all compressed axes but one, and the sweeps run on this stored
   sketch. The remaining axis is embedded in each sweep, as in the paper. It is called *learned*:
   it keeps its length in the sketch, so its factor is also a factor of the data.
2. The stored embeddings work on short segments of their axes, so that they cost one pass.
3. The factors have extra columns. The initial guess is an HOSVD of the sketch, or of a few random
   mixtures of its slices.
4. The sweeps from that guess stop once they hardly change the learned factor.
5. A second pass projects the data on that factor. The result gives the other factors, and the model
   is the best one within their spans. Only then does RE solve its core from the sketch.
6. With many small samples, all feature axes are learned, and the second pass is a power step.

Both routes depart from it in these:

7. The iterate with the least error is kept, which may be the initial guess if its error is known.
   The tolerance is raised to allow for sketching noise.
8. A check estimates the error that the embeddings added. If it is large, RE* reads the data again,
   and RE warns.
9. No axis is embedded to fewer rows than its factor needs: see `embedded_lengths`.
10. If an embedding cancels part of a factor, RE takes the projected core.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import cast_like
from .._kernels.maps import BatchedMap, Maps
from .._kernels.products import along, only, unfold, without
from .._kernels.spectral import complete, pseudo_inverse, recast
from .._model.decomposition import Decomposition
from .._model.projection import FeatureProjection
from .._tensors import Tensor, TuckerForm, tensor_of
from .._tensors.ranks import Ranks, compressed_axes, core_shape, full_ranks_to_none
from .._tensors.targets import RanksOrTarget, Target
from .._thresholds import THIN_ROWS
from ..embeddings import GaussianEmbedding
from ..embeddings._axes import AxisEmbeddings, annihilates_a_direction, embedded_lengths
from ..embeddings._base import Embedding, draw_batched_map, draw_thin_map
from .algorithm_1 import algorithm_1
from .hooi import factors_from_init, hooi
from .oversampling import (
    OversampledProjection,
    by_power_step,
    project_on_learned,
    projection_residual,
    randomized_hosvd,
)
from .pipeline import Settings, fit_converged, fit_initial_guess
from .plan import Plan, is_small, low_accuracy_widths, stays_sparse
from .refinement import (
    OversampledFit,
    estimated_excess,
    fit_within,
    measured_excess,
    refine,
    refine_or_restart,
    squared_roundoff,
)
from .sketch_plan import SketchPlan, plan_sketch
from .stopping import Convergence, StoppingRule

# The check allows an excess (see `estimated_excess`) of this times 1 - DR, so that a higher DR
# gives a lower error. The aim is RE* within 3% of the least error at DR 0.5, and 5% at any DR.
_EXCESS_AT_DR_0 = 0.04
_LEAST_EXCESS = 0.008  # The check cannot measure less.
# The sweeps on a sketch stop once the decrease of the squared error, or the change that the learned
# factors make to the model, is at most this fraction of the squared error.
_CONVERGED_CHANGE = 0.05
# Further power steps are assumed to lower the squared error by this fraction of the change that the
# first one made. That is typical of a matrix, and a tensor's decrease is smaller.
_DECREASE_PER_CHANGE = 0.5


@dataclass(frozen=True)
class Sketching:
    """The checked parameters of the paper's method."""

    embedding: Embedding
    dr: tuple[float, ...]
    """The fraction m_j / n_j of each axis that its embedding keeps."""
    oversample: float
    """The fewest rows of RE's embeddings, per unit of rank."""
    exact_core: bool
    """True for HOOI-RE*, and False for HOOI-RE."""
    resample: bool
    """Whether each sweep draws new embeddings."""


def fit_randomized(
    X: Tensor, ranks: RanksOrTarget, sketching: Sketching, settings: Settings
) -> Decomposition:
    """Fit by HOOI-RE* or HOOI-RE.

    For a share or a size, a pilot fit chooses the ranks. It is also the initial guess, and the
    result if the randomized fit misses the target.
    """
    if isinstance(ranks, Target):
        pilot = fit_initial_guess(X, ranks, settings)
        initial = replace(settings, init=pilot.factors) if settings.init == "auto" else settings
        chosen = ranks.ranks_from(X.shape, pilot.core.shape)
        result = fit_randomized(X, chosen, sketching, initial)
        return result.with_fallback(pilot, ranks.allowed(X.squared_norm))
    ranks = full_ranks_to_none(X.shape, ranks)
    least_rows = low_accuracy_widths(X.shape, ranks) if sketching.exact_core else None
    lengths = embedded_lengths(X.shape, ranks, sketching.dr, sketching.oversample, least_rows)
    embeddings = AxisEmbeddings(sketching.embedding, X.shape, lengths)
    if not compressed_axes(lengths):  # No axis is embedded, so this is plain HOOI.
        result = fit_converged(X, ranks, settings)
    elif stays_sparse(X.shape, X.layout) or (sketching.resample and settings.init != "auto"):
        result = _sweep_over_data(X, ranks, embeddings, sketching, settings)
    else:
        X = tensor_of(X.to_array()) if X.layout.is_sparse else X
        result = _sweep_over_sketch(X, ranks, embeddings, sketching, settings)
    return replace(result, sketch_size=core_shape(X.shape, lengths))


def with_exact_sweeps(X: Tensor, model: Decomposition, stopping: StoppingRule) -> Decomposition:
    """Follow a randomized fit with plain HOOI sweeps, as `n_refine` asks."""
    ranks = full_ranks_to_none(X.shape, tuple(model.core.shape))
    if not compressed_axes(ranks):
        return model
    new = hooi(X, ranks, only(model.factors, *compressed_axes(ranks)), stopping)
    history = model.history + new.history
    return replace(new, history=history, converged=model.converged, sketch_size=model.sketch_size)


def _sweep_over_data(
    X: Tensor, ranks: Ranks, embeddings: AxisEmbeddings, sketching: Sketching, settings: Settings
) -> Decomposition:
    """Run the paper's sweeps on the data until they converge, and then check the model."""
    draws = _draws(embeddings, sketching, settings)
    if settings.init == "auto":
        initial = fit_initial_guess(X, ranks, settings)
    else:
        factors = factors_from_init(X, ranks, settings.init, settings.rng)
        initial = FeatureProjection(X, factors).best_model(ranks[0], settings.stopping.accuracy(X))
    # The initial guess has a projected core, so its error is not comparable with RE's.
    initial_error = initial.error if sketching.exact_core else math.inf
    limits = settings.stopping.on_sketch(embeddings.size_fraction)
    sweeps = _SweepMonitor(
        Convergence(X, limits, initial_error=initial_error), replace(initial, error=initial_error)
    )
    algorithm_1(X, initial, draws, sketching.exact_core, sweeps.stops_after)
    if not sketching.exact_core:
        excess = measured_excess(X, sweeps.best)
        return replace(sweeps.progress.attach(sweeps.best), estimated_excess=excess)
    best = OversampledFit.without_oversampling(sweeps.best)
    # Two half sweeps are the check, since the noise may lie in the factors of either half. They
    # count as one sweep, or complete the last one that `max_iter` allows.
    earlier = sweeps.progress.errors[: settings.stopping.max_iter - 1]
    most_passes = 1 + settings.stopping.max_iter - len(earlier)
    progress = Convergence(X, replace(settings.stopping.quiet, max_iter=most_passes))
    allowed = _allowed_excess(embeddings)
    refined = refine(X, best, Plan(X.shape, ranks, ranks, ()), allowed, progress, least_passes=2)
    history = (*earlier, *(refined.history[1:] or refined.history))
    return replace(
        refined, history=history, converged=sweeps.progress.converged and refined.converged
    )


def _sweep_over_sketch(
    X: Tensor, ranks: Ranks, embeddings: AxisEmbeddings, sketching: Sketching, settings: Settings
) -> Decomposition:
    """Embed the data, sweep over that sketch, and read the data once more for the model."""
    plan, stopping = plan_sketch(X.shape, ranks, embeddings.lengths, X.layout), settings.stopping
    # `stored` embeds the data once, and `draws` embeds the learned axes in each sweep.
    stored = _draw_stored_maps(plan, sketching, settings)
    learned = replace(embeddings, lengths=tuple(only(embeddings.lengths, *plan.learned)))
    draws = _draws(learned, sketching, settings)
    stopping.log(f"plan: {plan}")
    sketch = X.embedded(stored, may_round=sketching.exact_core and not is_small(X.shape))
    initial = _initial_model_of_sketch(X, sketch, stored, plan, settings)
    watched = plan.learned if settings.init == "auto" else ()
    sweeps = _SweepMonitor(
        Convergence(sketch, stopping.on_sketch(embeddings.size_fraction)), initial, watched
    )
    # Both variants project the sketch for their core here. RE solves its own core at the end.
    algorithm_1(sketch, initial, draws, True, sweeps.stops_after, plan.order)

    oversampled = _project_data(X, sketch, sweeps.best, plan, settings.rng)
    best = fit_within(X, oversampled.form, ranks, oversampled.error)
    progress = Convergence(X, stopping)
    # The second pass completes the last sweep, so its true error replaces the one on the sketch.
    progress.errors = [*sweeps.progress.errors[:-1], best.model.error]
    progress.converged = sweeps.progress.converged
    relative = best.model.error / (math.sqrt(X.squared_norm) or 1.0)
    stopping.log(f"those errors are on the sketch; on the data, the factors give {relative:.6g}")
    allowed = _allowed_excess(embeddings)
    model, excess = progress.attach(best.model), estimated_excess(best, oversampled, allowed)
    if plan.by_power_step:
        excess = max(excess, _excess_after_power_step(sketch, sweeps.best, model, plan))
    if not sketching.exact_core:
        maps = [A or B for A, B in zip(stored, next(draws), strict=True)]
        model = _with_sketched_core(model, sketch, maps, plan.learned)
        return replace(model, history=(*model.history[:-1], model.error), estimated_excess=excess)
    if excess <= allowed:
        return model
    del sketch
    return refine_or_restart(X, best, oversampled, plan, allowed, progress)


def _excess_after_power_step(
    sketch: Tensor, of_sketch: Decomposition, model: Decomposition, plan: SketchPlan
) -> float:
    """Estimate the excess from how far the data moved the learned factors of the sketch's model.

    The sample factor was computed from those factors, so it has any noise that the sweeps added.
    """
    old = replace(of_sketch, factors=recast(of_sketch.factors, model.core))
    change = sum(_factor_change(old, model, axis) for axis in plan.learned)
    decrease = _DECREASE_PER_CHANGE * max(change - squared_roundoff(sketch), 0.0)
    return decrease / (model.error**2 or 1.0)


def _allowed_excess(embeddings: AxisEmbeddings) -> float:
    """Return the excess that passes the check, from the geometric mean of the axes' DRs."""
    mean_dr = embeddings.size_fraction ** (1 / len(compressed_axes(embeddings.lengths)))
    return max(_EXCESS_AT_DR_0 * (1 - mean_dr), _LEAST_EXCESS)


class _SweepMonitor:
    """Keeps the best iterate of Algorithm 1, and decides when it stops."""

    def __init__(
        self, progress: Convergence, initial: Decomposition, watched: Sequence[int] = ()
    ) -> None:
        """If any axes are `watched`, a sweep that hardly changes their factors is the last."""
        self.progress, self.best, self._watched = progress, initial, watched

    def stops_after(self, model: Decomposition) -> bool:
        """Record a sweep, and return whether it was the last."""
        progress, earlier = self.progress, self.best
        self.best = model if model.error < earlier.error else earlier
        decrease = earlier.error**2 - model.error**2
        progress.record(model.error)
        if self._watched:
            # The initial error may be unknown, so the change also serves to estimate the decrease.
            decrease = min(
                decrease, sum(_factor_change(earlier, model, axis) for axis in self._watched)
            )
            progress.converged |= decrease <= _CONVERGED_CHANGE * model.error**2
        return not progress.running


def _factor_change(old: Decomposition, new: Decomposition, axis: int) -> float:
    """Return the squared norm of the new model's part outside the span of the old factor."""
    outside = new.factors[axis] - old.factors[axis] @ (old.factors[axis].T @ new.factors[axis])
    fibres = unfold(new.core, axis)
    return float(((outside.T @ outside) * (fibres @ fibres.T)).sum())


def _draws(embeddings: AxisEmbeddings, sketching: Sketching, settings: Settings) -> Iterator[Maps]:
    """Return each sweep's embeddings. The first are drawn now, so that a faulty one fails early."""
    draws = embeddings.redraw(settings.rng)
    first = next(draws)
    return itertools.chain([first], draws if sketching.resample else itertools.repeat(first))


def _draw_stored_maps(
    plan: SketchPlan, sketching: Sketching, settings: Settings
) -> list[BatchedMap | None]:
    """Draw the embeddings of the stored sketch, with `None` for an axis that keeps its length."""
    # RE's core needs enough rows in every segment, since a whole factor may lie in one of them.
    rows_per_rank = 0 if sketching.exact_core else sketching.oversample
    maps: list[BatchedMap | None] = [None] * len(plan.shape)
    for axis, (n, m) in enumerate(zip(plan.shape, plan.sketch_shape, strict=True)):
        if m < n:
            least_rows = max(THIN_ROWS, int(rows_per_rank * (plan.ranks[axis] or 0)))
            maps[axis] = draw_batched_map(sketching.embedding, n, m, settings.rng, least_rows)
    return maps


def _initial_model_of_sketch(
    X: Tensor, sketch: Tensor, stored: Maps, plan: SketchPlan, settings: Settings
) -> Decomposition:
    """Return the initial guess: a model of the sketch with extra columns.

    Its error is infinite if it is unknown.
    """
    widths = plan.sketch_widths
    if settings.init != "auto":
        given = factors_from_init(X, plan.ranks, settings.init, settings.rng)
        factors = [
            complete(
                cast_like(G if A is None else A.apply(G, 0), sketch.template)[:, :width], width
            )
            if width and G is not None
            else None
            for G, A, width in zip(given, stored, widths, strict=True)
        ]
        return FeatureProjection(sketch, factors).best_model(
            widths[0], settings.stopping.accuracy(X)
        )
    axis, mixtures = plan.order[0], sketch
    if plan.n_mixtures:
        mixing = draw_thin_map(
            GaussianEmbedding(), sketch.shape[axis], plan.n_mixtures, settings.rng
        )
        mixtures = sketch.times(along(axis, mixing, len(widths)), uses=2)
    # A sweep solves the mixed axis first, so the wrong length of its initial factor is harmless.
    form = randomized_hosvd(mixtures, widths, plan.order[::-1], settings.rng)
    core = form.core.to_array()
    error = math.inf if plan.n_mixtures else sketch.projection_error(core, form.factors)
    return Decomposition(core, form.factors, error)


def _project_data(
    X: Tensor, sketch: Tensor, model: Decomposition, plan: SketchPlan, rng: np.random.Generator
) -> OversampledProjection:
    """Make the second pass: turn a model of the sketch into an oversampled projection of X."""
    if plan.by_power_step:
        return by_power_step(X, TuckerForm(tensor_of(model.core), model.factors), model.error)
    bases = only(model.factors, *plan.learned)
    sketch_residual = projection_residual(sketch, bases)
    for axis in plan.learned:  # A tiny sketch has too few fibres for all the columns.
        bases[axis] = complete(bases[axis], plan.widths[axis] or 0)
    widths = tuple(without(plan.widths, *plan.learned))
    order = sorted(compressed_axes(widths), key=X.shape.__getitem__)
    return project_on_learned(
        X,
        bases,
        plan.ranks,
        sketch_residual,
        lambda small: randomized_hosvd(small, widths, order, rng),
    )


def _with_sketched_core(
    model: Decomposition, sketch: Tensor, maps: Maps, learned: Sequence[int]
) -> Decomposition:
    """Replace the projected core by RE's, which is solved from the fully embedded data."""
    if annihilates_a_direction(maps, model.factors):
        return model
    duals = list(model.factors)
    for axis, A in enumerate(maps):
        if A is not None:
            dual = pseudo_inverse(A.apply(duals[axis], 0)).T
            # The stored sketch has not embedded the learned axes, so their map includes A.
            duals[axis] = A.adjoint(dual) if axis in learned else dual
    return model.with_core(sketch.projected(duals).to_array())

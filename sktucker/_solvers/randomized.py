"""Fit by HOOI-RE* or HOOI-RE: `algorithm_1`, and what the estimator does around it.

With `resample=True` and an `init` other than "auto", the sweeps are the paper's, on the data
itself, and only the last four departures apply. Sparse data, which a stored sketch would fill in,
is swept in the same way.

1. The data is embedded once, along all compressed axes but one, and this sketch is stored. The
   sweeps run on it. The remaining *learned* axis is embedded in each sweep, as in the paper.
2. The stored embeddings work on short segments of their axes, so that they cost one read.
3. The start is an HOSVD of the sketch or of a few mixtures of it, with spare columns.
4. The sweeps on a sketch from that start end once they hardly move the learned factor.
5. One read projects the data on that factor. The result gives the other factors, and the model is
   the best one within them all. RE then solves its core from the sketch.
6. Many small samples keep all their feature axes in the sketch, and the read is a power step.
7. The iterate with the least error is kept, and the start counts as one if its error is known.
   The tolerance is widened by the sweeps' noise.
8. A check estimates what the embeddings cost. If that is much, RE* reads the data again.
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
from .._kernels.spectral import complete, pseudo_inverse
from .._model.decomposition import Decomposition
from .._model.projection import FeatureProjection
from .._tensors import Tensor, TuckerForm, tensor_of
from .._tensors.ranks import Ranks, compressed_axes, core_shape, full_ranks_to_none
from .._tensors.targets import RanksOrTarget, Target
from .._thresholds import THIN_ROWS
from ..embeddings import GaussianEmbedding
from ..embeddings._axes import AxisEmbeddings, embedded_lengths, hides_a_direction
from ..embeddings._base import Embedding, draw_batched_map, draw_thin_map
from .algorithm_1 import algorithm_1
from .hooi import factors_from_init, hooi
from .oversampling import (
    OversampledProjection,
    by_power_step,
    missed_by,
    project_on_learned,
    rough_hosvd,
)
from .pipeline import Settings, fit_converged, fit_initial_guess
from .plan import Plan, is_small, stays_sparse, widths_for
from .refinement import OversampledFit, estimated_excess, fit_within, refine, refine_or_restart
from .sketch_plan import SketchPlan, plan_sketch
from .stopping import Convergence, StoppingRule

# The check allows this fraction of the squared error times 1 - DR, so that a higher DR buys a lower
# error. That keeps RE* within 3% of the least error at DR 0.5, and within 5% at any DR.
_EXCESS_AT_NO_ROWS = 0.04
_LEAST_EXCESS = 0.008  # The check cannot measure less.
# A sweep that moves less of the model than this fraction of the squared error is the last.
_SETTLED_MOVE = 0.05


@dataclass(frozen=True)
class Sketching:
    """The checked parameters of the paper's method."""

    embedding: Embedding
    dr: tuple[float, ...]
    oversample: float
    exact_core: bool
    """True for HOOI-RE*, and False for HOOI-RE."""
    resample: bool


def fit_randomized(
    X: Tensor, ranks: RanksOrTarget, sketching: Sketching, settings: Settings
) -> Decomposition:
    """Fit by HOOI-RE* or HOOI-RE. For a target, start from the model that chose the ranks."""
    if isinstance(ranks, Target):
        pilot = fit_initial_guess(X, ranks, settings)
        start = replace(settings, init=pilot.factors) if settings.init == "auto" else settings
        chosen = ranks.ranks_from(X.shape, pilot.core.shape)
        result = fit_randomized(X, chosen, sketching, start)
        return result.or_else(pilot, ranks.allowed(X.squared_norm))
    ranks = full_ranks_to_none(X.shape, ranks)
    least = widths_for(X.shape, ranks) if sketching.exact_core else None
    lengths = embedded_lengths(X.shape, ranks, sketching.dr, sketching.oversample, least)
    embeddings = AxisEmbeddings(sketching.embedding, X.shape, lengths)
    if not compressed_axes(lengths):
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
    """Run the paper's sweeps until they converge."""
    draws = _draws(embeddings, sketching, settings)
    if settings.init == "auto":
        start = fit_initial_guess(X, ranks, settings)
    else:
        factors = factors_from_init(X, ranks, settings.init, settings.rng)
        start = FeatureProjection(X, factors).best_model(ranks[0], settings.stopping.accuracy(X))
    start_error = start.error if sketching.exact_core else math.inf  # RE's own core adds noise.
    limits = settings.stopping.on_sketch(embeddings.share)
    sweeps = _Sweeps(
        Convergence(X, limits, start_error=start_error), replace(start, error=start_error)
    )
    algorithm_1(X, start, draws, sketching.exact_core, sweeps.stops_after)
    if not sketching.exact_core:
        return sweeps.progress.attach(sweeps.best)
    best = OversampledFit.without_spare_columns(sweeps.best)
    # The first half sweep is the check: its gain shows how much noise the factors hold.
    left = settings.stopping.max_iter - len(sweeps.progress.errors)
    progress = Convergence(X, replace(settings.stopping.quiet, max_iter=1 + left))
    allowed = _allowed_excess(embeddings)
    refined = refine(X, best, Plan(X.shape, ranks, ranks, ()), allowed, progress)
    history = (*sweeps.progress.errors, *refined.history[1:])
    return replace(
        refined, history=history, converged=sweeps.progress.converged and refined.converged
    )


def _sweep_over_sketch(
    X: Tensor, ranks: Ranks, embeddings: AxisEmbeddings, sketching: Sketching, settings: Settings
) -> Decomposition:
    """Embed the data, sweep over that sketch, and read the data once more for the model."""
    plan, stopping = plan_sketch(X.shape, ranks, embeddings.lengths, X.layout), settings.stopping
    stored = _draw_stored_maps(plan, sketching, settings)
    learned = replace(embeddings, lengths=tuple(only(embeddings.lengths, *plan.learned)))
    draws = _draws(learned, sketching, settings)
    stopping.log(f"plan: {plan}")
    sketch = X.embedded(stored, may_round=sketching.exact_core and not is_small(X.shape))
    start = _start_on_sketch(X, sketch, stored, plan, settings)
    watched = plan.learned if settings.init == "auto" else ()
    sweeps = _Sweeps(Convergence(sketch, stopping.on_sketch(embeddings.share)), start, watched)
    algorithm_1(sketch, start, draws, True, sweeps.stops_after, plan.order)

    wide = _read(X, sketch, sweeps.best, plan, settings.rng)
    best, progress = fit_within(X, wide.form, ranks, wide.error), Convergence(X, stopping)
    # The read completes the last sweep.
    progress.errors = [*sweeps.progress.errors[:-1], best.model.error]
    progress.converged = sweeps.progress.converged
    allowed = _allowed_excess(embeddings)
    model, excess = progress.attach(best.model), estimated_excess(best, wide, allowed)
    if not sketching.exact_core:
        maps = [A or B for A, B in zip(stored, next(draws), strict=True)]
        model = _with_sketched_core(model, sketch, maps, plan.learned)
        return replace(model, history=(*model.history[:-1], model.error), estimated_excess=excess)
    if excess <= allowed:
        return model
    del sketch
    return refine_or_restart(X, best, wide, plan, allowed, progress)


def _allowed_excess(embeddings: AxisEmbeddings) -> float:
    mean_dr = embeddings.share ** (1 / len(compressed_axes(embeddings.lengths)))
    return max(_EXCESS_AT_NO_ROWS * (1 - mean_dr), _LEAST_EXCESS)


class _Sweeps:
    """Keeps the best iterate of Algorithm 1, and tells it when to stop."""

    def __init__(
        self, progress: Convergence, start: Decomposition, watched: Sequence[int] = ()
    ) -> None:
        """If any axes are `watched`, a sweep that hardly moves their factors is the last."""
        self.progress, self.best, self._watched = progress, start, watched

    def stops_after(self, model: Decomposition) -> bool:
        """Record a sweep, and tell whether it was the last."""
        progress, earlier = self.progress, self.best
        self.best = model if model.error < earlier.error else earlier
        gain = earlier.error**2 - model.error**2
        progress.record(model.error)
        if self._watched:
            # The start's error on the sketch may be unknown, but a move bounds what a sweep gained.
            gain = min(gain, sum(_moved(earlier, model, axis) for axis in self._watched))
            progress.converged |= gain <= _SETTLED_MOVE * model.error**2
        return not progress.running


def _moved(old: Decomposition, new: Decomposition, axis: int) -> float:
    """Return the squared norm of the new model's part outside an old factor."""
    outside = new.factors[axis] - old.factors[axis] @ (old.factors[axis].T @ new.factors[axis])
    fibres = unfold(new.core, axis)
    return float(((outside.T @ outside) * (fibres @ fibres.T)).sum())


def _draws(embeddings: AxisEmbeddings, sketching: Sketching, settings: Settings) -> Iterator[Maps]:
    """Draw for each sweep. The first draw is made now, to refuse a faulty embedding early."""
    draws = embeddings.redraw(settings.rng)
    first = next(draws)
    return itertools.chain([first], draws if sketching.resample else itertools.repeat(first))


def _draw_stored_maps(
    plan: SketchPlan, sketching: Sketching, settings: Settings
) -> list[BatchedMap | None]:
    # A least-squares core needs rows for the whole factor, even if that lies in one segment.
    rows_per_rank = 0 if sketching.exact_core else sketching.oversample
    maps: list[BatchedMap | None] = [None] * len(plan.shape)
    for axis, (n, m) in enumerate(zip(plan.shape, plan.sketch_shape, strict=True)):
        if m < n:
            least_rows = max(THIN_ROWS, int(rows_per_rank * (plan.ranks[axis] or 0)))
            maps[axis] = draw_batched_map(sketching.embedding, n, m, settings.rng, least_rows)
    return maps


def _start_on_sketch(
    X: Tensor, sketch: Tensor, stored: Maps, plan: SketchPlan, settings: Settings
) -> Decomposition:
    """Return a model of the sketch with spare columns. Its error may be unknown."""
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
    # The mixed axis is updated first, so its factor may have any length.
    form = rough_hosvd(mixtures, widths, plan.order[::-1], settings.rng)
    core = form.core.to_array()
    error = math.inf if plan.n_mixtures else sketch.projection_error(core, form.factors)
    return Decomposition(core, form.factors, error)


def _read(
    X: Tensor, sketch: Tensor, model: Decomposition, plan: SketchPlan, rng: np.random.Generator
) -> OversampledProjection:
    """Turn a model of the sketch into a wide projection of the data, in one read."""
    if plan.by_power_step:
        return by_power_step(X, TuckerForm(tensor_of(model.core), model.factors), model.error)
    bases = only(model.factors, *plan.learned)
    missed_in_sketch = missed_by(sketch, bases)
    for axis in plan.learned:  # A tiny sketch has too few fibres for all the columns.
        bases[axis] = complete(bases[axis], plan.widths[axis] or 0)
    widths = tuple(without(plan.widths, *plan.learned))
    order = sorted(compressed_axes(widths), key=X.shape.__getitem__)
    return project_on_learned(
        X, bases, plan.ranks, missed_in_sketch, lambda small: rough_hosvd(small, widths, order, rng)
    )


def _with_sketched_core(
    model: Decomposition, sketch: Tensor, maps: Maps, learned: Sequence[int]
) -> Decomposition:
    """Replace the projected core by RE's, which is solved from the fully embedded data."""
    if hides_a_direction(maps, model.factors):
        return model
    duals = list(model.factors)
    for axis, A in enumerate(maps):
        if A is not None:
            dual = pseudo_inverse(A.apply(duals[axis], 0)).T
            duals[axis] = A.adjoint(dual) if axis in learned else dual  # Those are still whole.
    return model.with_core(sketch.projected(duals).to_array())

"""HOOI with random embeddings, after Pietrosanu, Jiang and Kong (2024).

This is their Algorithm 1, which draws new embeddings A_j = S_j F_j D_j in every sweep. Its Mix and
Unmix steps multiply the data by F_j D_j and undo that at the end. Here F_j D_j multiplies the small
factor G_j instead, which gives the same iterates and needs no copy of the data. Comments name the
paper's other steps. `sketched_once.py` has the variant that draws only once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from .._kernels.backend import Array, as_float, like, move_axis
from .._kernels.maps import AxisMap, DenseMap, Maps
from .._kernels.products import Factors, along, cancels, only, unfold
from .._kernels.spectral import orthonormalize, polar, pseudo_inverse, thin_svd
from .._model.decomposition import Decomposition
from .._model.projection import FeatureProjection
from .._tensors import Tensor
from .._tensors.ranks import Budget, Ranks, compressed_axes, core_shape, truncating
from .._tensors.shares import chosen_ranks
from ..embeddings._axes import AxisEmbeddings, embedded_lengths, hides_a_direction
from ..embeddings._base import Embedding
from .hooi import hooi, plain_start
from .pipeline import Settings, fit
from .plan import Goal
from .sketched_once import hooi_on_one_sketch
from .stopping import Progress, Stopping

# Sweeps that keep more of the data have little noise, and repay a good start.
_QUIET_SHARE = 1 / 12


@dataclass(frozen=True)
class Sketching:
    """The checked parameters of the paper's method."""

    embedding: Embedding
    dr: tuple[float, ...]
    oversample: float
    exact_core: bool
    """True for HOOI-RE*, and False for HOOI-RE."""
    resample: bool


def fit_sketched(
    X: Tensor, ranks: Ranks | float, sketching: Sketching, settings: Settings
) -> Decomposition:
    """Fit by HOOI-RE* or HOOI-RE. For a share, start from the model that chose the ranks."""
    if isinstance(ranks, float):
        pilot = fit(X, ranks, Goal.START, replace(settings, stopping=settings.stopping.quiet))
        start = replace(settings, init=pilot.factors) if settings.init == "auto" else settings
        result = fit_sketched(X, chosen_ranks(ranks, X.shape, pilot.core.shape), sketching, start)
        return result.or_else(pilot, Budget.of_share(ranks, X.squared_norm).allowed)
    ranks, exact_core = truncating(X.shape, ranks), sketching.exact_core
    lengths = embedded_lengths(X.shape, ranks, sketching.dr, sketching.oversample, exact_core)
    sketch_size = core_shape(X.shape, lengths)
    if not compressed_axes(lengths):
        return replace(fit(X, ranks, Goal.CONVERGED, settings), sketch_size=sketch_size)
    solve = algorithm_1 if sketching.resample else hooi_on_one_sketch
    embeddings = AxisEmbeddings(sketching.embedding, X.shape, lengths)
    result = solve(X, ranks, embeddings, exact_core, settings)
    return replace(result, sketch_size=sketch_size)


def with_exact_sweeps(X: Tensor, model: Decomposition, stopping: Stopping) -> Decomposition:
    """Follow a randomized fit with plain HOOI sweeps, as `n_refine` asks."""
    ranks = truncating(X.shape, tuple(model.core.shape))
    if not compressed_axes(ranks):
        return model
    new = hooi(X, ranks, only(model.factors, *compressed_axes(ranks)), stopping)
    history = model.history + new.history
    return replace(new, history=history, converged=model.converged, sketch_size=model.sketch_size)


def algorithm_1(
    X: Tensor, ranks: Ranks, embeddings: AxisEmbeddings, exact_core: bool, settings: Settings
) -> Decomposition:
    """Sweep with new embeddings each time, and return the iterate with the least true error."""
    draws = embeddings.redraw(settings.rng)  # Initialize D_j
    maps = next(draws)  # A faulty embedding is refused here, before the data is read.
    stopping = settings.stopping.on_sketch(embeddings.share)
    # Sweeps with little noise would go on for long from a rough start. Noisy ones end at once.
    goal = Goal.GOOD_START if embeddings.share > _QUIET_SHARE else Goal.START
    model = _start(X, ranks, goal, replace(settings, stopping=stopping))
    best = model if exact_core else None  # RE must return a core from a sketch.
    progress = Progress(X, stopping, start_error=model.error if exact_core else math.inf)
    accuracy = replace(progress.accuracy, is_rough=True)
    while progress.running:
        is_first = not progress.errors
        maps = maps if is_first else next(draws)  # Form embedding
        factors, embedded = _update_factors(X, ranks, maps, model, is_first)  # Update G_j
        sketched = None if exact_core else (embedded, maps)
        model, projection = _update_core(X, factors, model.error, sketched)  # Update the core
        progress.record(model.error)
        follows_pipeline = is_first and settings.init == "auto" and exact_core
        # If such a start had next to nothing to gain, neither has its sample factor.
        refits = exact_core and not (follows_pipeline and progress.converged)
        new = projection.best_model(ranks[0], accuracy) if refits else model
        if follows_pipeline and refits:
            # From a good start, a second sweep gains about what a sample factor just has, if any.
            progress.skip_second_sweep(settings.stopping, model.error - new.error)
        best = new if best is None or new.error < best.error else best
        del projection, embedded, sketched
    assert best is not None
    return progress.attach(best)


def _start(X: Tensor, ranks: Ranks, goal: Goal, settings: Settings) -> Decomposition:
    """Return a model with the exact core, whose sample factor suits its feature factors."""
    if settings.init == "auto":
        return fit(X, ranks, goal, settings)
    factors = plain_start(X, ranks, settings.init, settings.rng)
    return FeatureProjection(X, factors).best_model(ranks[0], settings.stopping.accuracy(X))


def _update_factors(
    X: Tensor, ranks: Ranks, maps: Maps, model: Decomposition, is_first: bool
) -> tuple[Factors, Tensor]:
    """Solve for each G_j by Procrustes; also return X times every (A_j G_j)' A_j."""
    factors = list(model.factors)

    def reducer(axis: int) -> AxisMap:
        A, G = maps[axis], factors[axis]
        return DenseMap((G if A is None else A.adjoint(A.apply(G, 0))).T)

    skipped = 0 if is_first else None  # The start has just solved the sample factor from the data.
    for axis, embedded in X.times_all_but_each(reducer, ranks, skipped):  # Apply embedding
        factors[axis] = _procrustes(embedded, model.core, axis)
    return factors, embedded.times(along(axis, reducer(axis), len(ranks)))


def _update_core(
    X: Tensor, factors: Factors, earlier_error: float, sketched: tuple[Tensor, Maps] | None
) -> tuple[Decomposition, FeatureProjection]:
    """Project the data, as RE* does. Given the embedded data and its maps, solve as RE does."""
    projection = FeatureProjection(X, factors, earlier_error)
    model = projection.model(factors[0])
    if sketched is not None and not hides_a_direction(sketched[1], factors):
        model = model.with_core(_solve_core(*sketched, factors))
    return model, projection


def _procrustes(embedded: Tensor, core: Array, axis: int) -> Array:
    """Return the orthonormal G_j that brings the core closest to the embedded data."""
    left, values, right = thin_svd(embedded.cross(core, axis))
    if not cancels(float(values[-1]), float(values[0]), core):
        return left @ right
    # That product squares the singular values, so a large offset drowns the weak ones in
    # rounding. The core's singular vectors give the same span without squaring them.
    turn, strengths, rows = thin_svd(unfold(core, axis))
    directions = move_axis(rows.reshape(move_axis(core, axis, 0).shape), 0, axis)
    basis = orthonormalize(image := embedded.cross(directions, axis))
    rotation = polar(as_float((basis.T @ image) * strengths, 64))
    return basis @ like(rotation, core) @ turn.T


def _solve_core(embedded: Tensor, maps: Maps, factors: Factors) -> Array:
    """Turn X times every (A_j G_j)' A_j into the least-squares core of the embedded data."""
    pairs = zip(maps, factors, strict=True)
    inverses = [None if A is None else pseudo_inverse(A.apply(G, 0)) for A, G in pairs]
    return embedded.projected([P if P is None else P @ P.T for P in inverses]).to_array()

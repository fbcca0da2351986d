"""HOOI on sketches that are drawn once (`resample=False`): two passes over the data in all."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

from .._kernels.backend import Array, rounding
from .._kernels.maps import AxisMap, Maps, transpose_of
from .._kernels.products import Factors, only, without
from .._kernels.spectral import orthonormalize, pseudo_inverse
from .._model.decomposition import Decomposition
from .._model.projection import FeatureProjection
from .._tensors import Accuracy, Tensor
from .._tensors.ranks import Ranks, compressed_axes, lower_ranks
from ..embeddings._axes import AxisEmbeddings, hides_a_direction
from .hooi import plain_start
from .pipeline import Settings, fit, start_factors
from .plan import Goal
from .stopping import Progress, Stopping

_START_TOL = 0.01  # A start may leave this share of the squared error, since the sweeps remove it.
_BLIND = 10  # A fair sketch never shows a squared error this many times lower than the true one.


@dataclass(frozen=True)
class _Sketch:
    """The data with the feature axes in `embedded` already embedded."""

    tensor: Tensor
    embedded: frozenset[int] = frozenset()

    def weights(self, maps: Maps, bases: Factors) -> list[Array | None]:
        """Express bases of the embedded feature axes in this sketch's coordinates."""
        return [
            basis if axis_map is None or axis in self.embedded else axis_map.adjoint(basis)
            for axis, (axis_map, basis) in enumerate(zip(without(maps, 0), bases, strict=True))
        ]

    def projectors(self, factors: Factors, bases: Factors) -> Factors:
        """Return the orthonormal factors of this sketch itself."""
        return [bases[axis] if axis in self.embedded else f for axis, f in enumerate(factors)]


def hooi_on_one_sketch(
    X: Tensor, ranks: Ranks, embeddings: AxisEmbeddings, exact_core: bool, settings: Settings
) -> Decomposition:
    """Sketch, iterate on the sketches, and finish with one pass over the data."""
    maps = embeddings.draw(settings.rng)
    sketches = _make_sketches(X, maps, compressed_axes(ranks, 1))
    stopping = settings.stopping.on_sketch(embeddings.share)
    start = _start(X, sketches, ranks, replace(settings, stopping=stopping))
    factors, progress = _iterate(sketches, ranks, maps, start, stopping, settings)
    factors = _with_cancelled_parts(X, ranks, maps, start, factors, stopping)
    projection = FeatureProjection(X, factors, min(progress.errors))
    result = projection.best_model(ranks[0], stopping.accuracy(X))
    if _sketch_was_blind(X, ranks, maps, min(progress.errors), result.error):
        stopping.say("the sketch hid a part of the data, so the fit starts anew")
        result = fit(X, ranks, Goal.CLOSE, replace(settings, stopping=settings.stopping.quiet))
    elif not (exact_core or hides_a_direction(maps, result.factors)):
        result = result.with_core(_solve_core(sketches[max(sketches)], maps, result.factors))
    return progress.attach(result)


def _make_sketches(X: Tensor, maps: Maps, axes: list[int]) -> dict[int, _Sketch]:
    """Return, for each feature axis, a sketch in which that axis is whole."""
    if maps[0] is not None:
        # One sketch serves all: the other embeddings fold into the small factors.
        return dict.fromkeys(axes, _Sketch(X.times(only(maps, 0))))
    wanted = {axis: frozenset(compressed_axes(maps)) - {axis} for axis in axes}
    distinct = [embedded for embedded in dict.fromkeys(wanted.values()) if embedded]
    made = dict(zip(distinct, X.times_each([only(maps, *d) for d in distinct]), strict=True))
    return {axis: _Sketch(made.get(kept, X), kept) for axis, kept in wanted.items()}


def _start(X: Tensor, sketches: dict[int, _Sketch], ranks: Ranks, settings: Settings) -> Factors:
    """Return the feature factors to begin with. "auto" takes them from the sketches."""
    if settings.init != "auto":
        return without(plain_start(X, ranks, settings.init, settings.rng), 0)
    if ranks[0] is not None and (tensor := sketches[min(sketches)].tensor).shape[0] < X.shape[0]:
        # One sketch has all the feature axes whole, so it can stand for the data.
        within = (min(ranks[0], tensor.shape[0]), *ranks[1:])
        if lower_ranks(tensor.shape, within) == within:
            return without(start_factors(tensor, within, settings), 0)
    factors: list[Array | None] = [None] * len(ranks)
    rough = Accuracy(_START_TOL, is_rough=True)
    for axis, sketch in sketches.items():
        factors[axis] = sketch.tensor.leading_vectors(axis, ranks[axis] or 0, None, rough).vectors
    return factors


def _embedded_basis(A: AxisMap | None, G: Array | None) -> Array | None:
    return G if A is None or G is None else orthonormalize(A.apply(G, 0))


def _iterate(
    sketches: dict[int, _Sketch],
    ranks: Ranks,
    maps: Maps,
    start: Factors,
    stopping: Stopping,
    settings: Settings,
) -> tuple[Factors, Progress]:
    """Run HOOI in the embedded space, judging each sweep on the last sketch."""
    first, last = sketches[min(sketches)], sketches[max(sketches)]
    factors, accuracy = list(start), stopping.accuracy(last.tensor)
    bases = [_embedded_basis(*pair) for pair in zip(maps, factors, strict=True)]
    samples: list[Array | None] = [None] * len(ranks)
    progress, best, lowest = Progress(last.tensor, stopping), start, math.inf

    def judge(reduced: Tensor) -> float:
        projectors = last.projectors(factors, bases)
        core = reduced.projected(projectors).to_array()
        return last.tensor.projection_error(core, [samples[0], *projectors[1:]])

    while progress.running:
        if ranks[0] is not None and ranks[0] < first.tensor.shape[0]:
            partial = first.tensor.projected(first.projectors(factors, bases))
            samples[0] = partial.leading_vectors(0, ranks[0], samples[0], accuracy).vectors
            del partial
        reduced = functools.cache(lambda sketch: sketch.tensor.projected(samples))
        if not progress.errors:
            lowest = progress.start_error = judge(reduced(last))
        for axis, sketch in sketches.items():
            others = [transpose_of(each) for each in without(sketch.weights(maps, bases), axis)]
            partial, rank = reduced(sketch).times(others, uses=1), ranks[axis] or 0
            factors[axis] = partial.leading_vectors(axis, rank, factors[axis], accuracy).vectors
            bases[axis] = _embedded_basis(maps[axis], factors[axis])
        progress.record(judge(reduced(last)))
        if len(progress.errors) == 1 and settings.init == "auto":
            progress.skip_second_sweep(settings.stopping)
        if progress.errors[-1] < lowest:
            best, lowest = list(factors), progress.errors[-1]
    return best, progress


def _with_cancelled_parts(
    X: Tensor, ranks: Ranks, maps: Maps, start: Factors, factors: Factors, stopping: Stopping
) -> Factors:
    """Find factors again from the data, if an embedding kept a component from them.

    Two equal slices can cancel in a CountSketch. Their own axis is whole in its sketch, so its
    factor has that component and shows the loss. The other factors never saw it.
    """
    axes, factors = compressed_axes(ranks, 1), list(factors)
    for axis in axes:
        # A sweep can drop that component again, since the other factors do not lead to it.
        if hides_a_direction(only(maps, axis), start):
            factors[axis] = start[axis]
    cancelling = [axis for axis in axes if hides_a_direction(only(maps, axis), factors)]
    for axis in sorted(axes, key=cancelling.__contains__):
        if set(cancelling) - {axis}:
            partial, rank = X.projected(without(factors, axis), uses=1), ranks[axis] or 0
            found = partial.leading_vectors(axis, rank, factors[axis], stopping.accuracy(X))
            factors[axis] = found.vectors
    return factors


def _sketch_was_blind(X: Tensor, ranks: Ranks, maps: Maps, seen: float, error: float) -> bool:
    """Tell whether the true error is far above the one seen in a sketch with rows to spare."""
    pairs = zip(maps, ranks, strict=True)
    has_spare_rows = all(A is None or A.shape[0] > (rank or 0) for A, rank in pairs)
    unseen = error**2 - rounding(X.template) * X.squared_norm
    return has_spare_rows and unseen > _BLIND * seen**2


def _solve_core(sketch: _Sketch, maps: Maps, factors: Factors) -> Array:
    """Solve RE's least-squares core from the fully embedded data."""
    pairs = zip(maps, factors, strict=True)
    duals = [G if A is None else pseudo_inverse(A.apply(G, 0)).T for A, G in pairs]
    return sketch.tensor.projected(sketch.weights(maps, duals)).to_array()

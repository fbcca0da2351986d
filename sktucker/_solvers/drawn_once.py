"""HOOI on sketches that are drawn once: two passes over the data in all."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import Array
from .._kernels.maps import AxisMap, DenseMap, Maps, apply_maps
from .._kernels.products import Factors, squared_norm, without
from .._kernels.spectral import orthonormalize, pseudo_inverse
from .._sources import Gather, Source
from .bases import axis_spectrum, rough
from .progress import History, Stopping, stage
from .ranks import Ranks, compressed_axes
from .residuals import identity_error, project_features, project_source, settle, true_error
from .result import Decomposition
from .sketch_plan import SketchPlan, hides_a_direction
from .start import Init, make_start, sketched_start

_START_ROWS = 48  # generous, since a good start often saves all but one sweep


@dataclass(frozen=True)
class _Sketch:
    """The data with the feature axes in `embedded` already embedded."""

    source: Source
    embedded: frozenset[int] = frozenset()

    def weights(self, maps: Maps, bases: Factors) -> list[Array | None]:
        """Express bases of the embedded axes in this sketch's coordinates."""
        return [
            basis
            if axis_map is None or basis is None or axis in self.embedded
            else axis_map.adjoint(basis)
            for axis, (axis_map, basis) in enumerate(zip(maps, bases, strict=True))
        ]

    def projectors(self, factors: Factors, bases: Factors) -> Factors:
        """Return the orthonormal factors of this sketch itself."""
        return [bases[axis] if axis in self.embedded else f for axis, f in enumerate(factors)]


def hooi_drawn_once(
    source: Source,
    ranks: Ranks,
    plan: SketchPlan,
    init: Init,
    stopping: Stopping,
    rng: np.random.Generator,
) -> Decomposition:
    """Sketch, iterate on the sketches, and finish with one pass over the data."""
    axes = compressed_axes(ranks, 1)
    with stage("embedding"):
        maps = plan.draw(source.shape, rng)
        sketches = _make_sketches(source, maps, axes)
    with stage("start"):
        factors = _start(source, sketches, ranks, init, rng)
    last = sketches[axes[-1]]
    with stage("factors"):
        factors, history = _iterate(sketches, ranks, maps, factors, stopping)
    with stage("finish"):
        projected, lost = project_features(source, factors)
        result = settle(projected, lost, ranks, factors, stopping.accuracy(source))
    if not (plan.exact_core or hides_a_direction(maps, result.factors)):
        with stage("core"):
            core = _solve_core(last, maps, result.factors)
            error = math.hypot(result.error, math.sqrt(squared_norm(core - result.core)))
            result = replace(result, core=core, error=error)
    return replace(result, history=tuple(history.errors), converged=history.converged)


def _make_sketches(source: Source, maps: Maps, axes: list[int]) -> dict[int, _Sketch]:
    """Return, for each feature axis, a sketch in which that axis is whole."""
    if maps[0] is not None:
        # One sketch serves all: the other embeddings fold into the small factors.
        return dict.fromkeys(axes, _Sketch(source.sketch(maps[0])))
    wanted = {axis: frozenset(compressed_axes(maps)) - {axis} for axis in axes}
    distinct = [embedded for embedded in dict.fromkeys(wanted.values()) if embedded]
    stages = [[m if axis in kept else None for axis, m in enumerate(maps)] for kept in distinct]
    made = source.scan(
        lambda piece, _: [apply_maps(piece, some) for some in stages],
        *[Gather.STORE] * len(distinct),
    )
    sources = dict(zip(distinct, made, strict=True))
    return {axis: _Sketch(sources.get(kept, source), kept) for axis, kept in wanted.items()}


def _start(
    source: Source, sketches: dict[int, _Sketch], ranks: Ranks, init: Init, rng: np.random.Generator
) -> Factors:
    if not (isinstance(init, str) and init == "auto"):
        return without(make_start(source, ranks, init, rng).factors, 0)
    if not any(sketch.embedded for sketch in sketches.values()):
        shared = next(iter(sketches.values())).source
        return sketched_start(shared, ranks, rng, rows=_START_ROWS).factors
    factors: list[Array | None] = [None] * len(ranks)
    for axis, sketch in sketches.items():
        factors[axis] = axis_spectrum(
            sketch.source, axis, ranks[axis] or 0, accuracy=rough(sketch.source)
        ).vectors
    return factors


def _embedded_basis(axis_map: AxisMap | None, factor: Array | None) -> Array | None:
    if axis_map is None or factor is None:
        return factor
    return orthonormalize(axis_map.apply(factor, 0))


def _iterate(
    sketches: dict[int, _Sketch], ranks: Ranks, maps: Maps, start: Factors, stopping: Stopping
) -> tuple[Factors, History]:
    """Run HOOI in the embedded space, judging each sweep on the last sketch."""
    in_order = list(sketches.values())
    first, last = in_order[0], in_order[-1]
    factors, accuracy = list(start), stopping.accuracy(last.source)
    bases = [_embedded_basis(*pair) for pair in zip(maps, factors, strict=True)]
    history, sample_basis = History(last.source, stopping), None
    best, lowest = start, math.inf

    def judge(reduced: Source) -> float:
        projectors = last.projectors(factors, bases)
        error = identity_error(
            last.source, squared_norm(core := project_source(reduced, projectors))
        )
        return (
            true_error(last.source, core, [sample_basis, *projectors[1:]])
            if error is None
            else error
        )

    while history.running:
        if ranks[0] is not None and ranks[0] < first.source.shape[0]:
            projectors = first.projectors(factors, bases)
            sample_basis = axis_spectrum(
                first.source, 0, ranks[0], projectors, previous=sample_basis, accuracy=accuracy
            ).vectors
        reduce = functools.cache(functools.partial(_project_samples, basis=sample_basis))
        if not history.errors:
            lowest = history.start_error = judge(reduce(last.source))
        for axis, sketch in sketches.items():
            weights, previous = sketch.weights(maps, bases), factors[axis]
            factors[axis] = axis_spectrum(
                reduce(sketch.source),
                axis,
                previous.shape[1],
                weights,
                previous=previous,
                accuracy=accuracy,
            ).vectors
            bases[axis] = _embedded_basis(maps[axis], factors[axis])
        history.add(judge(reduce(last.source)))
        if history.errors[-1] < lowest:
            best, lowest = list(factors), history.errors[-1]
    return best, history


def _project_samples(source: Source, basis: Array | None) -> Source:
    return source if basis is None else source.sketch(DenseMap(basis.T))


def _solve_core(sketch: _Sketch, maps: Maps, factors: Factors) -> Array:
    """Solve RE's least-squares core from the fully embedded data."""
    duals = [
        factor if axis_map is None else pseudo_inverse(axis_map.apply(factor, 0)).T
        for axis_map, factor in zip(maps, factors, strict=True)
    ]
    return project_source(sketch.source, sketch.weights(without(maps, 0), duals))

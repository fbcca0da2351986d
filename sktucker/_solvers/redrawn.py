"""Algorithm 1 of the paper: HOOI with new embeddings in every sweep."""

from __future__ import annotations

import functools
import math
import operator
from dataclasses import replace

import numpy as np

from .._kernels.backend import Array, like
from .._kernels.maps import AxisMap, DenseMap, Maps, apply_maps
from .._kernels.products import (
    Factors,
    flatten_samples,
    mode_product,
    project,
    squared_norm,
    unfold,
    without,
)
from .._kernels.spectral import polar, pseudo_inverse
from .._sources import Gather, Source
from .bases import axis_spectrum, rough
from .mixing import Embedder
from .progress import History, Stopping, stage
from .ranks import Ranks, compressed_axes
from .residuals import project_features, project_source, projection_error, settle, true_error
from .result import Decomposition
from .sketch_plan import SketchPlan, hides_a_direction
from .start import Init, make_start


def hooi_redrawn(
    source: Source,
    ranks: Ranks,
    plan: SketchPlan,
    init: Init,
    stopping: Stopping,
    rng: np.random.Generator,
) -> Decomposition:
    """Mix, iterate on fresh sketches, unmix the best iterate and measure it."""
    with stage("embedding"):
        embedder = Embedder(source.shape, ranks, plan, rng)
        maps = embedder.draw()
    with stage("start"):
        start = make_start(source, ranks, init, rng)
    with stage("mixing"):
        mixed = embedder.mix(source, start.dropped_share)
        factors = embedder.mix_factors(start.factors, mixed.template)
    with stage("start"):
        factors, core = _complete_start(mixed, ranks, factors)
    # RE owes a core from the sketch, so only RE* may fall back on its start.
    best_factors, lowest = (
        factors,
        projection_error(mixed, core, factors) if plan.exact_core else math.inf,
    )
    history = History(source, stopping)
    while history.running:
        if history.errors:
            with stage("embedding"):
                maps = embedder.draw()
        # The start has just solved the sample factor exactly.
        factors, sketched_core = _sweep(mixed, ranks, maps, factors, core, bool(history.errors))
        with stage("core"):
            core = project_source(mixed, factors)
            error = projection_error(mixed, core, factors)
            if not (plan.exact_core or hides_a_direction(maps, factors)):
                error = math.hypot(error, math.sqrt(squared_norm(sketched_core - core)))
                core = sketched_core
        if error < lowest:
            best_core, best_factors, lowest = core, factors, error
        history.add(error)
    del mixed
    with stage("finish"):
        factors = embedder.unmix_factors(best_factors, source.template)
        if plan.exact_core:
            result = settle(
                *project_features(source, factors), ranks, factors, stopping.accuracy(source)
            )
        else:
            core = like(best_core, source.template)
            result = Decomposition(core, factors, true_error(source, core, factors))
    return replace(result, history=tuple(history.errors), converged=history.converged)


def _sweep(
    source: Source, ranks: Ranks, maps: Maps, factors: Factors, core: Array, update_samples: bool
) -> tuple[Factors, Array]:
    """Update each factor by Procrustes; also return the core solved from the sketch."""
    factors = list(factors)
    with stage("embedding"):
        reducers: list[AxisMap | None] = [None] * len(ranks)
        for axis in compressed_axes(ranks, 1):
            reducers[axis] = _reducer(maps[axis], factors[axis])
    if update_samples and ranks[0] is not None:
        with stage("embedding"):
            projected = source.derive(functools.partial(apply_maps, maps=reducers))
        with stage("factors"):
            factors[0] = _procrustes_samples(projected, core)
    if ranks[0] is not None:
        with stage("embedding"):
            source = source.sketch(_reducer(maps[0], factors[0]))
    with stage("factors"):
        for axis in compressed_axes(ranks, 1):
            factors[axis] = _procrustes(source, without(reducers, axis), core, axis)
            reducers[axis] = _reducer(maps[axis], factors[axis])
    with stage("core"):
        reduced = source.reduce(functools.partial(apply_maps, maps=reducers), Gather.STACK)
        return factors, _solve_core(reduced, maps, factors)


def _reducer(axis_map: AxisMap | None, factor: Array) -> AxisMap:
    """Return (A G)' A, or G' for an axis that is not embedded."""
    if axis_map is None:
        return DenseMap(factor.T)
    return axis_map.then_project(axis_map.apply(factor, 0))


def _solve_core(reduced: Array, maps: Maps, factors: Factors) -> Array:
    """Turn the data times each (A G)' A into the least-squares core."""
    for axis, (axis_map, factor) in enumerate(zip(maps, factors, strict=True)):
        if axis_map is not None and factor is not None:
            inverse = pseudo_inverse(axis_map.apply(factor, 0))
            reduced = mode_product(reduced, inverse @ inverse.T, axis)
    return reduced


def _complete_start(source: Source, ranks: Ranks, factors: Factors) -> tuple[Factors, Array]:
    """Supply the sample factor and the core, which a start leaves open."""
    projected = source.derive(functools.partial(project, factors=without(factors, 0)))
    basis = None
    if ranks[0] is not None:
        basis = axis_spectrum(
            projected, 0, ranks[0], previous=factors[0], accuracy=rough(source)
        ).vectors
    return [basis, *factors[1:]], project_source(projected, [basis])


def _procrustes_samples(projected: Source, core: Array) -> Array:
    rows = flatten_samples(core)
    return polar(projected.reduce(lambda piece: flatten_samples(piece) @ rows.T, Gather.STACK))


def _procrustes(source: Source, reducers: Maps, core: Array, axis: int) -> Array:
    def cross(piece: Array, rows: slice) -> tuple[Array]:
        return (unfold(apply_maps(piece, reducers), axis) @ unfold(core[rows], axis).T,)

    return polar(source.scan(cross, operator.add)[0])

"""Algorithm 1 of the paper: HOOI with new embeddings in every sweep."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._kernels.backend import Array, as_float, like
from .._kernels.maps import AxisMap, DenseMap, MixedSubsetMap, Mixer, apply_maps
from .._kernels.products import (
    Factors,
    flatten_samples,
    mode_product,
    squared_norm,
    unfold,
    without,
)
from .._kernels.spectral import orthonormalize, polar, pseudo_inverse
from .._kernels.transforms import dct, scale_axis
from .._sources import Gather, Source, computed_source
from ..embeddings._srht import draw_mixer, draw_subset, is_mixable
from .bases import axis_spectrum
from .progress import History, Stopping, stage
from .ranks import Ranks, compressed_axes
from .residuals import (
    project_features,
    project_source,
    projection_error,
    settle,
    true_error,
)
from .result import Decomposition
from .sketch_plan import SketchPlan
from .start import Init, make_start

Maps = Sequence["AxisMap | None"]

_COARSE_SHARE = 1e-4  # above this squared relative error, float32 rounding is unseen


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
        embedder = _Embedder(source.shape, ranks, plan, rng)
        maps = embedder.draw()
    with stage("start"):
        start = make_start(source, ranks, init, rng)
    with stage("mixing"):
        mixed = embedder.mix(source, coarse=start.dropped_share > _COARSE_SHARE)
        factors = embedder.mix_factors(start.factors, mixed.template)
    history, core = History(source, stopping), None
    while history.running:
        if history.errors:
            with stage("embedding"):
                maps = embedder.draw()
        factors, sketched_core = _sweep(mixed, ranks, maps, factors, core)
        with stage("core"):
            core = project_source(mixed, factors)
            error = projection_error(mixed, core, factors)
            if not plan.exact_core:
                error = math.hypot(error, math.sqrt(squared_norm(sketched_core - core)))
                core = sketched_core
        if history.improves(error):
            best_core, best_factors = core, factors
        history.add(error)
    del mixed
    with stage("finish"):
        factors = embedder.unmix_factors(best_factors, source.template)
        if plan.exact_core:
            result = settle(
                *project_features(source, factors), ranks, factors, stopping.inner_tol
            )
        else:
            core = like(best_core, source.template)
            result = Decomposition(core, factors, true_error(source, core, factors))
    return replace(result, history=tuple(history.errors), converged=history.converged)


def _sweep(
    source: Source, ranks: Ranks, maps: Maps, factors: Factors, core: Array | None
) -> tuple[Factors, Array]:
    """Update each factor by Procrustes; also return the core solved from the sketch."""
    factors = list(factors)
    with stage("embedding"):
        reducers = [_reducer(*pair) for pair in zip(maps, factors, strict=True)]
    if ranks[0] is not None or core is None:
        with stage("embedding"):
            projected = source.derive(
                functools.partial(apply_maps, maps=without(reducers, 0))
            )
        with stage("factors"):
            if core is None:
                factors[0], core = _first_core(projected, ranks[0], maps, factors)
            else:
                factors[0] = _procrustes_samples(projected, core)
    if ranks[0] is not None:
        with stage("embedding"):
            reducers[0] = _reducer(maps[0], factors[0])
            source = source.sketch(reducers[0])
    with stage("factors"):
        for axis in compressed_axes(ranks, 1):
            factors[axis] = _procrustes(source, without(reducers, 0, axis), core, axis)
            reducers[axis] = _reducer(maps[axis], factors[axis])
    with stage("core"):
        reduced = source.reduce(
            functools.partial(apply_maps, maps=without(reducers, 0)), Gather.STACK
        )
        return factors, _solve_core(reduced, maps, factors)


def _reducer(axis_map: AxisMap | None, factor: Array | None) -> AxisMap | None:
    """Return (A G)' A, or G' for an axis that is not embedded."""
    if factor is None:
        return None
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


def _first_core(
    projected: Source, rank: int | None, maps: Maps, factors: Factors
) -> tuple[Array | None, Array]:
    """Supply the sample factor and the core, which a start leaves open."""
    sample_only: list[Array | None] = [None] * len(factors)
    if rank is not None:
        sample_only[0] = axis_spectrum(
            projected, 0, rank, previous=factors[0], tol=1e-2
        ).vectors
    return sample_only[0], project_source(projected, sample_only)


def _procrustes_samples(projected: Source, core: Array) -> Array:
    rows = flatten_samples(core)
    return polar(
        projected.reduce(lambda piece: flatten_samples(piece) @ rows.T, Gather.STACK)
    )


def _procrustes(source: Source, reducers: Maps, core: Array, axis: int) -> Array:
    def cross(piece: Array, rows: slice) -> tuple[Array]:
        return (unfold(apply_maps(piece, reducers), axis) @ unfold(core[rows], axis).T,)

    return polar(source.scan(cross, operator.add)[0])


class _Embedder:
    """Draws each sweep's maps, and mixes the data where that makes them cheap.

    A pass meets the sample axis or the first compressed axis at full size, so only
    those two are mixed. The other axes' F D is folded into their small factors,
    which gives the same iterates.
    """

    def __init__(
        self,
        shape: Sequence[int],
        ranks: Ranks,
        plan: SketchPlan,
        rng: np.random.Generator,
    ) -> None:
        self._shape, self._plan, self._rng = shape, plan, rng
        embedded = compressed_axes(plan.sizes) if is_mixable(plan.embedding) else []
        self._mixers = {axis: draw_mixer(shape[axis], rng) for axis in embedded}
        leading = (0, compressed_axes(ranks, 1)[0])
        self._mixed: dict[int, Mixer] = {
            a: m for a, m in self._mixers.items() if a in leading
        }

    def draw(self) -> Maps:
        if not self._mixers:
            return self._plan.draw(self._shape, self._rng)
        maps: list[AxisMap | None] = [None] * len(self._shape)
        for axis, mixer in self._mixers.items():
            subset = draw_subset(
                self._shape[axis], self._plan.sizes[axis] or 0, self._rng
            )
            maps[axis] = (
                subset if axis in self._mixed else MixedSubsetMap(mixer, subset)
            )
        return maps

    def mix(self, source: Source, coarse: bool) -> Source:
        mixers = self._mixed
        if not mixers:
            return source
        narrow = coarse and 1e-10 < source.squared_norm < 1e18

        def mix_piece(piece: Array, rows: slice) -> tuple[Array]:
            piece = as_float(piece, 32) if narrow else piece
            if 0 in mixers:
                piece = scale_axis(piece, mixers[0].signs[rows], 0)
            for axis in mixers.keys() - {0}:
                piece = mixers[axis].mix(piece, axis)
            return (piece,)

        (mixed,) = source.scan(mix_piece, Gather.STACK)
        return computed_source(dct(mixed, 0) if 0 in mixers else mixed)

    def mix_factors(self, factors: Factors, template: Array) -> Factors:
        mixed = [
            None if factor is None else like(factor, template) for factor in factors
        ]
        for axis, mixer in self._mixed.items():
            if mixed[axis] is not None:
                mixed[axis] = mixer.mix(mixed[axis], 0)
        return mixed

    def unmix_factors(self, factors: Factors, template: Array) -> Factors:
        # Factors from a float32 sketch are orthonormal to float32 only.
        plain = [f if f is None else orthonormalize(like(f, template)) for f in factors]
        for axis, mixer in self._mixed.items():
            plain[axis] = mixer.unmix(plain[axis])
        return plain

"""The mix, draw and unmix steps of Algorithm 1."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._kernels.backend import Array, as_float, like
from .._kernels.maps import AxisMap, Maps, MixedSubsetMap
from .._kernels.products import Factors
from .._kernels.spectral import orthonormalize
from .._sources import Source
from ..embeddings._srht import draw_mixer, draw_subset, is_mixable
from .ranks import Ranks, compressed_axes
from .sketch_plan import SketchPlan

_COARSE_SHARE = 1e-4  # above this squared relative error, float32 rounding is unseen
_SMALLEST_NARROWED = 2**21  # entries; below this float32 saves next to nothing


class Embedder:
    """Draws each sweep's maps, and mixes the data where that makes them cheap.

    Only the first compressed feature axis is mixed in the data, in the pass that
    copies it. Every other axis has its F D folded into its small factor, which gives
    the same iterates and costs far less than transforming the data.
    """

    def __init__(
        self, shape: Sequence[int], ranks: Ranks, plan: SketchPlan, rng: np.random.Generator
    ) -> None:
        self._shape, self._plan, self._rng = shape, plan, rng
        embedded = compressed_axes(plan.sizes) if is_mixable(plan.embedding) else []
        self._mixers = {axis: draw_mixer(shape[axis], rng) for axis in embedded}
        self._axis = compressed_axes(ranks, 1)[0]
        self._mixer = self._mixers.get(self._axis)

    def draw(self) -> Maps:
        if not self._mixers:
            return self._plan.draw(self._shape, self._rng)
        maps: list[AxisMap | None] = [None] * len(self._shape)
        for axis, mixer in self._mixers.items():
            subset = draw_subset(self._shape[axis], self._plan.sizes[axis] or 0, self._rng)
            maps[axis] = subset if axis == self._axis else MixedSubsetMap(mixer, subset)
        return maps

    def mix(self, source: Source, dropped_share: float) -> Source:
        """Return the mixed copy, in float32 if the fit will be far coarser than that."""
        mixer, axis = self._mixer, self._axis
        if mixer is None:
            return source
        in_range = 1e-10 < source.squared_norm < 1e18
        if dropped_share > _COARSE_SHARE and in_range and source.size > _SMALLEST_NARROWED:
            return source.derive(lambda piece: mixer.mix(as_float(piece, 32), axis))
        return source.derive(lambda piece: mixer.mix(piece, axis))

    def mix_factors(self, factors: Factors, template: Array) -> Factors:
        mixed = [None if factor is None else like(factor, template) for factor in factors]
        if self._mixer is not None:
            mixed[self._axis] = self._mixer.mix(mixed[self._axis], 0)
        return mixed

    def unmix_factors(self, factors: Factors, template: Array) -> Factors:
        # Factors from a float32 sketch are orthonormal to float32 only.
        plain = [f if f is None else orthonormalize(like(f, template)) for f in factors]
        if self._mixer is not None:
            plain[self._axis] = self._mixer.unmix(plain[self._axis])
        return plain

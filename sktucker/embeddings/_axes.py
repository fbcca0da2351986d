"""The embeddings of all axes of a tensor: how far each goes, and drawing them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.maps import AxisMap, Maps
from .._kernels.products import Factors
from .._kernels.spectral import thin_svd
from .._kernels.transforms import random_signs
from .._tensors.ranks import Ranks, compressed_axes, core_shape
from ._base import Embedding, draw_map
from ._srht import draw_rows, is_mixable

_FEWEST_ROWS = 8  # Fewer rows distort an axis so much that a sweep can ruin a good start.
_CANCELLED = 1e-3  # An embedding keeps lengths near 1, so it has cancelled what it shrinks to this.


@dataclass(frozen=True)
class AxisEmbeddings:
    """One family of embeddings, and the length to which it takes each axis."""

    embedding: Embedding
    shape: Sequence[int]
    lengths: Ranks
    """m_j for each embedded axis, `None` for the others."""

    @property
    def share(self) -> float:
        """The size of the fully embedded tensor, as a share of the data."""
        return math.prod(core_shape(self.shape, self.lengths)) / math.prod(self.shape)

    def draw(self, rng: np.random.Generator) -> list[AxisMap | None]:
        """Draw one map per embedded axis."""
        pairs = zip(self.shape, self.lengths, strict=True)
        return [draw_map(self.embedding, n, m, rng) if m else None for n, m in pairs]

    def redraw(self, rng: np.random.Generator) -> Iterator[Maps]:
        """Draw for each sweep; SRHT keeps its F D and redraws S alone."""
        while not is_mixable(self.embedding):
            yield self.draw(rng)
        signs = {a: random_signs(self.shape[a], rng) for a in compressed_axes(self.lengths)}
        while True:
            yield [draw_rows(signs[a], m, rng) if m else None for a, m in enumerate(self.lengths)]


def hides_a_direction(maps: Maps, factors: Factors) -> bool:
    """Tell whether an embedding with enough rows all but cancels part of a factor.

    Hash collisions do this to sparse factors, and RE's core is then undetermined.
    """
    return any(
        float(thin_svd(axis_map.apply(factor, 0))[1][-1]) < _CANCELLED
        for axis_map, factor in zip(maps, factors, strict=True)
        if axis_map is not None and axis_map.shape[0] >= factor.shape[1]
    )


def rows_kept(length: int, share: float) -> int:
    """Return the m that a `dr` asks of an axis."""
    return max(round(share * length), 1)


def embedded_lengths(
    shape: Sequence[int], ranks: Ranks, dr: Sequence[float], oversample: float, widths: Ranks | None
) -> Ranks:
    """Return m_j per axis, or `None` where the axis is not embedded.

    RE* keeps at least the `widths` of its factors. RE has none, and keeps `oversample` rows a rank.
    """
    if len(compressed_axes(ranks)) <= 1:
        return (None,) * len(shape)  # a factor's update embeds only the other axes

    def sizes(rows_per_rank: float) -> tuple[int, ...]:
        least = [rank and math.ceil(rows_per_rank * rank) for rank in ranks]
        least = [width and max(width, _FEWEST_ROWS) for width in widths] if widths else least
        return tuple(
            n if rows is None else min(n, max(rows_kept(n, share), rows))
            for n, rows, share in zip(shape, least, dr, strict=True)
        )

    chosen = sizes(oversample)
    seen = [min(pair) for pair in zip(chosen, core_shape(shape, ranks), strict=True)]
    starved = any(rank and math.prod(seen) // m < rank for m, rank in zip(seen, ranks, strict=True))
    if starved and oversample:
        # Some factor would have fewer columns to learn from than its rank.
        chosen = sizes(max(oversample, 1))
    return tuple(None if m == n else m for m, n in zip(chosen, shape, strict=True))

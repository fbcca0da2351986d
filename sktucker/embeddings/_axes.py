"""The embeddings of all axes of a tensor: their numbers of rows, and how they are drawn."""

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
from ._srht import draw_rows, is_srht

_FEWEST_ROWS = 8  # Fewer rows distort an axis so much that a sweep can ruin a good initial guess.
_MIN_SINGULAR_VALUE = 1e-3  # Below this, an embedded orthonormal factor is rank deficient.


@dataclass(frozen=True)
class AxisEmbeddings:
    """One family of embeddings, and the length to which it takes each axis."""

    embedding: Embedding
    shape: Sequence[int]
    lengths: Ranks
    """m_j for each embedded axis, `None` for the others."""

    @property
    def size_fraction(self) -> float:
        """The size of the fully embedded tensor, as a fraction of the data's."""
        return math.prod(core_shape(self.shape, self.lengths)) / math.prod(self.shape)

    def draw(self, rng: np.random.Generator) -> list[AxisMap | None]:
        """Draw one map per embedded axis."""
        pairs = zip(self.shape, self.lengths, strict=True)
        return [draw_map(self.embedding, n, m, rng) if m else None for n, m in pairs]

    def redraw(self, rng: np.random.Generator) -> Iterator[Maps]:
        """Draw for each sweep; SRHT keeps its F D and redraws S alone."""
        while not is_srht(self.embedding):
            yield self.draw(rng)
        signs = {a: random_signs(self.shape[a], rng) for a in compressed_axes(self.lengths)}
        while True:
            yield [draw_rows(signs[a], m, rng) if m else None for a, m in enumerate(self.lengths)]


def annihilates_a_direction(maps: Maps, factors: Factors) -> bool:
    """Return whether an embedding with enough rows makes a factor nearly rank deficient.

    Hash collisions do this to sparse factors, and RE's core is then undetermined.
    """
    return any(
        float(thin_svd(axis_map.apply(factor, 0))[1][-1]) < _MIN_SINGULAR_VALUE
        for axis_map, factor in zip(maps, factors, strict=True)
        if axis_map is not None and axis_map.shape[0] >= factor.shape[1]
    )


def rows_kept(length: int, dr: float) -> int:
    """Return the m that a `dr` asks of an axis."""
    return max(round(dr * length), 1)


def embedded_lengths(
    shape: Sequence[int], ranks: Ranks, dr: Sequence[float], oversample: float, widths: Ranks | None
) -> Ranks:
    """Return m_j per axis, or `None` where the axis is not embedded.

    RE* keeps at least as many rows as its oversampled factors have columns, their `widths`.
    RE passes `widths=None`, and keeps at least `oversample` times the rank.
    """
    if len(compressed_axes(ranks)) <= 1:
        return (None,) * len(shape)  # a factor's update embeds only the other axes

    def sizes(rows_per_rank: float) -> tuple[int, ...]:
        least = [rank and math.ceil(rows_per_rank * rank) for rank in ranks]
        least = [width and max(width, _FEWEST_ROWS) for width in widths] if widths else least
        return tuple(
            n if rows is None else min(n, max(rows_kept(n, axis_dr), rows))
            for n, rows, axis_dr in zip(shape, least, dr, strict=True)
        )

    chosen = sizes(oversample)
    seen = [min(pair) for pair in zip(chosen, core_shape(shape, ranks), strict=True)]
    too_few = any(rank and math.prod(seen) // m < rank for m, rank in zip(seen, ranks, strict=True))
    if too_few and oversample:
        # Some unfolding of the sketch would have fewer columns than its factor's rank.
        chosen = sizes(max(oversample, 1))
    return tuple(None if m == n else m for m, n in zip(chosen, shape, strict=True))

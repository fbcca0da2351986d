"""The interface of an embedding, and the checks on what it draws."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator

from .._kernels.backend import to_numpy
from .._kernels.maps import AxisMap, BatchedMap, BlockDiagonalMap, DenseMap
from .._kernels.transforms import random_signs
from .._public import exported_from
from .._thresholds import THIN_ROWS

SEGMENT_LENGTH = 1024  # A long axis is embedded in parts this long, so that the cost stays linear.
_FEWEST_SEGMENT_ROWS = 256  # With fewer rows, a segment would not preserve its dominant subspace.
# Segments of about this length are embedded as fast as they are read, and still mix many slices.
_SHORT_SEGMENT = 24
_DISTINCT_BLOCKS = 2  # More draws are slow, so blocks are repeated with new random signs.
_MIXED_DRAWS = 3  # A combination of this many draws hardly ever has two parallel columns.


@exported_from("sktucker.embeddings")
class Embedding(BaseEstimator, ABC):
    """Base class of the embeddings: a distribution over m x n matrices.

    A subclass defines `draw`. Its parameters follow scikit-learn's convention (the
    constructor only stores them), so it clones and ``embedding__name`` works in a
    grid.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker.embeddings import Embedding
    >>> class Rademacher(Embedding):
    ...     def draw(self, n, m, rng):
    ...         return rng.choice([-1.0, 1.0], size=(m, n)) / np.sqrt(m)
    >>> Rademacher().draw(6, 3, np.random.default_rng(0)).shape
    (3, 6)
    """

    @abstractmethod
    def draw(self, n: int, m: int, rng: np.random.Generator) -> Any:
        """Draw one embedding matrix.

        Parameters
        ----------
        n : int
            Length of the axis.
        m : int
            Length after embedding.
        rng : numpy.random.Generator
            The only source of randomness to use.

        Returns
        -------
        array or sparse matrix of shape (m, n)
            A real matrix A with E[A'A] = I.
        """

    def _draw_map(self, n: int, m: int, rng: np.random.Generator) -> AxisMap:
        """Draw in the form that is cheapest to apply."""
        drawn = self.draw(n, m, rng)
        matrix = drawn.toarray() if scipy.sparse.issparse(drawn) else to_numpy(drawn)
        call = f"{type(self).__name__}.draw(n={n}, m={m}, rng)"
        if matrix.shape != (m, n):
            raise ValueError(
                f"The embedding {call} returned shape {matrix.shape}; it must return "
                f"a matrix of shape (m, n) = {(m, n)}."
            )
        if matrix.dtype.kind not in "biuf" or not np.isfinite(matrix).all():
            raise ValueError(f"The embedding {call} must return finite real numbers.")
        return DenseMap(matrix.astype(np.float64, copy=False))

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A new `draw` must not be bypassed by an inherited fast path.
        if "draw" in vars(cls) and "_draw_map" not in vars(cls):
            cls._draw_map = Embedding._draw_map  # type: ignore[method-assign]


def draw_map(embedding: Embedding, n: int, m: int, rng: np.random.Generator) -> AxisMap:
    """Draw a map for an axis; a long axis gets one independent map per segment.

    Segments keep E[A'A] = I, keep the cost linear in n, and let a file be sketched
    as it streams by.
    """
    units = n // SEGMENT_LENGTH
    count = min(units, m // _FEWEST_SEGMENT_ROWS)
    if count <= 1:
        return embedding._draw_map(n, m, rng)
    edges = [units * part // count * SEGMENT_LENGTH for part in range(count)] + [n]
    return BlockDiagonalMap(
        [
            embedding._draw_map(stop - start, m * stop // n - m * start // n, rng)
            for start, stop in itertools.pairwise(edges)
        ]
    )


def draw_batched_map(
    embedding: Embedding, n: int, m: int, rng: np.random.Generator, least_rows: int = THIN_ROWS
) -> BatchedMap:
    """Draw a map of short segments, which is cheap enough to apply to all of the data.

    Each segment goes to at least `least_rows` rows, by one of a few draws with fresh signs.
    """
    count = max(min(n // _SHORT_SEGMENT, m // least_rows), 1)
    batches = []
    # The first segments take the slices and the rows that are left over.
    for start, stop in itertools.pairwise(sorted({0, n % count, m % count, count})):
        length, rows = n // count + (start < n % count), m // count + (start < m % count)
        draws = [
            embedding._draw_map(length, rows, rng).transposed().T
            for _ in range(min(stop - start, _DISTINCT_BLOCKS))
        ]
        signs = random_signs((stop - start) * length, rng).reshape(-1, 1, length)
        batches.append(np.array(draws)[rng.permutation(stop - start) % len(draws)] * signs)
    return BatchedMap(batches)


def draw_thin_map(embedding: Embedding, n: int, m: int, rng: np.random.Generator) -> AxisMap:
    """Draw a map whose cost depends on `THIN_ROWS`, not on m or on the family.

    One block, with fresh signs each time, takes each segment of the axis to `THIN_ROWS`
    rows. That number must divide m. The block mixes a few draws with normal weights: in a
    single draw of +1 and -1, two equal slices can cancel exactly.
    """
    count, signs = m // THIN_ROWS, random_signs(n, rng)
    length = math.ceil(n / count)
    draws = [embedding._draw_map(length, THIN_ROWS, rng) for _ in range(_MIXED_DRAWS)]
    block = np.sum([draw.transposed().T * rng.standard_normal(length) for draw in draws], axis=0)
    # With unit columns, the map preserves the norm of each single slice.
    is_empty = ~block.any(axis=0)
    block[:, is_empty] = rng.standard_normal((THIN_ROWS, int(is_empty.sum())))
    block = block / np.linalg.norm(block, axis=0)
    edges = itertools.pairwise(n * part // count for part in range(count + 1))
    return BlockDiagonalMap([DenseMap(block[:, : b - a] * signs[a:b]) for a, b in edges])

"""The sparse CountSketch embedding."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._kernels.maps import AxisMap, CountSketch
from .._kernels.transforms import hash_matrix, random_signs
from .._public import exported_from
from ._base import Embedding


@exported_from("sktucker.embeddings")
class CountSketchEmbedding(Embedding):
    """Add each slice, with a random sign, into one of m buckets.

    Applying it costs one addition per entry, whatever m is. The buckets get nearly equal
    numbers of slices, so none is empty.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker.embeddings import CountSketchEmbedding
    >>> CountSketchEmbedding().draw(8, 4, np.random.default_rng(0)).nnz
    8
    """

    def draw(self, n: int, m: int, rng: np.random.Generator) -> Any:
        """Return a SciPy sparse (m, n) array with one entry per column."""
        hashing = draw_hash(n, m, rng)
        return hash_matrix(hashing.buckets, hashing.signs, m)

    def _draw_map(self, n: int, m: int, rng: np.random.Generator) -> AxisMap:
        return draw_hash(n, m, rng)


def draw_hash(n: int, m: int, rng: np.random.Generator) -> CountSketch:
    """Draw the buckets and signs."""
    return CountSketch(rng.permutation(n) % m, random_signs(n, rng), m)


def is_countsketch(embedding: Embedding) -> bool:
    """Return whether draws are CountSketches, which keep sparse data sparse."""
    return type(embedding)._draw_map is CountSketchEmbedding._draw_map

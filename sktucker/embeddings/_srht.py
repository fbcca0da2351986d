"""The subsampled randomized cosine transform."""

from __future__ import annotations

import numpy as np

from .._kernels.maps import AxisMap, CosineMap
from .._kernels.transforms import random_signs
from .._public import exported_from
from ._base import Embedding


@exported_from("sktucker.embeddings")
class SRHTEmbedding(Embedding):
    """Random signs, a discrete cosine transform, then a random subset of rows.

    This is the paper's S F D: D flips the signs, F is the transform, and S picks the rows.
    Rows are drawn without replacement and scaled by ``sqrt(n / m)``. The estimators apply
    the embedding as a fast transform.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker.embeddings import SRHTEmbedding
    >>> A = SRHTEmbedding().draw(8, 4, np.random.default_rng(0))
    >>> np.allclose(A @ A.T, 2 * np.eye(4))
    True
    """

    def draw(self, n: int, m: int, rng: np.random.Generator) -> np.ndarray:
        """Return S F D as a dense (m, n) matrix."""
        return np.asarray(draw_rows(random_signs(n, rng), m, rng).transposed().T)

    def _draw_map(self, n: int, m: int, rng: np.random.Generator) -> AxisMap:
        return draw_rows(random_signs(n, rng), m, rng)


def is_srht(embedding: Embedding) -> bool:
    """Return whether draws are rows of one orthogonal matrix, as Algorithm 1 assumes."""
    return type(embedding)._draw_map is SRHTEmbedding._draw_map


def draw_rows(signs: np.ndarray, m: int, rng: np.random.Generator) -> AxisMap:
    """Draw the S of S F D."""
    return CosineMap(signs, np.sort(rng.choice(len(signs), m, replace=False)))

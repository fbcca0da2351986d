"""The subsampled randomized cosine transform."""

from __future__ import annotations

import numpy as np

from .._kernels.maps import AxisMap, MixedSubsetMap, Mixer, SubsetMap
from ._base import Embedding, random_signs


class SRHTEmbedding(Embedding):
    """Random signs, a discrete cosine transform, then a random subset of rows.

    This is the paper's S F D. Rows are drawn without replacement and scaled by
    ``sqrt(n / m)``. The estimators apply it as a fast transform.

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
        return np.asarray(_draw_srht(n, m, rng).adjoint(np.eye(m)).T)

    def _draw_map(self, n: int, m: int, rng: np.random.Generator) -> AxisMap:
        return _draw_srht(n, m, rng)


def is_mixable(embedding: Embedding) -> bool:
    """Tell whether draws are rows of one orthogonal matrix, so data can be mixed."""
    return type(embedding)._draw_map is SRHTEmbedding._draw_map


def draw_mixer(n: int, rng: np.random.Generator) -> Mixer:
    """Draw F D."""
    return Mixer(random_signs(n, rng))


def draw_subset(n: int, m: int, rng: np.random.Generator) -> SubsetMap:
    """Draw S."""
    return SubsetMap(np.sort(rng.choice(n, m, replace=False)), n)


def _draw_srht(n: int, m: int, rng: np.random.Generator) -> AxisMap:
    return MixedSubsetMap(draw_mixer(n, rng), draw_subset(n, m, rng))

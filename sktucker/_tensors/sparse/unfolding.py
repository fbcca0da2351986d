"""An unfolding of sparse data, known by its Gram matrix."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ..._kernels.arpack import arpack_spectrum
from ..._kernels.maps import transpose_of
from ..._kernels.products import along, unfold
from ..._kernels.spectral import Spectrum
from ..._passes.memory import require_memory, working_bytes
from ..unfoldings import Unfolding
from .offset import Offset
from .product import Product

_LONGEST_GRAM = 512  # Beyond this length, Lanczos is faster than forming a Gram matrix.


@dataclass(frozen=True)
class SparseUnfolding(Unfolding):
    """Some rows of the unfolding of a product minus an offset; the others must be zero."""

    product: Product
    offset: Offset | None
    axis: int
    rows: np.ndarray
    total: float

    has_cheap_products = True

    @property
    def length(self) -> int:
        return len(self.rows)

    @property
    def template(self) -> np.ndarray:
        return np.empty(0)

    @property
    def can_form_gram(self) -> bool:
        return self.length <= _LONGEST_GRAM

    def squared_norm(self) -> float:
        return self.total

    def gram(self) -> np.ndarray:
        cure = "Lower its rank, or leave it alone with None."
        require_memory(working_bytes(self.length**2), f"Decomposing axis {self.axis}", cure)
        gram = self.product.gram(self.axis, self.rows)
        for left, right in self._corrections:
            gram += left[self.rows] @ right[self.rows].T
        return gram

    def gram_times(self, vectors: np.ndarray) -> np.ndarray:
        vectors = scatter_rows(vectors, self.rows, self.product.shape[self.axis])
        image = self.product.gram_times(self.axis, vectors)
        for left, right in self._corrections:
            image += left @ (right.T @ vectors)
        return image[self.rows]

    def converged_spectrum(self, rank: int) -> Spectrum | None:
        # Orthogonalizing long blocks takes several times as long as the sparse products.
        return arpack_spectrum(self.gram_times, self.length, rank, self.total)

    @functools.cached_property
    def _corrections(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Write what the offset T adds to S S' as a sum of products: T T' - S T' - T S'."""
        if self.offset is None:
            return []
        amounts, sample = self.offset.amounts[:, None], self.offset.sample
        if self.axis == 0:
            overlaps = self.product.cross(sample, 0)
            return [(amounts, amounts * np.vdot(sample, sample) - overlaps), (-overlaps, amounts)]
        sums = self.product.times(along(0, transpose_of(amounts), sample.ndim)).to_array()
        sums, sample = unfold(sums, self.axis), unfold(sample, self.axis)
        return [(sample, sample * np.vdot(amounts, amounts) - sums), (-sums, sample)]


def scatter_rows(matrix: np.ndarray, rows: np.ndarray, length: int) -> np.ndarray:
    """Put the rows of a matrix in their places among rows of zeros."""
    if len(rows) == length:
        return matrix
    whole = np.zeros((length, matrix.shape[1]), matrix.dtype)
    whole[rows] = matrix
    return whole

"""A change of basis along a long axis, applied without ever forming its square matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg

from .._kernels.products import along
from .._kernels.threads import available_threads
from .._tensors import tensor_of


@dataclass(frozen=True)
class Rotation:
    """The product Q of a few Householder reflections, perhaps in the basis of cosines.

    Its first columns are learned vectors, and the others stay close to the plain basis.
    """

    vectors: np.ndarray
    """Below the diagonal, the vector of each reflection."""
    is_cosine: bool

    def apply(self, core: np.ndarray, axis: int) -> np.ndarray:
        """Return the coordinates in the new basis."""
        if self.is_cosine:
            core = scipy.fft.dct(core, axis=axis, norm="ortho", workers=available_threads())
        return self._reflect(core, axis, transposed=True)

    def undo(self, core: np.ndarray, axis: int) -> np.ndarray:
        """Return the values with these coordinates."""
        core = self._reflect(core, axis, transposed=False)
        if self.is_cosine:
            how = {"norm": "ortho", "overwrite_x": True, "workers": available_threads()}
            return scipy.fft.idct(core, axis=axis, **how)
        return core

    def _reflect(self, core: np.ndarray, axis: int, transposed: bool) -> np.ndarray:
        """Multiply by Q = I - V T V', or by its transpose, where T is triangular."""
        vectors = self.vectors + np.eye(*self.vectors.shape)
        products = vectors.T @ vectors
        inverse_of_t = np.triu(products, 1) + np.diag(products.diagonal() / 2)
        weighted = scipy.linalg.solve_triangular(inverse_of_t, vectors.T, trans=int(transposed))
        amounts = tensor_of(core).projected(along(axis, weighted.T, core.ndim)).to_array()
        change = tensor_of(amounts).projected(along(axis, vectors.T, core.ndim)).to_array()
        return np.subtract(core, change, out=change)


def rotated(core: np.ndarray, rotations: Sequence[Rotation | None]) -> np.ndarray:
    """Apply the rotation of each axis that has one."""
    for axis, rotation in enumerate(rotations):
        core = rotation.apply(core, axis) if rotation else core
    return core


def unrotated(core: np.ndarray, rotations: Sequence[Rotation | None]) -> np.ndarray:
    """Undo `rotated`."""
    for axis, rotation in enumerate(rotations):
        core = rotation.undo(core, axis) if rotation else core
    return core

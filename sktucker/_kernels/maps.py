"""Linear maps of one tensor axis: what an embedding draws and a source applies."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .backend import Array, concatenate, like, take
from .products import mode_product
from .transforms import dct, dct_entries, hash_axis, inverse_dct, scale_axis


class AxisMap(ABC):
    """An m x n matrix A, stored in the form that is cheapest to apply."""

    needs_whole_axis = False
    """Whether `apply` is much cheaper than applying ranges of `columns`."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(m, n)."""

    @abstractmethod
    def apply(self, tensor: Array, axis: int) -> Array:
        """Multiply one axis of `tensor` by A."""

    @abstractmethod
    def adjoint(self, matrix: Array) -> Array:
        """Return A' @ matrix."""

    def _columns(self, span: slice) -> AxisMap:
        """Return A[:, span] for a proper part; only maps of the sample axis need it."""
        raise NotImplementedError

    def columns(self, span: slice) -> AxisMap:
        """Return A[:, span]."""
        whole = span.stop - span.start == self.shape[1]
        return self if whole else self._columns(span)

    def segments(self) -> list[tuple[slice, slice, AxisMap]]:
        """List the diagonal blocks of A as (rows, columns, block)."""
        return [(slice(0, self.shape[0]), slice(0, self.shape[1]), self)]

    def then_project(self, basis: Array) -> AxisMap:
        """Return basis' @ A as one map, which is cheaper than the two in turn."""
        return DenseMap(self.adjoint(basis).T)


@dataclass(frozen=True)
class DenseMap(AxisMap):
    """An explicit matrix."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def apply(self, tensor: Array, axis: int) -> Array:
        return mode_product(tensor, like(self.matrix, tensor), axis)

    def adjoint(self, matrix: Array) -> Array:
        return like(self.matrix, matrix).T @ matrix

    def _columns(self, span: slice) -> AxisMap:
        return DenseMap(self.matrix[:, span])


@dataclass(frozen=True)
class HashMap(AxisMap):
    """One signed entry per column."""

    buckets: np.ndarray
    signs: np.ndarray
    size: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, len(self.buckets)

    def apply(self, tensor: Array, axis: int) -> Array:
        return hash_axis(tensor, self.buckets, self.signs, self.size, axis)

    def adjoint(self, matrix: Array) -> Array:
        return scale_axis(take(matrix, self.buckets, 0), self.signs, 0)

    def _columns(self, span: slice) -> AxisMap:
        return HashMap(self.buckets[span], self.signs[span], self.size)


@dataclass(frozen=True)
class SubsetMap(AxisMap):
    """The row sampling S, scaled so that E[S'S] = I."""

    rows: np.ndarray
    length: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.length

    @property
    def scale(self) -> float:
        """sqrt(n / m)."""
        return math.sqrt(self.length / len(self.rows))

    def apply(self, tensor: Array, axis: int) -> Array:
        return take(tensor, self.rows, axis) * self.scale

    def adjoint(self, matrix: Array) -> Array:
        return hash_axis(matrix, self.rows, np.full(len(self.rows), self.scale), self.length, 0)

    def then_project(self, basis: Array) -> AxisMap:
        return _ProjectedSubsetMap(self, basis)


@dataclass(frozen=True)
class _ProjectedSubsetMap(AxisMap):
    """basis' S, which multiplies only the rows that S keeps."""

    subset: SubsetMap
    basis: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.shape[1], self.subset.length

    def apply(self, tensor: Array, axis: int) -> Array:
        kept = take(tensor, self.subset.rows, axis)
        return mode_product(kept, self.basis.T * self.subset.scale, axis)

    def adjoint(self, matrix: Array) -> Array:
        return self.subset.adjoint(self.basis @ matrix)


@dataclass(frozen=True)
class Mixer:
    """The orthogonal matrix F D: random signs, then the DCT."""

    signs: np.ndarray

    def mix(self, tensor: Array, axis: int) -> Array:
        """Multiply one axis by F D."""
        return dct(scale_axis(tensor, self.signs, axis), axis)

    def unmix(self, matrix: Array) -> Array:
        """Return D F' @ matrix."""
        return scale_axis(inverse_dct(matrix), self.signs, 0)


@dataclass(frozen=True)
class MixedSubsetMap(AxisMap):
    """S F D: mix the axis, then keep some rows."""

    mixer: Mixer
    subset: SubsetMap
    needs_whole_axis = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.subset.shape

    def apply(self, tensor: Array, axis: int) -> Array:
        return self.subset.apply(self.mixer.mix(tensor, axis), axis)

    def adjoint(self, matrix: Array) -> Array:
        return self.mixer.unmix(self.subset.adjoint(matrix))

    def _columns(self, span: slice) -> AxisMap:
        columns = np.arange(span.start, span.stop)
        entries = dct_entries(self.subset.rows, columns, self.subset.length)
        return DenseMap(entries * (self.mixer.signs[span] * self.subset.scale))


@dataclass(frozen=True)
class BlockDiagonalMap(AxisMap):
    """Independent maps on consecutive segments of the axis."""

    blocks: Sequence[AxisMap]

    @property
    def shape(self) -> tuple[int, int]:
        sizes, lengths = zip(*(block.shape for block in self.blocks), strict=True)
        return sum(sizes), sum(lengths)

    def segments(self) -> list[tuple[slice, slice, AxisMap]]:
        segments, row, column = [], 0, 0
        for block in self.blocks:
            size, length = block.shape
            spans = slice(row, row + size), slice(column, column + length)
            segments.append((*spans, block))
            row, column = row + size, column + length
        return segments

    def apply(self, tensor: Array, axis: int) -> Array:
        leading = (slice(None),) * axis
        parts = [
            block.apply(tensor[(*leading, columns)], axis) for _, columns, block in self.segments()
        ]
        return concatenate(parts, axis)

    def adjoint(self, matrix: Array) -> Array:
        return concatenate([block.adjoint(matrix[rows]) for rows, _, block in self.segments()])


Maps: TypeAlias = Sequence[AxisMap | None]
"""One map per axis, `None` for an axis that is not embedded."""


def apply_maps(tensor: Array, maps: Maps) -> Array:
    """Apply one map per axis."""
    for axis, axis_map in enumerate(maps):
        if axis_map is not None:
            tensor = axis_map.apply(tensor, axis)
    return tensor

"""Linear maps of one tensor axis: what an embedding draws and a tensor is multiplied by."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .backend import Array, cast_like, concatenate, move_axis, take
from .products import is_column_major, mode_product
from .transforms import dct, hash_axis, inverse_dct, scale_axis

_LONGEST_BATCH = 1024  # A batch of segments is sometimes made dense, so it spans no more slices.


class AxisMap(ABC):
    """An m x n matrix A, stored in the form that is cheapest to apply."""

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

    def transposed(self) -> Array:
        """Return A' as an array."""
        return self.adjoint(np.eye(self.shape[0]))

    def columns(self, span: slice) -> AxisMap:
        """Return A[:, span]."""
        whole = span.stop - span.start == self.shape[1]
        return self if whole else DenseMap(self.transposed()[span].T)

    def segments(self, longest: int = _LONGEST_BATCH) -> list[tuple[slice, slice, AxisMap]]:
        """List A's diagonal blocks as (rows, columns, block), small ones joined up to `longest`."""
        return [(slice(0, self.shape[0]), slice(0, self.shape[1]), self)]


@dataclass(frozen=True)
class DenseMap(AxisMap):
    """An explicit matrix."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def apply(self, tensor: Array, axis: int) -> Array:
        return mode_product(tensor, cast_like(self.matrix, tensor), axis)

    def adjoint(self, matrix: Array) -> Array:
        return cast_like(self.matrix, matrix).T @ matrix

    def transposed(self) -> Array:
        return self.matrix.T


@dataclass(frozen=True)
class CountSketch(AxisMap):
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


@dataclass(frozen=True)
class CosineMap(AxisMap):
    """S F D: signs, the DCT, then some of its rows, scaled so that E[A'A] = I."""

    signs: np.ndarray
    rows: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.signs)

    @property
    def _weights(self) -> np.ndarray:
        return self.signs * math.sqrt(len(self.signs) / len(self.rows))

    def apply(self, tensor: Array, axis: int) -> Array:
        return take(dct(scale_axis(tensor, self._weights, axis), axis), self.rows, axis)

    def adjoint(self, matrix: Array) -> Array:
        # Each row goes back to its place, and every other place takes a row of zeros.
        sources = np.full(len(self.signs), len(self.rows))
        sources[self.rows] = np.arange(len(self.rows))
        spread = take(concatenate([matrix, 0 * matrix[:1]]), sources, 0)
        return scale_axis(inverse_dct(spread), self._weights, 0)


@dataclass(frozen=True)
class BlockDiagonalMap(AxisMap):
    """Independent maps on consecutive segments of the axis."""

    blocks: Sequence[AxisMap]

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns, _ = self.segments()[-1]
        return rows.stop, columns.stop

    def segments(self, longest: int = _LONGEST_BATCH) -> list[tuple[slice, slice, AxisMap]]:
        segments, row, column = [], 0, 0
        for block in self.blocks:
            size, length = block.shape
            spans = slice(row, row + size), slice(column, column + length)
            segments.append((*spans, block))
            row, column = row + size, column + length
        return segments

    def apply(self, tensor: Array, axis: int) -> Array:
        leading = (slice(None),) * axis
        parts = [block.apply(tensor[(*leading, span)], axis) for _, span, block in self.segments()]
        return concatenate(parts, axis)

    def adjoint(self, matrix: Array) -> Array:
        return concatenate([block.adjoint(matrix[rows]) for rows, _, block in self.segments()])


@dataclass(frozen=True)
class BatchedMap(AxisMap):
    """Many small diagonal blocks, of which those of one shape are applied in one call."""

    batches: Sequence[np.ndarray]
    """Each holds consecutive blocks, in the shape (count, rows, columns)."""

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (sum(len(each) * each.shape[at] for each in self.batches) for at in (1, 2))
        return rows, columns

    def segments(self, longest: int = _LONGEST_BATCH) -> list[tuple[slice, slice, AxisMap]]:
        runs = []
        for batch in self.batches:
            count = max(min(longest, _LONGEST_BATCH) // batch.shape[2], 1)
            runs += [BatchedMap([batch[at : at + count]]) for at in range(0, len(batch), count)]
        return BlockDiagonalMap(runs).segments()

    def apply(self, tensor: Array, axis: int) -> Array:
        if is_column_major(tensor):
            return self.apply(tensor.T, tensor.ndim - 1 - axis).T
        if len(self.batches) > 1:
            parts = [BatchedMap([batch]) for batch in self.batches]
            return BlockDiagonalMap(parts).apply(tensor, axis)
        blocks = cast_like(self.batches[0], tensor)
        (count, rows, columns), shape = blocks.shape, tuple(tensor.shape)
        before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        if count == 1:
            return mode_product(tensor, blocks[0], axis)
        if after == 1:  # Otherwise each fibre would be a product of its own.
            segments = move_axis(tensor.reshape(before, count, columns), 1, 0)
            product = move_axis(segments @ move_axis(blocks, 2, 1), 0, 1)
        else:
            product = blocks @ tensor.reshape(before, count, columns, after)
        return product.reshape((*shape[:axis], count * rows, *shape[axis + 1 :]))

    def adjoint(self, matrix: Array) -> Array:
        return BatchedMap([batch.transpose(0, 2, 1) for batch in self.batches]).apply(matrix, 0)


Maps: TypeAlias = Sequence[AxisMap | None]
"""One map per axis, `None` for an axis that is not embedded."""


def transpose_of(factor: Array | None) -> AxisMap | None:
    """Return the map G' that projects on a factor, or `None` for an axis left alone."""
    return None if factor is None else DenseMap(factor.T)


def as_hash(axis_map: AxisMap) -> CountSketch | None:
    """Return a map as a single `CountSketch`, if each of its segments is one."""
    parts = [(rows, part) for rows, _, part in axis_map.segments() if isinstance(part, CountSketch)]
    if len(parts) < len(axis_map.segments()):
        return None
    buckets = np.concatenate([rows.start + part.buckets for rows, part in parts])
    return CountSketch(
        buckets, np.concatenate([part.signs for _, part in parts]), axis_map.shape[0]
    )


def apply_maps(maps: Iterable[tuple[int, AxisMap | None]], tensor: Array) -> Array:
    """Apply each (axis, map) in turn."""
    for axis, axis_map in maps:
        if axis_map is not None:
            tensor = axis_map.apply(tensor, axis)
    return tensor

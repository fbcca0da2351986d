"""A source for large NumPy arrays and files, in cache-sized pieces on all cores."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from .._kernels.backend import Array, precision
from .._kernels.maps import AxisMap, DenseMap, HashMap
from .._kernels.products import is_column_major
from .._kernels.threads import free_threads, own_threads, share_out
from .base import Combine, Gather, Source, Task, is_summable
from .collecting import Collector
from .preparation import Index, Preparation, naming_block, read_error
from .sample_maps import Part, hash_samples, split_map
from .tiling import even_spans, shifted, spans, tiles
from .whole import WholeSource

PIECE_SIZE = 2**18  # entries; a piece and its products stay in cache
_VIEW_TILE_SIZE = 2**21  # BLAS blocks a view for the cache itself
_COLUMN_MAJOR_ROWS = 128  # a thinner slab of such an array wastes cache lines


def is_file_backed(array: Any) -> bool:
    """Tell a mapped file from a copy of one, which keeps the `memmap` type."""
    return isinstance(array, np.memmap) and getattr(array, "_mmap", None) is not None


def computed_source(array: Array) -> Source:
    """Wrap a floating-point array that a solver computed."""
    large = isinstance(array, np.ndarray) and array.size > 2 * PIECE_SIZE
    preparation = Preparation(precision(array).bits)
    kind = BlockSource if large else WholeSource
    return kind(array, tuple(array.shape), preparation).trusted()


class BlockSource(Source):
    """Reads blocks of samples in turn and spreads their pieces over threads.

    An array in memory is a single block.
    """

    def __init__(self, data: Any, shape: tuple[int, ...], preparation: Preparation) -> None:
        super().__init__(data, shape, preparation)
        self.in_memory = isinstance(data, np.ndarray) and not is_file_backed(data)
        self._sample_size = math.prod(shape[1:])

    def to_array(self) -> Array:
        if self._trusted and self.preparation.offset is None:
            return np.asarray(self.data)
        return super().to_array()

    def _block_rows(self) -> int:
        if self.in_memory:
            return self.shape[0]
        itemsize = max(self.data.dtype.itemsize, self.template.itemsize)
        rows = max(self.memory.block_bytes // (self._sample_size * itemsize), 1)
        chunk = (getattr(self.data, "chunks", None) or (1,))[0]
        if chunk > 4 * rows:
            return rows  # a split chunk is decoded again, but the budget comes first
        return int(max(rows // chunk, 1) * chunk)

    def _each_block(self, visit: Callable[[np.ndarray, slice], None]) -> None:
        with own_threads():
            for number, rows in enumerate(spans(0, self.shape[0], self._block_rows())):
                with nullcontext() if self.in_memory else naming_block(number, rows):
                    visit(self._read(number, rows), rows)

    def _read(self, number: int, rows: slice) -> np.ndarray:
        try:
            block = self.data[rows]
        except MemoryError:
            raise
        except Exception as error:
            raise read_error(number, rows, error) from error
        if not isinstance(block, np.ma.MaskedArray):
            block = np.asarray(block)
        # Only splits the last axis of flat input, which never copies.
        return block.reshape((len(block), *self.shape[1:]))

    def _piece_size(self, size: int) -> int:
        """Shrink a piece so that those of all threads together fit in a block."""
        if self.in_memory:
            return size
        return max(min(size, self.memory.block_bytes // (8 * free_threads())), 1)

    def _run(
        self, task: Task, combines: Sequence[Combine], cut: Callable[[np.ndarray], list[Index]]
    ) -> list[Any]:
        collector = Collector(
            combines, self.shape[0], np.empty if self.in_memory else self.memory.zeros
        )
        merged = None

        def visit(block: np.ndarray, rows: slice) -> None:
            nonlocal merged

            def work(index: Index) -> Sequence[Any]:
                place = (shifted(index[0], rows.start), *index[1:])
                return collector.write(task(block[index], place), place[0])

            merged = collector.merge(merged, share_out(work, cut(block), collector.merge))

        self._each_block(visit)
        assert merged is not None
        return collector.results(merged, computed_source)

    def _scan(self, task: Task, combines: Sequence[Combine], width: int) -> list[Any]:
        def cut(block: np.ndarray) -> list[Index]:
            rows = self._piece_size(PIECE_SIZE) // max(self._sample_size, width)
            if is_column_major(block):
                # A slab may be copied, so a large one is a small share of the data.
                most = max(self.shape[0] // 16, 16 * rows if self._is_clean() else 0)
                rows = max(rows, min(_COLUMN_MAJOR_ROWS, most))
            return [(span,) for span in even_spans(len(block), rows, free_threads())]

        return self._run(task, combines, cut)

    def _is_clean(self) -> bool:
        """Tell whether pieces are views of the data, not copies."""
        unchanged = self.preparation.offset is None and self.scale == 1
        unmasked = not isinstance(self.data, np.ma.MaskedArray)
        return unchanged and unmasked and self.data.dtype == self.template.dtype

    def _is_plain_array(self) -> bool:
        plain = self.in_memory and self.data.flags.c_contiguous
        return plain and self._is_clean()

    def _tiles(self, block: np.ndarray, height: int, size: int) -> list[Index]:
        columns = max(self._piece_size(size) // height, 1)
        return tiles(self.shape[1:], columns, free_threads(), is_column_major(block))

    def _scan_columns(self, task: Task, combines: Sequence[Combine]) -> list[Any]:
        n_samples = self.shape[0]
        if self._block_rows() < n_samples:
            return self._as_one_block()._scan_columns(task, combines)

        def cut(block: np.ndarray) -> list[Index]:
            # Wide enough to outweigh merging an n x n result per tile.
            size = max(n_samples**2 // 2, _VIEW_TILE_SIZE if self._is_plain_array() else PIECE_SIZE)
            every_row = slice(0, n_samples)
            return [(every_row, *tile) for tile in self._tiles(block, n_samples, size)]

        return self._run(task, combines, cut)

    def _as_one_block(self) -> BlockSource:
        """Map the data whole; a chunked store is first copied to scratch space."""
        data = self.data
        if not isinstance(data, np.ndarray):
            data = self.memory.zeros(self.shape, self.template.dtype)
            self._each_block(lambda block, rows: data.__setitem__(rows, block))
        return _MappedSource(data, self.shape, self.preparation)

    def _sketch(
        self, prepare: Callable[[Task], Task], axis_map: AxisMap, gather: Gather
    ) -> list[Any]:
        shape = (axis_map.shape[0], *self.shape[1:])
        if 8 * math.prod(shape) <= PIECE_SIZE and is_summable(axis_map):
            result, tally = self._sum_products(prepare, axis_map)
        elif isinstance(axis_map.segments()[0][2], HashMap) and self._is_plain_array():
            (tally,) = self._scan(prepare(lambda piece, _: ()), [operator.add], 0)
            result = hash_samples(self.data, axis_map).reshape(shape)
        else:
            if self.in_memory or gather is Gather.STACK:
                order: Any = "F" if is_column_major(self.data) else "C"
                result = np.zeros(shape, self.template.dtype, order)
            else:
                result = self.memory.zeros(shape, self.template.dtype)
            tally = self._add_tiles(prepare, axis_map, np.asarray(result))
        return [computed_source(result) if gather is Gather.STORE else result, tally]

    def _add_tiles(
        self, prepare: Callable[[Task], Task], axis_map: AxisMap, result: np.ndarray
    ) -> Any:
        """Sum the product into `result` tile by tile, with no large temporary."""
        tallies = []

        def add_part(block: np.ndarray, first: int, part: Part) -> None:
            target, rows, part_map = part
            task = prepare(lambda piece, _: (part_map.apply(piece, 0),))
            local = shifted(rows, -first)

            def work(tile: Index) -> Any:
                product, tally = task(block[(local, *tile)], (rows, *tile))
                result[(target, *tile)] += product
                return tally

            height = max(part_map.shape)
            size = PIECE_SIZE
            if isinstance(part_map, DenseMap) and self._is_clean():
                size = _VIEW_TILE_SIZE if block.flags.c_contiguous else PIECE_SIZE // 2
            tallies.append(share_out(work, self._tiles(block, height, size), operator.add))

        def visit(block: np.ndarray, rows: slice) -> None:
            for part in split_map(axis_map, rows):
                add_part(block, rows.start, part)

        self._each_block(visit)
        return sum(tallies)


class _MappedSource(BlockSource):
    """A memory map taken as one block, which the operating system pages in."""

    def _block_rows(self) -> int:
        return self.shape[0]

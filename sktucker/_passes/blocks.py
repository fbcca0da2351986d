"""A reader of large NumPy arrays and files, in cache-sized pieces on all cores."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.backend import Array
from .._kernels.maps import AxisMap
from .._kernels.products import is_column_major
from .._kernels.threads import available_threads, parallel_reduce, single_threaded_blas
from .memory import FLOAT64_BYTES
from .preparation import Index, Preparation, is_in_range, naming_block, read_error
from .reader import Reader
from .reduction import Collector, Reduction, merge_outputs
from .stores import chunk_shape, copy_by_chunks, exclusive
from .tiled_product import TiledProduct
from .tiling import even_spans, shifted, spans, tiles
from .whole import WholeReader

_BLOCK_FRACTION = 1 / 16  # What is read or copied at once is at most this fraction of the data.
_VIEW_TILE_SIZE = 2**20  # A tile that is not copied can be larger, since BLAS cuts it up itself.
_COLUMN_MAJOR_ROWS = 128  # A thinner slab of a Fortran-ordered array wastes cache lines.
_MOST_DECODING = 4  # A chunk of up to so many samples is decoded again for each, and never copied.
# An input of up to this many pieces is processed whole, since parallel passes are no faster.
# A computed array needs no casting or centring, so it may have twice as many bytes.
_PIECES_IN_WHOLE = 4
_PROGRESS_STEPS = 16  # A pass over the columns of a file reports its progress this many times.


def is_file_backed(array: Any) -> bool:
    """Return whether this is a mapped file. A copy of one also has the `memmap` type."""
    return isinstance(array, np.memmap) and getattr(array, "_mmap", None) is not None


def _fetch(store: Any, index: Any) -> np.ndarray:
    """Read a part of a store, with its mask if it has one."""
    with exclusive(store):
        block = store[index]
        return block if isinstance(block, np.ma.MaskedArray) else np.asarray(block)


def is_one_piece(array: Array) -> bool:
    """Return whether a computed array is worked on whole."""
    most_bytes = 2 * _PIECES_IN_WHOLE * thresholds.PIECE_SIZE * FLOAT64_BYTES
    return not (isinstance(array, np.ndarray) and array.nbytes > most_bytes)


def computed_reader(array: Array) -> Reader:
    """Wrap a floating-point array that sktucker computed, which needs no checks."""
    kind = WholeReader if is_one_piece(array) else BlockReader
    return kind(array, tuple(array.shape), Preparation.of_computed(array))


class BlockReader(Reader):
    """Reads blocks of samples in turn, and works on their pieces in parallel.

    An array in memory is a single block.
    """

    def __init__(self, data: Any, shape: tuple[int, ...], preparation: Preparation) -> None:
        super().__init__(data, shape, preparation)
        self.in_memory = isinstance(data, np.ndarray) and not is_file_backed(data)
        self._sample_size = math.prod(shape[1:])
        with exclusive(data):
            self._stored_shape, self._stored_dtype = tuple(data.shape), data.dtype
            self._chunks = () if isinstance(data, np.ndarray) else chunk_shape(data)
        self._block_rows = shape[0] if self.in_memory else self._rows_within_budget()
        self._copies: list[np.ndarray] = []  # shared with centred views

    def in_one_piece(self) -> Reader | None:
        if not self.in_memory or self.size > _PIECES_IN_WHOLE * thresholds.PIECE_SIZE:
            return None
        # Every product would copy a slice that has gaps, so it is copied once.
        data = self.data if self.data.flags.forc else self.data.copy(order="K")
        whole = WholeReader(data, self.shape, self.preparation)
        whole.report, whole._survey, whole._pass_times = self.report, self._survey, self._pass_times
        return whole

    @property
    def is_cheap_to_reread(self) -> bool:
        # The system keeps the pages of a mapped file, if there is room for them.
        is_cached = is_file_backed(self.data) and self.data.nbytes <= self.memory.total_bytes
        return self.in_memory or is_cached

    def to_array(self) -> Array:
        if self.preparation.inspecting or not (
            self.pieces_are_views and isinstance(self.data, np.ndarray)
        ):
            return super().to_array()
        return np.asarray(self.data).reshape(self.shape)

    @property
    def _needs_copy(self) -> bool:
        """Whether each chunk spans many blocks, and so would be decoded again for each."""
        if isinstance(self.data, np.ndarray):
            return False
        chunk_bytes = self._chunks[0] * self._sample_size * self._itemsize
        return self._chunks[0] > _MOST_DECODING and chunk_bytes > self.memory.total_bytes

    @property
    def _itemsize(self) -> int:
        return int(max(self._stored_dtype.itemsize, self.template.itemsize))

    def _rows_within_budget(self) -> int:
        most, chunk = self.memory.block_bytes, 1
        if not isinstance(self.data, np.ndarray):
            fraction_bytes = int(_BLOCK_FRACTION * self.size * self._itemsize)
            most = min(most, max(fraction_bytes, thresholds.PIECE_SIZE * FLOAT64_BYTES))
            chunk = 1 if self._needs_copy else self._chunks[0]
        return max(most // (self._sample_size * self._itemsize * chunk), 1) * chunk

    def _copy(self) -> np.ndarray:
        """Copy a store to scratch space, once, with NaN for its masked entries."""
        if not self._copies:
            store, dtype = self.data, np.dtype(f"float{self.preparation.bits}")
            pairs = zip(self._stored_shape, self._chunks, strict=True)
            lengths = [[span.stop - span.start for span in spans(0, n, step)] for n, step in pairs]
            self._copies.append(
                copy_by_chunks(
                    lambda index: self.preparation.cast(_fetch(store, index)),
                    lengths,
                    self.memory.zeros(self._stored_shape, dtype),
                    self.memory.block_bytes // self._itemsize,
                    self._tracked,
                )
            )
        return self._copies[0]

    def blocks(self) -> list[slice]:
        return spans(0, self.shape[0], self._block_rows)

    def _each_block(self, visit: Callable[[np.ndarray, slice], None]) -> None:
        with single_threaded_blas():
            for number, rows in enumerate(self._tracked(self.blocks())):
                with nullcontext() if self.in_memory else naming_block(number, rows):
                    visit(self.read(rows, number), rows)

    def _tracked(self, steps: Sequence[Any]) -> Iterable[Any]:
        return self.track(steps) if self.track and len(steps) > 1 else steps

    def read(self, rows: slice, number: int = 0) -> np.ndarray:
        data = self._copy() if self._needs_copy else self.data
        try:
            block = _fetch(data, rows)
        except MemoryError:
            raise
        except Exception as error:
            raise read_error(number, rows, error) from error
        # Only splits the last axis of flat input, which never copies.
        return block.reshape((len(block), *self.shape[1:]))

    def _run(self, reduction: Reduction) -> list[Any]:
        if reduction.columns and self._block_rows < self.shape[0]:
            return self._as_one_block()._run(reduction)
        allocate = np.empty if self.in_memory else self.memory.zeros
        collector = Collector(reduction.combines, self.shape[0], allocate)
        merge, merged = functools.partial(merge_outputs, reduction.combines), None

        def visit(block: np.ndarray, rows: slice) -> None:
            nonlocal merged

            def work(index: Index) -> Sequence[Any]:
                place = (shifted(index[0], rows.start), *index[1:])
                return collector.write(reduction.function(block[index], place), place[0])

            cuts = self._columns(block) if reduction.columns else self._slabs(block, reduction)
            # A file's columns lie in one block, so they go in steps of their own.
            step = len(cuts)
            if reduction.columns and not self.in_memory:
                step = max(math.ceil(step / _PROGRESS_STEPS), 2 * available_threads())
            for some in self._tracked(spans(0, len(cuts), step)):
                merged = merge(merged, parallel_reduce(work, cuts[some], merge))

        self._each_block(visit)
        assert merged is not None
        return collector.results(merged, computed_reader)

    def _slabs(self, block: np.ndarray, reduction: Reduction) -> list[Index]:
        rows = self._within_block(thresholds.PIECE_SIZE) // max(self._sample_size, reduction.width)
        if is_column_major(block):
            # A slab may be copied, so a large one is a small fraction of the data.
            most = int(_BLOCK_FRACTION * self.shape[0])
            if self.pieces_are_views:  # A slab of modest size is then allowed too.
                most = max(most, thresholds.MODEST_SIZE // thresholds.PIECE_SIZE * rows)
            rows = max(rows, min(_COLUMN_MAJOR_ROWS, most))
        return [(span,) for span in even_spans(len(block), rows, available_threads())]

    def _columns(self, block: np.ndarray) -> list[Index]:
        size = _VIEW_TILE_SIZE if self._is_plain_array() else thresholds.PIECE_SIZE
        # Wide enough to outweigh merging an n x n result per tile.
        cuts = self._tiles(block, len(block), max(len(block) ** 2 // 2, size))
        return [(slice(0, len(block)), *tile) for tile in cuts]

    def _tiles(self, block: np.ndarray, height: int, size: int) -> list[Index]:
        columns = max(self._within_block(size) // height, 1)
        return tiles(self.shape[1:], columns, available_threads(), is_column_major(block))

    def _within_block(self, size: int) -> int:
        """Shrink a piece so that those of all threads together fit in a block."""
        if self.in_memory:
            return size
        return max(min(size, self.memory.block_bytes // (FLOAT64_BYTES * available_threads())), 1)

    @property
    def pieces_are_views(self) -> bool:
        """Whether pieces are views of the data, not copies."""
        unchanged = self.preparation.offset is None and self.preparation.scale == 1
        unmasked = not isinstance(self.data, np.ma.MaskedArray)
        return unchanged and unmasked and self._stored_dtype == self.template.dtype

    def _is_plain_array(self) -> bool:
        return self.in_memory and self.data.flags.c_contiguous and self.pieces_are_views

    def _as_one_block(self) -> BlockReader:
        """Map the data whole, for the system to page in; a store goes to scratch space first."""
        data = self.data if isinstance(self.data, np.ndarray) else self._copy()
        mapped = BlockReader(data, self.shape, self.preparation)
        mapped._block_rows, mapped.track = self.shape[0], self.track
        return mapped

    def _times_samples(self, axis_map: AxisMap, preparation: Preparation) -> list[Any]:
        shape = (axis_map.shape[0], *self.shape[1:])
        if thresholds.THIN_ROWS * math.prod(shape) <= thresholds.PIECE_SIZE:
            result, tally = self._sum_products(axis_map, preparation)
            return [computed_reader(result), tally]
        allocate = np.zeros if self.in_memory else self.memory.zeros
        return self._by_tiles({0: axis_map}, allocate, self.template.dtype, preparation)

    def embed(self, maps: Mapping[int, AxisMap], may_round: bool) -> Reader:
        """Make one pass that embeds some axes, into a sketch within the working memory."""
        embedding = functools.partial(self._by_tiles, maps, self.memory.zeros)
        sketch: Reader
        # A file is not rounded to float32: data of nearly exact rank would then take another pass.
        if may_round and self.in_memory:
            with np.errstate(over="ignore", under="ignore"):
                (sketch,) = self._pass(functools.partial(embedding, np.dtype(np.float32)))
            sketch._survey = None if maps else self.survey
            if is_in_range(self.survey.squared_norm, sketch.template):
                return sketch
        (sketch,) = self._pass(functools.partial(embedding, self.template.dtype))
        return sketch

    def _by_tiles(
        self, maps: Mapping[int, AxisMap], allocate: Any, dtype: np.dtype, preparation: Preparation
    ) -> list[Any]:
        shape = tuple(maps[a].shape[0] if a in maps else n for a, n in enumerate(self.shape))
        is_flipped = self.in_memory and is_column_major(self.data)
        result = allocate(shape[::-1], dtype).T if is_flipped else allocate(shape, dtype)
        # One product of a view needs no room in cache, since BLAS cuts it up itself.
        is_view = self.pieces_are_views and not is_flipped and len(maps) == 1
        size = self._within_block(_VIEW_TILE_SIZE if is_view else thresholds.PIECE_SIZE)
        extents = (self._block_rows, *self.shape[1:])
        product, tallies = TiledProduct(self.shape, maps, np.asarray(result), size, extents), []
        self._each_block(lambda block, rows: tallies.append(product.add(block, rows, preparation)))
        return [computed_reader(result), sum(tallies)]

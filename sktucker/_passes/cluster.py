"""A reader of Dask arrays: each pass is a graph, run by the active scheduler."""

from __future__ import annotations

import functools
import math
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import delayed

from .._kernels.backend import Array
from .._kernels.maps import AxisMap
from .blocks import BlockReader, computed_reader
from .memory import MEBIBYTE, WorkingMemory
from .preparation import BadValueError, Preparation, naming_block, read_error
from .reader import Reader
from .reduction import Collector, Combine, Gather, Reduction, merge_outputs
from .stores import copy_by_chunks

_FAN_IN = 4  # A task merges this many results, so that the tree is shallow and no task holds many.
# A chunk that spans more blocks than this is split or copied, not recomputed for each block.
_MOST_RECOMPUTING = 4
# A result up to this fraction of the data is faster to work on locally than on workers.
_LOCAL_FRACTION = 1 / 9
# Computing so many chunks at once keeps the threads busy, and their results in the budget.
_CHUNKS_AT_ONCE = 4


def _has_workers() -> bool:
    """Return whether a `distributed` client is the active scheduler."""
    return hasattr(getattr(dask.base.get_scheduler(), "__self__", None), "scheduler_info")


def _edges(lengths: Sequence[int]) -> list[slice]:
    stops = np.cumsum(lengths).tolist()
    return [slice(stop - length, stop) for stop, length in zip(stops, lengths, strict=True)]


def _run_block(chunk: Callable[..., Any], block: np.ndarray, number: int, index: Any) -> list[Any]:
    index = tuple(slice(*span) for span in index)
    with naming_block(number, index[0]):
        return list(chunk(block, index))


def _merge_tree(combines: Sequence[Combine], parts: list[Any]) -> Any:
    merge, step = delayed(functools.partial(merge_outputs, combines)), _FAN_IN
    while True:
        parts = [merge(*parts[at : at + step]) for at in range(0, len(parts), step)]
        if len(parts) == 1:
            return parts[0]


def _outputs(reduction: Reduction, array: Any) -> list[Any]:
    """Return the delayed outputs of a reduction on each chunk."""
    shared = delayed(reduction.function, traverse=False)  # sent once, not once per chunk
    edges = [_edges(lengths) for lengths in array.chunks]
    outputs = []
    for number, (at, chunk) in enumerate(np.ndenumerate(array.to_delayed())):
        spans = [edges[axis][position] for axis, position in enumerate(at)]
        index = [(span.start, span.stop) for span in spans]
        outputs.append(delayed(_run_block)(shared, chunk, number, index))
    return outputs


def _all_samples(array: Any) -> Any:
    """Rechunk so that each chunk spans the sample axis."""
    chunks = (-1, *["auto"] * (array.ndim - 1))
    largest = math.prod(array.chunksize) * array.dtype.itemsize
    return array.rechunk(chunks, block_size_limit=max(largest, MEBIBYTE))


def _mapped(samples: Any, axis_map: AxisMap) -> Any:
    """Apply a map of the sample axis lazily."""
    size = axis_map.shape[0]

    def apply(array: Any, part: AxisMap) -> Any:
        chunks = ((size,), *array.chunks[1:])
        function = functools.partial(part.apply, axis=0)
        return array.map_blocks(function, chunks=chunks, meta=array._meta)

    if size > max(samples.chunks[0]):
        return apply(_all_samples(samples), axis_map)
    # Each product is smaller than its chunk, so summing them moves the least data.
    products = [
        apply(samples.blocks[number], axis_map.columns(rows))
        for number, rows in enumerate(_edges(samples.chunks[0]))
    ]
    return da.stack(products).sum(0)


class DaskReader(Reader):
    """Sends functions to the chunks, and brings only small results back."""

    is_local = False
    in_memory = False

    def __init__(self, data: Any, shape: tuple[int, ...], preparation: Preparation) -> None:
        sample_bytes = math.prod(shape[1:]) * np.dtype(f"float{preparation.bits}").itemsize
        longest = max(WorkingMemory().block_bytes // sample_bytes, 1)
        self._given, self._copies = data, list[np.ndarray]()  # the list is shared with views
        tallest = max(data.chunks[0])
        # Without workers to keep them, chunks that span many blocks would be computed for each.
        spans_many = tallest > _MOST_RECOMPUTING * longest
        self._needs_copy = spans_many and not _has_workers()
        longest = longest if spans_many else tallest
        lengths = [
            min(longest, length - start)
            for length in data.chunks[0]
            for start in range(0, length, longest)
        ]
        data = data.rechunk((tuple(lengths), *data.shape[1:]))
        if data.shape != shape:
            data = data.map_blocks(
                lambda block: block.reshape(-1, *shape[1:]),
                chunks=(tuple(lengths), *shape[1:]),
                new_axis=list(range(2, len(shape))),
                meta=np.empty((0,) * len(shape), data.dtype),
            )
        super().__init__(data, shape, preparation)
        self._rows = _edges(lengths)

    def blocks(self) -> list[slice]:
        return self._rows

    def read(self, rows: slice, number: int = 0) -> Array:
        if self._needs_copy:
            return self._local_copy().read(rows, number)
        with self._naming_failed_reads():
            return self.data[rows].compute()

    def _local_copy(self) -> BlockReader:
        """Copy the data to scratch space, once, computing each of its chunks once."""
        if not self._copies:
            given, cast = self._given, self.preparation.cast
            target = self.memory.zeros(given.shape, np.dtype(f"float{self.preparation.bits}"))
            most = self.memory.block_bytes // target.itemsize
            self._copies.append(
                copy_by_chunks(lambda at: cast(given[at].compute()), given.chunks, target, most)
            )
        return BlockReader(self._copies[0], self.shape, self.preparation)

    def _emit(
        self, emitting: Callable[[Preparation], Reduction], sample_shape: tuple[int, ...]
    ) -> Array:
        return self._lazily(emitting(self.preparation), sample_shape)

    def _lazily(self, reduction: Reduction, sample_shape: tuple[int, ...]) -> Any:
        parts = [output[0] for output in _outputs(reduction, self.data)]
        return self._lazy_stack(parts, sample_shape, self.template.dtype)

    def _lazy_stack(self, parts: list[Any], sample_shape: tuple[int, ...], dtype: np.dtype) -> Any:
        return da.concatenate(
            [
                da.from_delayed(part, (rows.stop - rows.start, *sample_shape), dtype)
                for part, rows in zip(parts, self._rows, strict=True)
            ]
        )

    def _stays_with_workers(self, shape: tuple[int, ...], dtype: np.dtype) -> bool:
        small = math.prod(shape) <= _LOCAL_FRACTION * self.size
        return not (small and self.memory.holds(shape, dtype))

    def _run(self, reduction: Reduction) -> list[Any]:
        if self._needs_copy:
            return self._local_copy()._run(reduction)
        combines = reduction.combines
        if reduction.columns:
            outputs = _outputs(reduction, _all_samples(self.data))
            with self._naming_failed_reads():
                return list(_merge_tree(combines, outputs).compute())
        outputs = _outputs(reduction, self.data)
        stored = [slot for slot, way in enumerate(combines) if way is Gather.STORE]
        # One sample of zeros shows the shapes that the reduction makes.
        probe = reduction.function(np.zeros((1, *self.shape[1:])), (slice(0, 1),)) if stored else []
        shapes = {slot: (self.shape[0], *probe[slot].shape[1:]) for slot in stored}
        large = [s for s in stored if self._stays_with_workers(shapes[s], probe[s].dtype)]
        with self._naming_failed_reads():
            fits = all(self.memory.holds(shapes[slot], probe[slot].dtype) for slot in large)
            if not (fits or _has_workers()):
                return self._collect(outputs, combines, at_once=_CHUNKS_AT_ONCE)
            if not large:
                return self._collect(outputs, combines, at_once=len(outputs))
            outputs = list(dask.persist(*outputs))
            rest = [slot for slot in range(len(combines)) if slot not in large]
            picked = [delayed([output[slot] for slot in rest]) for output in outputs]
            small = self._collect(picked, [combines[s] for s in rest], len(outputs))
        results = dict(zip(rest, small, strict=True))
        for slot in large:
            parts = [output[slot] for output in outputs]
            lazy = self._lazy_stack(parts, shapes[slot][1:], probe[slot].dtype)
            results[slot] = _kept_on_workers(lazy)
        return [results[slot] for slot in range(len(combines))]

    def _collect(self, outputs: list[Any], combines: Sequence[Combine], at_once: int) -> list[Any]:
        """Compute the outputs of `at_once` blocks at a time and combine them here."""
        collector = Collector(combines, self.shape[0], self.memory.zeros)
        gathered = [slot for slot, way in enumerate(combines) if isinstance(way, Gather)]
        merged = None
        for first in range(0, len(outputs), at_once):
            some = outputs[first : first + at_once]
            wanted = [
                [out[s] if s in gathered else None for s in range(len(combines))] for out in some
            ]
            partial, parts = dask.compute(_merge_tree(combines, some), wanted)
            for rows, part in zip(self._rows[first:], parts, strict=False):
                collector.write(part, rows)
            merged = merge_outputs(combines, merged, partial)
        assert merged is not None
        return collector.results(merged, computed_reader)

    def times_samples(self, axis_map: AxisMap) -> Reader:
        if not (self._sums(axis_map) or self._multiplies_a_copy(axis_map)):
            self.inspect()  # The graph that rechunks cannot return a tally.
        return super().times_samples(axis_map)

    def _sums(self, axis_map: AxisMap) -> bool:
        shape = (axis_map.shape[0], *self.shape[1:])
        return not self._stays_with_workers(shape, self.template.dtype)

    def _multiplies_a_copy(self, axis_map: AxisMap) -> bool:
        """Without workers, a sketch beyond memory is built in scratch space, from a copy there."""
        fits = self.memory.holds((axis_map.shape[0], *self.shape[1:]), self.template.dtype)
        return self._needs_copy or not (fits or _has_workers())

    def _times_samples(self, axis_map: AxisMap, preparation: Preparation) -> list[Any]:
        if self._multiplies_a_copy(axis_map):
            return self._local_copy()._times_samples(axis_map, preparation)
        if self._sums(axis_map):
            result, tally = self._sum_products(axis_map, preparation)
            return [computed_reader(result), tally]
        shape, dtype = (axis_map.shape[0], *self.shape[1:]), self.template.dtype
        prepared = self._lazily(Reduction.of(lambda piece: piece).after(preparation), shape[1:])
        parts = [_mapped(prepared[columns], part) for _, columns, part in axis_map.segments()]
        with self._naming_failed_reads():
            if self._stays_with_workers(shape, dtype):
                return [_kept_on_workers(da.concatenate(parts)), None]
            return [computed_reader(da.concatenate(parts).compute()), None]

    @contextmanager
    def _naming_failed_reads(self) -> Iterator[None]:
        """Find the block behind a failure, which Dask raises without its place."""
        try:
            yield
        except (BadValueError, MemoryError):
            raise
        except Exception as failure:
            for number, rows in enumerate(self._rows if _may_be_a_read(failure) else []):
                try:
                    self.data.blocks[number].sum().compute()
                except Exception as error:
                    raise read_error(number, rows, error) from error
            raise


def _may_be_a_read(failure: Exception) -> bool:
    """Return whether a failure arose in the caller's graph, not in sktucker or the cluster."""
    if type(failure).__module__.split(".")[0] in ("distributed", "concurrent", "asyncio"):
        return False
    files = [Path(frame.filename) for frame in traceback.extract_tb(failure.__traceback__)]
    ours = [file.is_relative_to(Path(__file__).parents[1]) for file in files]
    # In the traceback, a frame of sktucker after the scheduler's belongs to one of our own tasks.
    scheduled = [
        at
        for at, file in enumerate(files)
        if {"dask", "distributed"} & {*file.parts} and not ours[at]
    ]
    return bool(scheduled) and not any(ours[scheduled[0] :])


def _kept_on_workers(lazy: Any) -> Reader:
    reader = DaskReader(lazy, lazy.shape, Preparation.of_computed(lazy))
    reader.data = reader.data.persist()
    return reader

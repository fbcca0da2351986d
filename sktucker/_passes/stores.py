"""Chunked stores: their chunks, lazy xarray variables, and copies that read by sample."""

from __future__ import annotations

import itertools
import math
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from .preparation import read_error
from .reader import Track
from .tiling import tiles

_lock = threading.RLock()


def _renew_lock() -> None:
    """Give a forked process its own lock, since the thread that held the old one is gone."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def exclusive(store: Any) -> AbstractContextManager[Any]:
    """Keep other threads out of all stores while this one is used.

    A library such as netCDF4 crashes if two threads enter it, even for different files, and even
    to ask for a shape. So there is one lock for the process. Arrays need none, and neither do
    `LazyRows`, which take it themselves if they read a store.
    """
    return nullcontext() if isinstance(store, (np.ndarray, LazyRows)) else _lock


class LazyVariable:
    """An xarray variable that is still on disk, read in parts that it does not cache."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self.shape, self.dtype = variable.shape, variable.dtype
        on_disk = variable.encoding.get("preferred_chunks") or {}
        if len(on_disk) == len(self.shape) and not set(on_disk) <= set(variable.dims):
            on_disk = dict(zip(variable.dims, on_disk.values(), strict=True))  # it was renamed
        whole = dict(zip(variable.dims, (1, *self.shape[1:]), strict=False))
        self.chunks = tuple(on_disk.get(dim, whole[dim]) for dim in variable.dims)

    @staticmethod
    def is_lazy(variable: Any) -> bool:
        """Return whether a backend reads the variable on demand, so that it holds no array."""
        from_backend = type(getattr(variable, "_data", None)).__module__.startswith("xarray")
        return from_backend and not getattr(variable, "_in_memory", True)

    def __getitem__(self, index: Any) -> Any:
        return self._variable[index].values


class ComputedParts:
    """A Dask array that is read like a file, by computing the parts that are asked for."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks

    def __getitem__(self, index: Any) -> Any:
        return (self._array if index is Ellipsis else self._array[index]).compute()


@dataclass(frozen=True)
class LazyRows:
    """A dense array whose rows are made as they are read, like a file's."""

    read: Callable[[slice], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.read(rows)


def chunk_shape(store: Any) -> tuple[int, ...]:
    """Return the unit in which a store is decoded: one sample, if it is not chunked."""
    if hasattr(type(store), "chunking"):
        chunks = store.chunking()
    else:
        try:
            chunks = getattr(store, "chunks", None)
        except NotImplementedError:  # Zarr lists the lengths of chunks that differ elsewhere.
            chunks = getattr(store, "read_chunk_sizes", None)
    if not isinstance(chunks, (tuple, list)):
        chunks = (1, *store.shape[1:])
    return tuple(min(int(np.max(c)), n) for c, n in zip(chunks, store.shape, strict=True))


def copy_by_chunks(
    read: Callable[[Any], Any],
    lengths: Sequence[Sequence[int]],
    target: np.ndarray,
    most: int,
    track: Track = iter,
) -> np.ndarray:
    """Fill `target` from whole chunks of these lengths, about `most` entries at a time."""
    edges = [[0, *itertools.accumulate(each)] for each in lengths]
    at_once = max(most // math.prod(max(each) for each in lengths), 1)
    for number, tile in enumerate(track(tiles(tuple(map(len, lengths)), at_once, 1, False))):
        index = tuple(slice(e[s.start], e[s.stop]) for e, s in zip(edges, tile, strict=True))
        whole_samples = target[index].shape[1:] == target.shape[1:]
        try:
            target[index] = read(index[0] if whole_samples else index)
        except MemoryError:
            raise
        except Exception as error:
            raise read_error(number, index[0], error) from error
    return target

"""Choose the reader for an array."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.backend import as_float, backend_name, precision
from .blocks import BlockReader, is_file_backed
from .preparation import Preparation
from .reader import Reader
from .whole import WholeReader


def is_dask_array(data: Any) -> bool:
    """Tell whether `data` is a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(data, module.Array)


def is_stored(data: Any) -> bool:
    """Tell whether `data` is a memory map, or reads like an HDF5 or Zarr array."""
    if isinstance(data, np.ndarray):
        return is_file_backed(data)
    readable = hasattr(data, "shape") and hasattr(data, "__getitem__")
    typed = isinstance(getattr(data, "dtype", None), np.dtype)
    labelled = hasattr(data, "to_numpy")
    return readable and typed and not labelled and backend_name(data) == "numpy"


def _working_bits(data: Any) -> int:
    if backend_name(data) == "numpy":
        return 32 if data.dtype.kind == "f" and data.dtype.itemsize == 4 else 64
    if "float" in str(data.dtype):
        return 64 if data.dtype.itemsize == 8 else 32
    return int(precision(as_float(data[:0], 64)).bits)


def open_reader(
    data: Any, shape: tuple[int, ...] | None = None, *, allow_missing: bool = False
) -> Reader:
    """Wrap real-valued `data`, reading flat samples in `shape` if it is given."""
    kind: type[Reader] = WholeReader
    if is_dask_array(data):
        from .cluster import DaskReader

        kind = DaskReader
    elif is_stored(data) or (isinstance(data, np.ndarray) and data.size > thresholds.PIECE_SIZE):
        kind = BlockReader
    preparation = Preparation(_working_bits(data), allow_missing=allow_missing)
    reader = kind(data, shape or tuple(data.shape), preparation)
    reader.layout = tuple(data.shape)
    return reader


def in_blocks(*arrays: Any) -> Iterator[list[Any]]:
    """Yield the same samples of each array, a block at a time if any is in a file or lazy."""
    readers = [
        open_reader(each) if is_stored(each) or is_dask_array(each) else None for each in arrays
    ]
    cuts = [reader.blocks() for reader in readers if reader is not None]
    # The coarsest cut keeps the largest chunks whole.
    for number, rows in enumerate(min(cuts or [[slice(None)]], key=lambda cut: len(cut))):
        pairs = zip(arrays, readers, strict=True)
        yield [
            each[rows] if reader is None else reader.read(rows, number) for each, reader in pairs
        ]

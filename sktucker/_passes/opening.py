"""Choose the reader for an array."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.backend import as_float, backend_name, is_single, precision
from .blocks import BlockReader, is_file_backed
from .memory import FLOAT64_BYTES
from .preparation import BadValueError, Preparation, block_name
from .reader import Reader
from .stores import exclusive
from .whole import WholeReader

Result = TypeVar("Result")


def is_dask_array(data: Any) -> bool:
    """Return whether `data` is a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(data, module.Array)


def is_stored(data: Any) -> bool:
    """Return whether `data` is a memory map, or reads like an HDF5, Zarr or Dask array."""
    if isinstance(data, np.ndarray):
        return is_file_backed(data)
    with exclusive(data):
        readable = hasattr(data, "shape") and hasattr(data, "__getitem__")
        typed = readable and isinstance(getattr(data, "dtype", None), np.dtype)
        labelled = hasattr(data, "to_numpy")
    return typed and not labelled and backend_name(data) == "numpy"


def _working_bits(data: Any) -> int:
    if backend_name(data) == "numpy":
        return 32 if data.dtype.kind == "f" and is_single(data.dtype) else 64
    if "float" in str(data.dtype):
        return 64 if data.dtype.itemsize == FLOAT64_BYTES else 32
    return int(precision(as_float(data[:0], 64)).bits)


def open_reader(
    data: Any,
    shape: tuple[int, ...] | None = None,
    *,
    allow_missing: bool = False,
    bits: int | None = None,
    note_on_holes: str = "",
) -> Reader:
    """Wrap real-valued `data`. Flat samples are read in `shape`; `bits` overrides its precision."""
    kind: type[Reader] = WholeReader
    if is_dask_array(data):
        from .cluster import DaskReader

        kind = DaskReader
    elif is_stored(data) or (isinstance(data, np.ndarray) and data.size > thresholds.PIECE_SIZE):
        kind = BlockReader
    with exclusive(data):
        bits, given_shape = bits or _working_bits(data), tuple(data.shape)
    preparation = Preparation(bits, allow_missing=allow_missing, note_on_holes=note_on_holes)
    reader = kind(data, shape or given_shape, preparation)
    reader.given_shape = given_shape
    return reader


def map_blocks(function: Callable[..., Result], *arrays: Any) -> Iterator[Result]:
    """Call a function on the same samples of each array: by blocks, if any is not in memory."""
    readers = [open_reader(each) if is_stored(each) else None for each in arrays]
    cuts = [reader.blocks() for reader in readers if reader is not None]
    if not cuts:
        yield function(*arrays)
        return
    # The coarsest partition keeps the largest chunks whole.
    for number, rows in enumerate(min(cuts, key=lambda cut: len(cut))):
        pairs = zip(arrays, readers, strict=True)
        try:
            yield function(*(a[rows] if r is None else r.read(rows, number) for a, r in pairs))
        except BadValueError as error:
            place = block_name(number, rows)
            raise BadValueError(f"In {place}, counting from its first sample: {error}") from None

"""Read the entries of sparse containers, without changing or converting the caller's."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._kernels.backend import backend_name
from .._passes.opening import is_dask_array
from .._tensors.sparse import Entries


def is_sparse(X: Any) -> bool:
    """Return whether `X` is a sparse array of any library."""
    if is_dask_array(X):
        return is_sparse(X._meta)
    if backend_name(X) == "pytorch":
        return "sparse" in str(X.layout)
    from_pydata = any(kind.__module__.split(".")[0] == "sparse" for kind in type(X).__mro__)
    return from_pydata or scipy.sparse.issparse(X) or isinstance(X, Entries)


def entries_of(X: Any, name: str) -> Entries:
    """Return the stored entries of a SciPy or pydata sparse array."""
    if isinstance(X, Entries):
        return X
    if is_dask_array(X) or backend_name(X) == "pytorch":
        raise TypeError(
            f"Sparse Dask and PyTorch arrays are not supported. Pass {name} as a SciPy or pydata "
            "sparse array: call compute() on a Dask array, or build scipy.sparse.coo_array from "
            "a tensor's values() and indices()."
        )
    if scipy.sparse.issparse(X):
        coo = copy.copy(X).tocoo()  # SciPy may set a flag on the array that it converts.
        coords = coo.coords if hasattr(coo, "coords") else (coo.row, coo.col)
    else:
        _require_zero_fill(X.fill_value, name)
        coords = (coo := X.asformat("coo")).coords
    return Entries(tuple(map(int, coo.shape)), list(coords), np.asarray(coo.data))


def table_entries(table: Any, name: str) -> Entries | None:
    """Return the entries of a pandas DataFrame, if all its columns are sparse."""
    fills = [getattr(dtype, "fill_value", None) for dtype in table.dtypes]
    if not fills or any(fill is None for fill in fills):
        return None
    for fill in fills:
        _require_zero_fill(fill, name)
    # Column by column, since pandas converts to SciPy only if SciPy is recent.
    columns = [column.array for _, column in table.items()]
    rows = [column.sp_index.indices for column in columns]
    coords = np.concatenate(rows), np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return Entries(table.shape, coords, np.concatenate([column.sp_values for column in columns]))


def stacked_entries(samples: Sequence[Any], name: str) -> Entries:
    """Stack sparse samples of one shape."""
    if not all(map(is_sparse, samples)):
        raise ValueError(f"{name} mixes sparse and dense samples. Convert them all to one kind.")
    parts = [entries_of(sample, name) for sample in samples]
    shape = (len(parts), *parts[0].shape)
    placed = [
        Entries(shape, [np.full(len(part.values), number), *part.coords], part.values)
        for number, part in enumerate(parts)
    ]
    return Entries.joined(shape, placed)


def _require_zero_fill(fill: Any, name: str) -> None:
    if not np.array_equal(fill, 0):
        raise ValueError(
            f"{name} is sparse with fill_value={fill}, but an absent entry must be zero. Build it "
            "with fill_value=0, or pass it as a dense array."
        )

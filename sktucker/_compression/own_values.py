"""Open any container in the dtype that its values really have.

A fit may turn everything into floats. Compression promises an error against the caller's own
values, so here no cast may go unnoticed.
"""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse

from .._inputs.containers import as_data
from .._inputs.labels.batches import in_one_order
from .._inputs.lists import is_table, samples_in
from .._inputs.shapes import tensor_shape
from .._kernels.backend import as_float, backend_name, to_numpy
from .._passes.memory import require_memory, working_bytes
from .._passes.opening import is_dask_array
from .._passes.preparation import BadValueError
from .._passes.stores import LazyRows, exclusive
from .._tensors.sparse import Entries

LARGEST_EXACT = 2**53
"""Up to here, float64 holds every whole number."""


def own_values(X: Any) -> tuple[Any, bool]:
    """Return an array or a store of the values, and whether any had to be rounded for that."""
    data = as_data(X)
    if is_dask_array(data):
        return _in_delivered_dtype(data), False
    if backend_name(data) != "numpy":
        # NumPy lacks some of the narrow floats of other libraries.
        name = str(data.dtype).split(".")[-1]
        is_narrow = "float" in name and name not in ("float16", "float32", "float64")
        return to_numpy(as_float(data, 32) if is_narrow else data), False
    if is_table(X) and not isinstance(data, Entries):
        data = _in_common_dtype(X, data)
    values = data.values if isinstance(data, Entries) else data
    is_converted = is_table(X) or isinstance(X, (list, tuple)) or _holds_objects(X)
    if is_converted and values.dtype == np.float64 and (abs(values) >= LARGEST_EXACT).any():
        return _with_large_integers(X, data)
    return _dense_rows(data) if isinstance(data, Entries) else data, False


def read_samples(data: Any, rows: slice | None = None) -> np.ndarray:
    """Read all of the data, or some samples, in its own dtype and with its mask."""
    if is_dask_array(data):
        return np.asanyarray((data if rows is None else data[rows]).compute())
    with exclusive(data):
        return np.asanyarray(data[rows or slice(0, data.shape[0])] if data.shape else data[...])


def read_around(data: Any, place: tuple[int, ...]) -> np.ndarray:
    """Read a small part that holds one entry. Dask would drop a fill value as it joins chunks."""
    spans = tuple(slice(at, at + 1) for at in place)
    return read_samples(data[spans]) if is_dask_array(data) else read_samples(data, spans[0])


def _in_delivered_dtype(lazy: Any) -> Any:
    """Dask only declares a dtype. The chunks of a packed netCDF variable come as floats."""
    import dask

    chunks = lazy.to_delayed().ravel()
    dtype = chunks[0].dtype.compute()
    if dtype != lazy.dtype:
        dtype = np.result_type(*set(dask.compute(*(chunk.dtype for chunk in chunks))))
    if dtype.kind not in "biuf":
        raise ValueError(
            f"X declares dtype {lazy.dtype}, but its chunks hold {dtype}. Convert them to float."
        )
    return lazy.map_blocks(_exactly_as, dtype, meta=lazy._meta.astype(dtype))


def _exactly_as(chunk: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if chunk.dtype == dtype:
        return chunk
    with np.errstate(all="ignore"):
        cast = chunk.astype(dtype)
        is_changed = (cast.astype(chunk.dtype) != chunk) | (cast != chunk)
    if np.ma.filled(is_changed & (chunk == chunk), False).any():
        raise BadValueError(
            f"The chunks of X differ in dtype, and {dtype} cannot hold one of {chunk.dtype}. Give "
            "them one dtype, as in X.map_blocks(lambda chunk: chunk.astype(float), dtype=float)."
        )
    return cast


def _in_common_dtype(table: Any, floats: np.ndarray) -> np.ndarray:
    """Return a table in the common dtype of its columns, unless holes need floats."""
    if (own := table.to_numpy()).dtype.kind in "biuf":
        return own
    # pandas gives objects for its dtypes with holes, even where there is none.
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in table.dtypes]
    if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return floats
    common = np.result_type(*dtypes)
    return floats if np.isnan(floats).any() else own.astype(common)


def _holds_objects(X: Any) -> bool:
    with exclusive(X):
        return getattr(getattr(X, "dtype", None), "kind", "") == "O"


def _with_large_integers(X: Any, data: Any) -> tuple[Any, bool]:
    """Look at the caller's own numbers, where conversion to floats may have rounded some."""
    floats = read_samples(_dense_rows(data)) if isinstance(data, Entries) else data
    is_observed = ~np.isnan(np.ma.filled(floats, np.nan))
    X = X if samples_in(X) is None else in_one_order(X)
    numbers = np.array(_as_objects(X), object).reshape(floats.shape)[is_observed].tolist()
    numbers = [int(each) if isinstance(each, Integral) else each for each in numbers]
    # Unlike NumPy, Python compares an integer with a float exactly.
    pairs = zip(numbers, np.asarray(floats)[is_observed].tolist(), strict=True)
    if not any(isinstance(number, int) and number != near for number, near in pairs):
        return floats, False
    for dtype in (np.int64, np.uint64):
        limits = np.iinfo(dtype)
        if all(isinstance(each, int) and limits.min <= each <= limits.max for each in numbers):
            integers = np.zeros(floats.shape, dtype)
            integers[is_observed] = np.array(numbers, dtype)
            return integers if is_observed.all() else np.ma.MaskedArray(
                integers, ~is_observed
            ), False
    return floats, True


def _as_objects(X: Any) -> Any:
    """Return nested lists of the numbers in a container, each of its own type."""
    if is_table(X):
        return X.rows() if hasattr(type(X), "rows") else list(X.itertuples(False, None))
    if isinstance(X, (list, tuple)):
        return [_as_objects(each) for each in X]
    if not np.ndim(X):
        return X
    if _holds_objects(X):
        return _as_objects(np.asarray(X).tolist())
    return np.asarray(read_samples(own_values(X)[0])).tolist()


def _dense_rows(entries: Entries) -> Any:
    """Return a store that fills in the zeros of the samples that are read."""
    shape, dtype = entries.shape, entries.dtype
    width = math.prod(tensor_shape(entries, None)[1:]) if len(shape) > 1 else 1
    cure = "Compress X in parts, or store it as a sparse array."
    require_memory(working_bytes(width), f"A dense sample of shape {shape[1:]}", cure)
    features = entries.features() if len(shape) > 1 else np.zeros_like(entries.coords[0])
    # SciPy has no sparse float16.
    values = entries.values.astype(np.float32 if dtype == np.float16 else dtype.newbyteorder("="))
    matrix = scipy.sparse.csr_array((values, (entries.coords[0], features)), (shape[0], width))

    def read(rows: slice) -> np.ndarray:
        return matrix[rows, :].toarray().reshape(-1, *shape[1:]).astype(dtype, copy=False)

    return LazyRows(read, shape, dtype)

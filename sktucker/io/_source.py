"""Open an array for compression, and note what must come back with its values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs.containers import as_dense_data, is_table
from .._inputs.labels import Labels, all_labels_of
from .._inputs.shapes import tensor_shape
from .._inputs.sparse import is_sparse
from .._kernels.backend import as_float, backend_name, to_numpy
from .._passes import Reader, open_reader
from .._passes.opening import is_dask_array
from .._passes.stores import exclusive
from ._compressed import DTYPES, as_tensor_shape


@dataclass(frozen=True)
class Source:
    """The array as it was given, and a reader of it in float64."""

    data: Any
    reader: Reader
    shape: tuple[int, ...]
    dtype: np.dtype
    is_masked: bool
    labels: Labels | None
    name: str | None

    @staticmethod
    def of(X: Any) -> Source:
        """Open whatever `fit` takes, and also a vector or a number."""
        data = as_dense_data(X)
        if is_table(X) and isinstance(data, np.ndarray):
            # A fit converts a table, but here its values must keep their dtype.
            data = own if (own := X.to_numpy()).dtype.kind in "biuf" else data
        if backend_name(data) != "numpy":
            # NumPy lacks some of the narrow floats of other libraries.
            is_narrow = "float" in str(data.dtype) and _dtype_name(data) not in DTYPES
            data = to_numpy(as_float(data, 32) if is_narrow else data)
        with exclusive(data):
            shape = tuple(map(int, data.shape))
        if len(shape) < 2:
            data = read_whole(data).reshape(as_tensor_shape(shape))
        reader = open_reader(data, tensor_shape(data, None), allow_missing=True, bits=64)
        # Only a part that has been read tells what netCDF unpacks, and whether it masks.
        first = data._meta if is_dask_array(data) else read_whole(data, 1)
        # Sparse values are read as floats, whatever they are.
        name = _dtype_name(X if is_sparse(X) else first)
        dtype = np.dtype(name if name in DTYPES else np.float64)
        is_masked = isinstance(first, np.ma.MaskedArray)
        return Source(data, reader, shape, dtype, is_masked, *all_labels_of(X))


def _dtype_name(array: Any) -> str:
    """Return the name of a dtype, without its library or its byte order."""
    return getattr(array.dtype, "name", str(array.dtype).split(".")[-1])


def read_whole(data: Any, n_samples: int | None = None) -> np.ndarray:
    """Read all of the data, or its first samples, in its own dtype and with its mask."""
    if is_dask_array(data):
        return np.asanyarray(data.compute())
    with exclusive(data):
        return np.asanyarray(data[0 : n_samples or data.shape[0]] if data.shape else data[...])

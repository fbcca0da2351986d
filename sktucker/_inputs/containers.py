"""Convert the containers that X may come in, and reject the rest with a clear error."""

from __future__ import annotations

import datetime
import math
import numbers
import os
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
from sklearn.utils import check_array

from .._kernels.backend import auto_sharded, backend_name, backend_of
from .._passes.opening import is_dask_array, is_stored
from .._passes.stores import exclusive
from .._tensors.sparse import Entries, SparseTensor
from .._tensors.sparse.entries import sums_by
from .declared_holes import converts_on_read, mask_before_conversion, mask_fills, warn_of_lost_sign
from .fills import fills_of
from .labels.alignment import Alignment
from .labels.batches import Alignments, in_one_order, warn_of_mixed_orders
from .labels.record import Labels, dims_of, labels_of
from .labels.tables import n_table_axes
from .lists import is_array_like, is_table, samples_in
from .masks import stack_masked, with_numpy_mask
from .shapes import tensor_shape
from .sparse import entries_of, is_sparse, stacked_entries, table_entries
from .tiff import fills_of_tiff, is_tiff, read_tiff
from .units import recorded_units, units_of, warn_of_other_units
from .wrappers import as_numpy, has_own, refuse_object, unwrapped

_TEMPORAL = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)


def as_data(X: Any, name: str = "X") -> Any:
    """Return real data that `open_data` takes, with holes masked; copy only lists and tables."""
    if isinstance(X, (str, os.PathLike)):
        raise ValueError(
            f"{name} must be an array, but is the text or path {str(X)!r}. Open the file first, as "
            "in numpy.load(path, mmap_mode='r'), which leaves the values on disk."
        )
    X = _unwrap_and_mask(X, name)
    if isinstance(X, (list, tuple)) or samples_in(X) is not None:
        X = in_one_order(X)
        X = _stack(samples_in(X) or X, name)
    elif is_table(X):
        X = _from_table(X, name)
    if is_sparse(X):
        X = entries_of(X, name)
    elif backend_name(X) == "pytorch":
        X = X.detach()
    elif backend_name(X) == "jax":
        X = auto_sharded(X)
    elif not (is_stored(X) or is_dask_array(X)):
        X = as_numpy(X, name)
        X = _from_objects(X, name) if X.dtype == object else X
    with exclusive(X):
        dtype, shape = X.dtype, X.shape
    if "complex" in str(dtype) or getattr(dtype, "kind", "") == "c":
        raise ValueError(
            f"Complex data not supported. Pass abs({name}), or stack the real and "
            "imaginary parts along a new axis."
        )
    if backend_name(X) == "numpy" and dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must hold real numbers, but has dtype {dtype}. Convert it to float."
        )
    if any(math.isnan(length) for length in shape):
        raise ValueError(
            f"{name} has unknown chunk sizes. Call {name}.compute_chunk_sizes() first."
        )
    return X


def _unwrap_and_mask(X: Any, name: str) -> Any:
    """Take the array out of one container, and mask its holes; lazy data stays lazy."""
    # The fills come from attributes of the container, which the bare array lacks.
    if is_tiff(X):
        fills, data = fills_of_tiff(X), read_tiff(X, name)
    else:
        fills = fills_of(X)
        if fills is not None and converts_on_read(X):
            return mask_before_conversion(X, fills)
        data = with_numpy_mask(unwrapped(X, name))
        warn_of_lost_sign(X, data)
    return data if fills is None else mask_fills(data, fills)


def as_dense_data(X: Any, name: str = "X") -> Any:
    """Like `as_data`, but sparse data becomes a store that densifies samples as they are read."""
    data = as_data(X, name)
    if not isinstance(data, Entries):
        return data
    if len(data.shape) == 1:
        return sums_by(data.coords[0], data.values, data.shape[0])
    tensor_shape(data, None)
    return SparseTensor.open(data).dense_samples(in_callers_units=True).data


def aligned(
    X: Any, labels: Labels | None, first: int = 1, against: str = "fit saw"
) -> tuple[Any, Alignment | Alignments]:
    """Put labelled data in the order of `labels` from axis `first` on, and drop its own."""
    warn_of_other_units([X], recorded_units(labels), against)
    is_list = samples_in(X) is not None
    if is_list and dims_of(X) is None:
        return X, Alignment()
    if is_list and (each := Alignments.of(X, labels, first, against)) is not None:
        warn_of_mixed_orders(X, labels, each)
        return as_data(_stack(each.apply(X), "X")), each
    alignment = Alignment.of(X, labels, first, against)
    X, has_dims = alignment.apply(as_data(X) if is_list else X), dims_of(X) is not None
    return as_data(X) if has_dims else X, alignment


def with_columns_of(reference: Any, table: Any) -> Any:
    """Put the columns of a table in the order of another's, if the two have the same names."""
    if not (n_table_axes(reference) and n_table_axes(table)):
        return table
    alignment = Alignment.quietly([table], labels_of([reference]), 1, "")[0]
    return alignment.apply(table)


def _refuse_dates(name: str) -> NoReturn:
    raise ValueError(f"{name} must hold real numbers, but has dates or durations. Drop them.")


def _refuse_columns_of_arrays(name: str) -> NoReturn:
    raise ValueError(
        f"{name} is a table with a column of arrays among other columns. Pass that column alone, "
        "pick it with ColumnTransformer, or stack the arrays with numpy.stack."
    )


def _from_table(table: Any, name: str) -> Any:
    """Convert a pandas or polars DataFrame."""
    kinds = {getattr(dtype, "kind", "f") for dtype in table.dtypes}
    if kinds & set("mM") or any(getattr(d, "is_temporal", bool)() for d in table.dtypes):
        _refuse_dates(name)
    if (entries := table_entries(table, name)) is not None:
        return entries
    if "O" in kinds:
        cells = table.to_numpy(dtype=object)
        if cells.shape[1] > 1 and any(map(_is_sample, cells[:1].flat)):
            _refuse_columns_of_arrays(name)
        return cells
    if any(
        getattr(d, "is_nested", bool)() or getattr(d, "is_object", bool)() for d in table.dtypes
    ):
        # polars has dtypes of its own for a column of arrays.
        if len(table.columns) > 1:
            _refuse_columns_of_arrays(name)
        return _stack(table.to_series().to_list(), name)
    return check_array(
        table,
        dtype=[np.float64, np.float32],
        ensure_all_finite=False,
        ensure_min_samples=0,
        ensure_min_features=0,
    )


def _from_objects(objects: np.ndarray, name: str) -> Any:
    """Convert an object array of numbers, or a column that holds one array per sample."""
    if objects.ndim == 1 and any(map(_is_sample, objects)):
        return _stack(list(objects), name)
    objects = np.ma.filled(objects, np.nan)
    examples = dict(zip(map(type, objects.flat), objects.flat, strict=True))
    if objects.ndim > 1 and any(map(_is_sample, examples.values())):
        is_column = objects.shape[1:] == (1,)
        return _stack((objects[:, 0] if is_column else objects).tolist(), name)
    kinds = set(examples)
    if any(issubclass(kind, _TEMPORAL) for kind in kinds):
        _refuse_dates(name)
    if absent := tuple(kind for kind in kinds if kind.__name__ in ("NAType", "MaskedConstant")):
        objects = np.frompyfunc(lambda x: np.nan if isinstance(x, absent) else x, 1, 1)(objects)
    imaginary = any(issubclass(kind, (complex, np.complexfloating)) for kind in kinds)
    try:
        return objects.astype(complex if imaginary else np.float64)
    except (TypeError, ValueError) as error:
        for each in examples.values():
            if not _is_number(each):
                refuse_object(each, name, error)
        raise


def _is_number(item: Any) -> bool:
    """Return whether an item is a scalar or a missing value. Text and dates are refused later."""
    is_missing = item is None or type(item).__name__ in ("NAType", "MaskedConstant")
    return is_missing or np.isscalar(item) or isinstance(item, (numbers.Number, *_TEMPORAL))


def _is_sample(item: Any) -> bool:
    return not _is_number(item) and (is_array_like(item) or with_numpy_mask(item) is not item)


def _open_sample(sample: Any, name: str) -> Any:
    """Return the array that a sample holds, with its holes masked; a file is not read yet."""
    if (inner := samples_in(sample)) is not None:
        return _stack(inner, name, is_sample=True)
    if type(sample) in (np.ndarray, list, tuple) or _is_number(sample):
        return sample
    data = _unwrap_and_mask(sample, name)
    if n_table_axes(data):
        return as_data(data, name)
    is_known = is_sparse(data) or is_stored(data) or is_dask_array(data)
    if is_known or backend_name(data) != "numpy" or isinstance(data, (list, tuple)):
        return data
    array = as_numpy(data, name)
    # scikit-learn splits MNE's Epochs into a list of Epochs that hold one sample each.
    return array[0] if has_own(data, "get_data") and array.shape[:1] == (1,) else array


def _stack(samples: Sequence[Any], name: str, is_sample: bool = False) -> Any:
    """Stack a list of samples by position, keeping masks and the array type."""
    if samples_in(samples) is not None:
        warn_of_other_units(samples, units_of(samples), "its first sample has")
        samples = [_open_sample(each, name) for each in samples]
    ragged = f"{name} is ragged: a sample has rows of different lengths. Pad or crop them."
    try:
        with exclusive(samples):
            shapes = [tuple(np.shape(sample)) for sample in samples]
    except ValueError as error:
        raise ValueError(ragged) from error
    if is_sample and len(set(shapes)) > 1:
        raise ValueError(ragged)
    for position, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(
                f"{name} is ragged: sample 0 has shape {shapes[0]} but sample {position} "
                f"has shape {shape}. Crop or resize the samples to one shape. Or pad them with "
                "NaN, for an estimator that takes holes, such as TuckerHOOI(missing='impute')."
            )
    if not samples or not shapes[0]:
        has_mask = any(isinstance(sample, np.ma.MaskedArray) for sample in samples)
        return stack_masked(samples) if has_mask else np.asarray(samples)
    if any(map(is_sparse, samples)):
        return stacked_entries(samples, name)
    # JAX stacks NumPy arrays with its own, but PyTorch does not.
    can_stack = backend_name(samples[0]) == "jax" or set(map(backend_name, samples)) == {"pytorch"}
    if can_stack and not any(map(np.ma.isMaskedArray, samples)):
        return backend_of(samples[0]).stack(list(samples))
    samples = [_read(sample) for sample in samples]
    if any(isinstance(sample, np.ma.MaskedArray) for sample in samples):
        return stack_masked(samples)
    return np.asarray(samples)


def _read(sample: Any) -> Any:
    """Read one sample of a list. Only indexing gives a netCDF variable's mask."""
    if is_dask_array(sample):
        return sample.compute()
    with exclusive(sample):
        return sample[...] if is_stored(sample) else sample

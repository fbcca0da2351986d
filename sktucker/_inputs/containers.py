"""Accept the many forms of X, and refuse the rest by name."""

from __future__ import annotations

import datetime
import math
import os
from typing import Any, NoReturn

import numpy as np
from sklearn.utils import check_array

from .._kernels.backend import backend_name, backend_of
from .._passes.opening import is_dask_array, is_stored
from .._passes.stores import exclusive
from .._tensors.sparse import Entries, SparseTensor
from .._tensors.sparse.entries import sums_by
from .declared_holes import with_holes_masked
from .labels.alignment import Alignment
from .labels.record import Labels, dims_of, first_sample, is_labelled, labels_of
from .masks import stack_masked, with_numpy_mask
from .shapes import tensor_shape
from .sparse import entries_of, is_sparse, stacked_entries, table_entries
from .units import recorded_units, units_of, warn_of_other_units
from .wrappers import unwrapped

_TEMPORAL = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)


def is_table(X: Any) -> bool:
    """Tell whether `X` is a DataFrame. Its type is asked, since a store would search its file."""
    return hasattr(type(X), "columns") and hasattr(type(X), "dtypes")


def as_data(X: Any, name: str = "X") -> Any:
    """Return real data that `open_data` takes, with holes masked; copy only lists and tables."""
    if isinstance(X, (str, os.PathLike)):
        raise ValueError(
            f"{name} must be an array, but is the text or path {str(X)!r}. Open the file first, as "
            "in numpy.load(path, mmap_mode='r'), which leaves the values on disk."
        )
    X = with_holes_masked(X, name)
    if isinstance(X, (list, tuple)):
        X = _stack(X, name)
    elif is_table(X):
        X = _from_table(X, name)
    if is_sparse(X):
        X = entries_of(X, name)
    elif backend_name(X) == "pytorch":
        X = X.detach()
    elif backend_name(X) == "numpy" and not (is_stored(X) or is_dask_array(X)):
        X = X if isinstance(X, np.ma.MaskedArray) else np.asarray(X)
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


def as_dense_data(X: Any, name: str = "X") -> Any:
    """Like `as_data`, but sparse data becomes a store that fills in the samples that are read."""
    data = as_data(X, name)
    if not isinstance(data, Entries):
        return data
    if len(data.shape) == 1:
        return sums_by(data.coords[0], data.values, data.shape[0])
    tensor_shape(data, None)
    return SparseTensor.open(data).dense_samples(in_callers_units=True).data


def aligned(
    X: Any, labels: Labels | None, first: int = 1, against: str = "fit saw"
) -> tuple[Any, Alignment]:
    """Put labelled data in the order of `labels` from axis `first` on, and drop its own."""
    if dims_of(X) is None and labels is not None and _labelled_among(X):
        # Plain samples are in the right order already, and the others are brought to it.
        X = [
            aligned([each], labels, first, against)[0][0] if is_labelled(each) else each
            for each in X
        ]
    warn_of_other_units([X], recorded_units(labels), against)
    if dims_of(X) is None:
        return X, Alignment()
    alignment = Alignment.of(X, labels, first, against)
    return as_data(alignment.apply(X if is_labelled(X) else as_data(X))), alignment


def with_columns_of(reference: Any, table: Any) -> Any:
    """Put the columns of a table in the order of another's, if the two have the same names."""
    if not (is_table(reference) and is_table(table)):
        return table
    wanted, given = list(reference.columns), list(table.columns)
    is_reordering = wanted != given and len(given) == len(set(given)) == len(wanted)
    return table[wanted] if is_reordering and set(given) == set(wanted) else table


def _labelled_among(samples: Any) -> list[Any]:
    """Return the labelled samples of a list. One that starts with a number holds none."""
    if not isinstance(samples, (list, tuple)) or not samples or np.isscalar(samples[0]):
        return []
    return [each for each in samples if dims_of(each) is not None]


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
    return objects.astype(complex if imaginary else np.float64)


def _is_sample(item: Any) -> bool:
    if np.isscalar(item):
        return False
    return is_sparse(item) or bool(np.shape(with_numpy_mask(item)))


def _stack(samples: list[Any] | tuple[Any, ...], name: str) -> Any:
    """Stack a list of samples, keeping masks, the order of labels and the array type."""
    if labelled := _labelled_among(samples):
        labels = labels_of(labelled[0], keep_all=True)
        samples = [aligned(each, labels, 0, "its first sample has")[0] for each in samples]
    is_plain = set(map(type, samples)) <= {list, tuple, np.ndarray}
    if not (is_plain or np.isscalar(samples[0])):
        warn_of_other_units(samples, units_of(samples), "its first sample has")
        samples = [with_holes_masked(with_columns_of(samples[0], each), name) for each in samples]
    try:
        with exclusive(samples):
            shapes = [_shape_of(sample) for sample in samples]
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged: a sample has rows of different lengths. Pad or crop them."
        ) from error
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
    if backend_name(samples[0]) != "numpy" and not any(map(np.ma.isMaskedArray, samples)):
        return backend_of(samples[0]).stack(list(samples))
    samples = [_read(sample, name) for sample in samples]
    if any(isinstance(sample, np.ma.MaskedArray) for sample in samples):
        return stack_masked(samples)
    return np.asarray(samples)


def _shape_of(sample: Any) -> tuple[int, ...]:
    """Return the shape of a sample, without converting the arrays that it may be a list of."""
    if isinstance(sample, (list, tuple)) and sample and not np.isscalar(first_sample(sample)[0]):
        (inner,) = {_shape_of(unwrapped(with_numpy_mask(each), "X")) for each in sample}
        return (len(sample), *inner)
    return tuple(np.shape(sample))


def _read(sample: Any, name: str) -> Any:
    """Read one sample of a list. Only indexing gives a netCDF variable's mask."""
    if isinstance(sample, (list, tuple)):
        return _stack(sample, name) if sample and not np.isscalar(sample[0]) else sample
    if is_table(sample):
        return as_data(sample, name)
    if is_dask_array(sample):
        return sample.compute()
    with exclusive(sample):
        return sample[...] if is_stored(sample) else sample

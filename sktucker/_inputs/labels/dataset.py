"""A fitted model as a labelled xarray Dataset."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._kernels.backend import Array, to_numpy
from ..._kernels.products import Factors
from ..._warnings import warn
from .record import Coordinate, Labels, index_along, is_level, multiindex_of
from .values import Values, as_array, as_index

_PANDAS_KINDS = ("categorical", "interval", "period", "zoned")


def labelled_dataset(
    core: Array | None, factors: Factors, mean: Array | None, labels: Labels
) -> Any:
    """Copy a model into an xarray Dataset."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray. Install it with: pip install xarray") from error
    # The caller's dimensions keep their names. Then come our own, and then other coordinates.
    taken = set(labels["dims"]) - {""}
    dims = [dim or _unique_name(f"axis_{axis}", taken) for axis, dim in enumerate(labels["dims"])]
    inner = [
        dim if factor is None else _unique_name(f"{dim}_component", taken)
        for dim, factor in zip(dims, factors, strict=True)
    ]
    arrays = [("core", inner, core, labels["attrs"]), ("mean", dims[1:], mean, labels["attrs"])]
    for dim, component, factor in zip(dims, inner, factors, strict=True):
        arrays.append((f"{dim}_factor", [dim, component], factor, []))
    variables = {
        _unique_name(name, taken): (its_dims, np.array(to_numpy(array)), _attrs(attrs))
        for name, its_dims, array, attrs in arrays
        if array is not None
    }
    dataset = xarray.Dataset(variables)
    others = {each["name"] for each in labels["coords"]}

    def name_of(each: Coordinate) -> str:
        name, axes = each["name"], each["axes"]
        if len(axes) == 1 and name == labels["dims"][axes[0]]:
            return dims[axes[0]]
        is_free = name not in taken or name in (labels["dims"][axis] for axis in axes)
        return name if is_free else _unique_name(f"{name}_", taken | others)

    for axis, dim in enumerate(dims):
        if levels := list(filter(is_level, index_along(labels, axis))):
            index = multiindex_of(levels).set_names(list(map(name_of, levels)))
            dataset = dataset.assign_coords(xarray.Coordinates.from_pandas_multiindex(index, dim))
    for each in labels["coords"]:
        name, values = name_of(each), each["values"]
        if not is_level(each):
            its_dims = [dims[axis] for axis in each["axes"]]
            dataset = dataset.assign_coords({name: (its_dims, _for_xarray(values))})
        dataset.variables[name].attrs.update(_attrs(each["attrs"]))
    return dataset


def labelled_part(
    part: Array, shape: tuple[int, ...], index: Any, labels: Labels, name: str | None
) -> Any:
    """Give `array[index]` the labels of that part, if xarray would index it as NumPy does."""
    entries = index if isinstance(index, tuple) else (index,)
    picks = [at for at, e in enumerate(entries) if e is not Ellipsis and not isinstance(e, slice)]
    arrays = [to_numpy(entries[at]) for at in picks if np.ndim(entries[at])]
    # NumPy moves the axis of an array to the front if a slice separates it from an integer.
    is_separated = bool(arrays) and picks[-1] - picks[0] >= len(picks)
    if is_separated or sum(a.ndim for a in arrays) > 1 or any(e is None for e in entries):
        return part
    try:
        whole = labelled_dataset(None, [None] * len(shape), None, labels)
    except ImportError:
        warn("The labels of this array need xarray. Install it to get them back.")
        return part
    import xarray

    nothing = np.broadcast_to(False, shape)
    blank = xarray.DataArray(nothing, whole.coords, labels["dims"], name, _attrs(labels["attrs"]))
    return blank[index].copy(deep=False, data=np.asarray(part))


def _for_xarray(values: Values) -> Any:
    """Rebuild a coordinate in a form that xarray will not convert."""
    import pandas as pd

    if values["kind"] in _PANDAS_KINDS:
        return as_index(values)
    array = as_array(values)
    if values["kind"] == "objects" and array.ndim == 1:  # It would turn pd.NA into NaN.
        return pd.Index(array, dtype=object, tupleize_cols=False)
    return array


def _unique_name(name: str, taken: set[str]) -> str:
    """Reserve a name, with underscores added until it is not in use."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _attrs(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    return {key: _attr(value) for key, value in pairs}


def _attr(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)(map(_attr, value))
    # A NumPy scalar was recorded as an array without axes.
    return copy.copy(value)[()] if isinstance(value, np.ndarray) else value

"""The record of the dimensions, coordinates and units of labelled input.

It is made of plain dictionaries, so that a pickled model names no private class. Names are
kept as text, since a file can hold no other kind, and xarray can index no other.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, TypeAlias, TypedDict

import numpy as np

from ..lists import arrays_in, first_sample, samples_in
from .tables import n_table_axes, names_of
from .values import Values, are_same, as_array, as_multiindex, plain_array, plain_index, plain_level


class Coordinate(TypedDict):
    """One coordinate. The levels of a MultiIndex are one each, and follow each other in order."""

    name: str
    axes: tuple[int, ...]
    values: Values
    attrs: list[tuple[str, Any]]


class Labels(TypedDict):
    """A name for each axis, or ""; the coordinates; and the attributes that give units."""

    dims: list[str]
    coords: list[Coordinate]
    attrs: list[tuple[str, Any]]


AxisLabels: TypeAlias = list[tuple[str, np.ndarray | None]]
"""For each axis, its name or "", and its index if it has one. Release 0.2 recorded only this."""


def is_labelled(X: Any) -> bool:
    """Return whether `X` is an xarray DataArray or Variable, without importing xarray."""
    from_xarray = any(kind.__module__.startswith("xarray") for kind in type(X).__mro__)
    return from_xarray and hasattr(X, "dims") and hasattr(X, "dtype")


def has_labels(X: Any) -> bool:
    """Return whether `X` is an xarray object, a table or a Series."""
    return type(X) not in (np.ndarray, list, tuple) and (is_labelled(X) or n_table_axes(X) > 0)


def first_labelled(X: Any) -> tuple[Any, int] | None:
    """Return the first labelled array in `X` and its depth. A table counts only inside a list."""
    found = next((each for each in arrays_in(X) if has_labels(each[0])), None)
    return found if found and (found[1] or is_labelled(found[0])) else None


def dims_of(X: Any) -> list[str] | None:
    """Return the name of each axis, if `X` is labelled. The axes of lists and tables have none."""
    if (found := first_labelled(X)) is None:
        return None
    sample, depth = found
    own = map(str, sample.dims) if is_labelled(sample) else [""] * n_table_axes(sample)
    return [*[""] * depth, *own]


def labels_of(X: Any, keep_all: bool = False) -> Labels | None:
    """Copy the labels of `X`, if it has any, without those that are too large for a model."""
    if (found := first_labelled(X)) is None or (dims := dims_of(X)) is None:
        return None
    sample, depth = found
    if not is_labelled(sample):
        names = coordinate("", (len(dims) - 1,), names_of(sample))
        return {"dims": dims, "coords": [names], "attrs": []}

    def is_kept(name: str, axes: tuple[int, ...], is_lazy: bool) -> bool:
        # A coordinate across samples and features can be as large as the data.
        is_small = 0 not in axes or len(axes) == 1 or len(axes) == 2 < len(dims)
        return (is_small or keep_all) and bool(axes or not depth)

    coords = coordinates_of(X, is_kept) + (_scalars_of_samples(X) if depth == 1 else [])
    attrs = [(key, value) for key, value in _plain_attrs(sample) if key == "units"]
    return {"dims": dims, "coords": coords, "attrs": attrs}


def all_labels_of(X: Any) -> tuple[Labels | None, str | None]:
    """Copy every coordinate and plain attribute of a DataArray, and its name."""
    if not is_labelled(X) or (labels := labels_of(X, keep_all=True)) is None:
        return None, None
    name = getattr(X, "name", None)
    return {**labels, "attrs": _plain_attrs(X)}, None if name is None else str(name)


def coordinates_of(
    X: Any, is_kept: Callable[[str, tuple[int, ...], bool], bool]
) -> list[Coordinate]:
    """Copy the coordinates that `is_kept` picks by name, axes and laziness; read no others."""
    import pandas as pd

    sample, depth = first_labelled(X) or first_sample(X)
    variables = dict(sample.coords.variables) if hasattr(sample, "coords") else {}
    levels: dict[Hashable, tuple[Any, int]] = {}
    for dim in sample.dims:
        index = getattr(sample.xindexes.get(dim), "index", None) if dim in variables else None
        if isinstance(index, pd.MultiIndex):
            del variables[dim]
            levels |= {name: (index, number) for number, name in enumerate(index.names)}
    coords: list[Coordinate] = []
    for name in [*levels, *(name for name in variables if name not in levels)]:
        variable = variables[name]
        axes = tuple(depth + sample.dims.index(dim) for dim in variable.dims)
        if is_kept(str(name), axes, variable.chunks is not None):
            values = plain_level(*levels[name]) if name in levels else _plain_values(variable)
            coords.append(coordinate(name, axes, values, _plain_attrs(variable)))
    return coords


def coordinate(
    name: Hashable, axes: tuple[int, ...], values: Values, attrs: Any = ()
) -> Coordinate:
    """Make the record of one coordinate."""
    return {"name": str(name), "axes": axes, "values": values, "attrs": list(attrs)}


def index_along(labels: Labels, axis: int) -> list[Coordinate]:
    """Return the coordinates that index an axis: its own, its levels, or none."""
    return [
        each
        for each in labels["coords"]
        if each["axes"] == (axis,) and (is_level(each) or each["name"] == labels["dims"][axis])
    ]


def is_level(each: Coordinate) -> bool:
    """Return whether a coordinate is a level of a MultiIndex."""
    return bool(each["values"]["kind"] == "level")


def multiindex_of(levels: list[Coordinate]) -> Any:
    """Rebuild the MultiIndex of a stacked axis."""
    return as_multiindex([each["values"] for each in levels], [each["name"] for each in levels])


def axis_labels(labels: Labels) -> AxisLabels:
    """Reduce labels to the name and the index of each axis, as plots show them."""
    reduced: AxisLabels = []
    for axis, name in enumerate(labels["dims"]):
        values = None
        # A loaded model may lack the library that its coordinates came from.
        with suppress(ImportError):
            if (index := index_along(labels, axis)) and is_level(index[0]):
                values = np.array(multiindex_of(index))
            elif index:
                values = as_array(index[0]["values"])
        reduced.append((name, values))
    return reduced


def from_axis_labels(axes: AxisLabels) -> Labels:
    """Build the record from names and indexes alone."""
    dims = [name for name, _ in axes]
    coords = [
        coordinate(dims[axis], (axis,), plain_array(values))
        for axis, (_, values) in enumerate(axes)
        if values is not None
    ]
    return {"dims": dims, "coords": coords, "attrs": []}


def of_samples(labels: Labels, n_axes: int) -> Labels:
    """Keep the labels of the sample axis alone, for flat rows that were given a shape."""
    return {
        "dims": [labels["dims"][0], *[""] * (n_axes - 1)],
        "coords": [each for each in labels["coords"] if each["axes"] == (0,)],
        "attrs": labels["attrs"],
    }


def of_features(labels: Labels | None, batch: Any) -> Labels | None:
    """Drop what describes particular samples, for a model that keeps none of them."""
    if labels is None:
        return None
    coords = [each for each in labels["coords"] if 0 not in each["axes"]]
    if is_labelled(batch):
        # A scalar that changes between batches, such as the year, is true of only some samples.
        known = {each["name"]: each["values"] for each in coords if not each["axes"]}
        scalars = coordinates_of(batch, lambda name, axes, _: not axes and name in known)
        stale = {c["name"] for c in scalars if not are_same(c["values"], known[c["name"]])}
        coords = [each for each in coords if each["name"] not in stale]
    return {**labels, "coords": coords}


def _scalars_of_samples(X: Any) -> list[Coordinate]:
    """Gather the scalar coordinates of a list; those that vary label the sample axis."""
    coords, samples = [], samples_in(X) or [X]
    for name, variable in (samples[0].coords if hasattr(samples[0], "xindexes") else {}).items():
        if variable.ndim:
            continue
        found = [each.coords.variables.get(name) for each in samples if hasattr(each, "xindexes")]
        if len(found) < len(samples) or any(each is None or each.ndim for each in found):
            continue
        with suppress(TypeError):  # Scalars of unrelated types make no coordinate.
            values = np.stack([np.asarray(each.values) for each in found])
            is_constant = are_same(plain_array(values[1:]), plain_array(values[:-1]))
            axes, values = ((), values[0, ...]) if is_constant else ((0,), values)
            coords.append(coordinate(name, axes, plain_array(values), _plain_attrs(variable)))
    return coords


def _plain_values(variable: Any) -> Values:
    if variable.ndim == 1 and (not isinstance(variable.dtype, np.dtype) or variable.dtype == "O"):
        return plain_index(variable.to_index().to_flat_index())
    return plain_array(np.asarray(variable.values))


def _plain_attrs(holder: Any) -> list[tuple[str, Any]]:
    """Copy the attributes that netCDF could hold. Others might not pickle, and are left out."""
    attrs = []
    for key, value in holder.attrs.items():
        with suppress(TypeError):
            attrs.append((str(key), _plain_attr(value)))
    return attrs


def _plain_attr(value: Any) -> Any:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, (np.ndarray, np.generic, bytes)) and not np.array(value).dtype.hasobject:
        return plain_array(np.array(value))["array"]
    if type(value) in (list, tuple):
        return type(value)(map(_plain_attr, value))
    if value is None or type(value) in (bool, int, float):
        return value
    raise TypeError

"""The labels of a model, as a file holds them, and the checks of what a file claims."""

from __future__ import annotations

import datetime
import re
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from .._inputs.labels.record import (
    AxisLabels,
    Labels,
    axis_labels,
    from_axis_labels,
    index_along,
    is_level,
)
from .._inputs.labels.values import DATE_FIELDS, Values, as_array, as_index, plain_array, shape_of

_DTYPE_KINDS = {
    "array": "biufcmMSU", "strings": "U", "dates": "M", "objects": "O", "zoned": "M",
    "cftime": "i", "period": "i", "categorical": "i", "level": "i",
}  # fmt: skip
_SETTINGS: dict[str, dict[str, type]] = {
    "cftime": {"calendar": str, "has_year_zero": bool},
    "categorical": {"categories": dict, "ordered": bool},
    "level": {"categories": dict},
    "interval": {"left": dict, "right": dict, "closed": str},
    "period": {"freq": str},
    "zoned": {"zone": str},
}
_PANDAS_MISSING = ("NA", "NaT")


def legacy_labels(labels: Labels) -> AxisLabels:
    """Return the labels as release 0.2 reads them: indexes alone, with objects as text."""
    axes = axis_labels(labels)
    for axis, (name, values) in enumerate(axes):
        if values is None:
            continue
        if index_along(labels, axis)[0]["values"]["kind"] == "zoned":
            values = values.astype("datetime64[us]").astype(object)  # xarray gave it these.
        axes[axis] = name, _text(values) if values.dtype == object else values
    return axes


def storable(labels: Labels) -> Labels:
    """Return the labels with text in place of the objects that a file cannot represent."""
    coords = labels["coords"]
    return {**labels, "coords": [{**c, "values": _storable_values(c["values"])} for c in coords]}


def restored(legacy: Any, labels: Any, shape: tuple[int | None, ...]) -> Labels | None:
    """Return the labels of a file, checked against `shape`, where `None` is an unlabelled axis."""
    if labels is None and legacy is None:
        return None
    if labels is None:
        labels = from_axis_labels(legacy)
    _require(labels.keys() == {"dims", "coords", "attrs"})
    _require(isinstance(labels["dims"], list) and all(type(d) is str for d in labels["dims"]))
    _require(len(labels["dims"]) == len(shape), "the sample shape")
    _check_attrs(labels["attrs"])
    for each in labels["coords"]:
        _require(each.keys() == {"name", "axes", "values", "attrs"} and type(each["name"]) is str)
        axes = each["axes"]
        _require(type(axes) is tuple and all(type(axis) is int and axis >= 0 for axis in axes))
        each["values"] = _restored_values(each["values"])
        _require(shape_of(each["values"]) == tuple(shape[a] for a in axes), "the sample shape")
        _check_attrs(each["attrs"])
    for axis in range(len(shape)):
        index = index_along(labels, axis)
        _require(len(index) <= 1 or all(map(is_level, index)))
    return labels


def _is_plain(value: Any, allow_nan: bool = True) -> bool:
    if type(value) is tuple:
        return all(_is_plain(each, allow_nan) for each in value)
    if isinstance(value, (np.integer, np.floating, np.bool_, np.str_)):
        value = value.item()
    if type(value) is float:
        return allow_nan or value == value
    return value is None or type(value) in (bool, int, str)


def _tagged(label: Any) -> Any:
    """Return a label as plain data, or raise TypeError if a file cannot represent it."""
    if type(label) is tuple:
        return tuple(map(_tagged, label))
    if _is_plain(label):
        return label
    if type(label) is datetime.date:
        return {"date": label.isoformat()}
    for name in _PANDAS_MISSING:
        if label is getattr(sys.modules.get("pandas"), name, None):
            return {"pandas": name}
    raise TypeError


def _untagged(data: Any) -> Any:
    if type(data) is tuple:
        return tuple(map(_untagged, data))
    if _is_plain(data):
        return data
    if data.keys() == {"date"}:
        return datetime.date.fromisoformat(data["date"])
    _require(data.keys() == {"pandas"} and data["pandas"] in _PANDAS_MISSING)
    import pandas as pd

    return getattr(pd, data["pandas"])


def _text(objects: np.ndarray) -> np.ndarray:
    return np.array([str(each) for each in objects.flat]).reshape(objects.shape)


def _storable_values(values: Values) -> Values:
    if values["kind"] != "objects":
        return {k: _storable_values(v) if isinstance(v, dict) else v for k, v in values.items()}
    objects = values["array"]
    # A flat list keeps a tuple from being read as one more axis.
    stored: Values = {"kind": "objects", "items": list(objects.flat), "shape": objects.shape}
    if all(_is_plain(each, allow_nan=False) for each in objects.flat):
        return stored
    try:
        exact = [_tagged(each) for each in objects.flat]
    except TypeError:
        return plain_array(_text(objects))
    # Older releases read only `items`, and text matches any label there.
    return stored | {"items": [str(each) for each in objects.flat], "exact": exact}


def _restored_values(values: Values) -> Values:
    kind = values["kind"]
    if kind == "objects":
        items = values["items"]
        _require(all(map(_is_plain, items)))
        with suppress(ImportError):  # Without pandas, the text stands for its labels.
            items = [_untagged(each) for each in values.get("exact") or items]
        objects = np.fromiter(items, object).reshape(values["shape"])
        return {"kind": kind, "array": objects}
    parts = _SETTINGS.get(kind, {}) | ({} if kind == "interval" else {"array": np.ndarray})
    _require(values.keys() == {"kind", *parts})
    _require(all(isinstance(values[name], part) for name, part in parts.items()))
    values = {k: _restored_values(v) if isinstance(v, dict) else v for k, v in values.items()}
    if kind == "interval":
        _require(shape_of(values["left"]) == shape_of(values["right"]))
    else:
        _require(values["array"].dtype.kind in _DTYPE_KINDS[kind])
    if kind == "cftime":
        _require(values["array"].shape[-1:] == (len(DATE_FIELDS),))
    elif kind in _SETTINGS:
        _require(len(shape_of(values)) == 1)
    if "categories" in values:
        (count,) = shape_of(values["categories"])
        _require(((values["array"] >= -1) & (values["array"] < count)).all())
    if kind == "zoned":  # pandas would open any path that follows this prefix.
        _require(re.fullmatch(r"(?!dateutil/)\w[\w+:/-]*", values["zone"]))
    if kind in _SETTINGS:
        # Only pandas and cftime know every valid date, and a model must load without them.
        with suppress(ImportError):
            (as_array if kind == "cftime" else as_index)(values)
    return values


def _check_attrs(attrs: Any) -> None:
    _require(isinstance(attrs, list) and all(isinstance(key, str) for key, _ in attrs))


def _require(condition: Any, other: str = "the format") -> None:
    if not condition:
        raise ValueError(f"its labels disagree with {other}")

"""The values of a coordinate as plain data, from which pandas rebuilds the real index.

A model must pickle, save and load without pandas or cftime, so it holds none of their objects.
"""

from __future__ import annotations

import datetime
import sys
from typing import Any, TypeAlias

import numpy as np

Values: TypeAlias = dict[str, Any]
"""A `kind` and its parts, which are arrays, strings, flags and other values."""

DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def plain_array(array: np.ndarray) -> Values:
    """Copy an array of any shape and dtype."""
    if array.dtype.kind not in "OTV":
        # pandas indexes only the machine's own byte order.
        return {"kind": "array", "array": np.array(array, array.dtype.newbyteorder("="))}
    array = array.astype(object)
    items = list(array.flat)
    if all(isinstance(item, str) for item in items):
        return {"kind": "strings", "array": array.astype(str)}
    if all(type(item) is datetime.date for item in items):
        return {"kind": "dates", "array": array.astype("datetime64[D]")}
    cftime = sys.modules.get("cftime")
    if cftime and all(isinstance(item, cftime.datetime) for item in items):
        calendars = {(item.calendar, bool(item.has_year_zero)) for item in items}
        if len(calendars) == 1:
            ((calendar, has_year_zero),) = calendars
            fields = np.array([[getattr(item, name) for name in DATE_FIELDS] for item in items])
            return {
                "kind": "cftime",
                "array": fields.reshape(*array.shape, -1),
                "calendar": calendar,
                "has_year_zero": has_year_zero,
            }
    return {"kind": "objects", "array": array}


def plain_index(index: Any) -> Values:
    """Copy a pandas index of one level."""
    import pandas as pd

    if isinstance(index, pd.CategoricalIndex):
        return {
            "kind": "categorical",
            "array": np.array(index.codes),
            "categories": plain_index(index.categories),
            "ordered": bool(index.ordered),
        }
    if isinstance(index, pd.IntervalIndex):
        left, right = plain_index(index.left), plain_index(index.right)
        return {"kind": "interval", "left": left, "right": right, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "array": np.array(index.asi8), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = str(index.tz)
        try:
            pd.DatetimeTZDtype(tz=zone)
        except (KeyError, TypeError, ValueError):  # A zone without a name keeps its instants.
            zone = "UTC"
        return {"kind": "zoned", "array": np.array(index.tz_convert(None)), "zone": zone}
    return plain_array(np.asarray(index))


def plain_level(index: Any, number: int) -> Values:
    """Copy one level of a MultiIndex. `unstack` follows the order of its categories."""
    codes, categories = np.array(index.codes[number]), plain_index(index.levels[number])
    return {"kind": "level", "array": codes, "categories": categories}


def shape_of(values: Values) -> tuple[int, ...]:
    """Return the shape of the coordinate."""
    if values["kind"] == "interval":
        return shape_of(values["left"])
    shape = values["array"].shape
    return shape[:-1] if values["kind"] == "cftime" else shape


def are_same(first: Any, second: Any) -> bool:
    """Return whether two records are identical, so that they need no matching."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(are_same(first[k], second[k]) for k in first)
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return type(first) is type(second) and first == second
    if (first.dtype, first.shape) != (second.dtype, second.shape):
        return False
    # The bytes of an object array are addresses, so equal bytes mean the very same objects.
    return first.tobytes() == second.tobytes()


def as_array(values: Values) -> np.ndarray:
    """Rebuild the values as a new NumPy array; dates with a time zone are given in UTC."""
    kind = values["kind"]
    if kind in ("array", "objects", "zoned"):
        return values["array"].copy()
    if kind in ("strings", "dates"):
        return values["array"].astype(object)
    if kind == "cftime":
        return _calendar_dates(values)
    return np.array(as_index(values))


def as_index(values: Values) -> Any:
    """Rebuild the values as a new pandas index, flattened if they have several axes."""
    import pandas as pd

    kind = values["kind"]
    if kind == "level":
        return as_multiindex([values], [None]).get_level_values(0)
    if kind == "categorical":
        dtype = pd.CategoricalDtype(as_index(values["categories"]), values["ordered"])
        return pd.Index(pd.Categorical.from_codes(values["array"].copy(), dtype=dtype))
    if kind == "interval":
        left, right = as_index(values["left"]), as_index(values["right"])
        return pd.IntervalIndex.from_arrays(left, right, values["closed"])
    if kind == "period":
        dtype = pd.PeriodDtype(values["freq"])
        return pd.Index(pd.arrays.PeriodArray(values["array"].copy(), dtype=dtype))
    if kind == "zoned":
        return pd.DatetimeIndex(as_array(values)).tz_localize("UTC").tz_convert(values["zone"])
    array = as_array(values).ravel()
    if array.dtype in (np.float16, np.longdouble):  # pandas cannot index these.
        array = array.astype(np.float32 if array.dtype == np.float16 else np.float64)
    return pd.Index(array.astype(object) if array.dtype.kind == "S" else array)


def as_multiindex(levels: list[Values], names: list[Any]) -> Any:
    """Rebuild a MultiIndex from its levels."""
    import pandas as pd

    categories = [as_index(level["categories"]) for level in levels]
    return pd.MultiIndex(categories, [level["array"].copy() for level in levels], names=names)


def _calendar_dates(values: Values) -> np.ndarray:
    import cftime

    # xarray infers the calendar from the class of a date.
    calendar, has_year_zero = values["calendar"], values["has_year_zero"]
    kind: Any = {
        "standard": cftime.DatetimeGregorian,
        "proleptic_gregorian": cftime.DatetimeProlepticGregorian,
        "julian": cftime.DatetimeJulian,
        "noleap": cftime.DatetimeNoLeap,
        "all_leap": cftime.DatetimeAllLeap,
        "360_day": cftime.Datetime360Day,
    }.get(calendar, cftime.datetime)
    rows = values["array"].reshape(-1, len(DATE_FIELDS)).tolist()
    dates = [kind(*row, calendar=calendar, has_year_zero=has_year_zero) for row in rows]
    return np.array(dates, object).reshape(shape_of(values))

"""Read what the attributes of the CF conventions declare as missing, without reading any data."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._passes.opening import is_stored
from .._passes.stores import exclusive
from .labels.record import is_labelled
from .wrappers import first_tiff_page, has_own

# The last two are no part of CF, but are what several raster readers call `_FillValue`.
_MARKERS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_RANGES = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


@dataclass(frozen=True)
class Fills:
    """The values that stand for holes, in the units and the dtype in which the data arrives."""

    dtype: np.dtype
    values: tuple[Any, ...]
    """The declared markers, `_FillValue` first. NaN needs no declaring, and is left out."""
    rounded: tuple[Any, ...] = ()
    """What those markers became if they, or the data, were once in float32."""
    low: float = -math.inf
    high: float = math.inf
    compared_as: np.dtype | None = None
    """The dtype whose order the range follows, if `_Unsigned` says that it is not the data's."""
    marker_text: str = ""
    range_text: str = ""
    may_be_packed: bool = False
    """Whether the range has the dtype of packed integers, while nothing tells how to unpack it."""

    @property
    def has_range(self) -> bool:
        """Whether values can be invalid without being a marker."""
        return self.low > -math.inf or self.high < math.inf

    def is_marker(self, block: np.ndarray) -> np.ndarray:
        """Mark the entries that equal a marker."""
        found = np.zeros_like(block, bool)
        for value in dict.fromkeys((*self.values, *self.rounded)):
            found |= block == value
        return found

    def is_outside(self, block: np.ndarray) -> np.ndarray:
        """Mark the entries outside the valid range."""
        block = block if self.compared_as is None else block.astype(self.compared_as)
        return np.asarray((block < self.low) | (block > self.high))


def attributes_of(X: Any, names: Sequence[str]) -> dict[str, Any]:
    """Read those of these attributes that an xarray object, or an array in a file, has."""
    if isinstance(X, (np.ndarray, list, tuple)):
        return {}
    with exclusive(X):
        attrs: Any = {}
        if has_own(X, "attrs"):
            attrs = X.attrs if is_labelled(X) or is_stored(X) else {}
        elif has_own(X, "ncattrs"):
            attrs = {name: getattr(X, name) for name in X.ncattrs() if name in names}
        elif has_own(X, "maskandscale"):
            attrs = X._attributes
        return {n: attrs[n] for n in names if n in attrs} if isinstance(attrs, Mapping) else {}


def fills_of(X: Any) -> Fills | None:
    """Return what one array declares, or `None` if it declares nothing or masks by itself."""
    if (page := first_tiff_page(X)) is not None:
        tag = page.tags.get("GDAL_NODATA")
        return None if tag is None else _declared({"nodata": tag.value}, page.dtype, {})
    if not (attrs := attributes_of(X, (*_MARKERS, *_RANGES, *_PACKING))):
        return None
    with exclusive(X):
        if has_own(X, "maskandscale"):  # This is a variable of SciPy's netCDF reader.
            return None if X.maskandscale else _declared(attrs, X.data.dtype, {})
        if not (has_own(X, "dtype") and isinstance(X.dtype, np.dtype)):
            return None
        if has_own(X, "attrs"):
            return _declared(attrs, X.dtype, getattr(X, "encoding", {}) if is_labelled(X) else {})
        return None if getattr(X, "mask", True) else _of_netcdf(X, attrs)


def _of_netcdf(variable: Any, attrs: dict[str, Any]) -> Fills | None:
    """Read a netCDF4 variable that does not mask. It may still unpack, even its markers."""
    if not (variable.scale and attrs.keys() & set(_PACKING)) or variable.dtype.kind not in "iuf":
        return _declared(attrs, variable.dtype, {})
    packing = {name: attrs.pop(name) for name in _PACKING if name in attrs}
    stored = _as_signed_or_not(variable.dtype, packing)

    def unpacked(packed: list[Any]) -> np.ndarray:
        # These are netCDF4's own steps, so that they round alike.
        array = np.array(packed, stored)
        array = array * packing["scale_factor"] if "scale_factor" in packing else array
        return array + packing["add_offset"] if "add_offset" in packing else array

    for name in attrs.keys() & set(_MARKERS):
        fitted = (
            _fitted(number, stored, "_Unsigned" in packing) for number in _numbers(attrs[name])
        )
        attrs[name] = unpacked([each for each in fitted if each is not None])
    dtype = np.asarray(variable[(slice(0, 1),) * variable.ndim]).dtype
    return _declared(attrs, dtype, {**packing, "dtype": variable.dtype})


def _declared(attrs: Mapping[Any, Any], dtype: np.dtype, undone: Mapping[Any, Any]) -> Fills | None:
    """Interpret attributes for data of a dtype; `undone` is the packing that a reader removed."""
    if dtype.kind not in "iuf":
        return None
    dtype = dtype.newbyteorder("=")
    values, rounded, texts = [], [], []
    for name in _MARKERS:
        for number in _numbers(attrs.get(name)):
            if (value := _fitted(number, dtype, "_Unsigned" in attrs)) is not None:
                values.append(value)
                rounded += _roundings(number, dtype)
                texts.append(f"{name}={number!s}")
    low, high = _valid_range(attrs, dtype, undone)
    ordered = _as_signed_or_not(dtype, attrs)
    limits = (f"{n}={', '.join(map(str, _numbers(attrs[n])))}" for n in _RANGES if n in attrs)
    ends = [attrs[name] for name in _RANGES if name in attrs]
    fills = Fills(
        dtype, tuple(dict.fromkeys(values)), tuple(rounded), low, high,
        None if ordered == dtype else ordered, ", ".join(texts), " and ".join(limits),
        dtype.kind == "f" and "dtype" not in undone and any(map(_is_packed_dtype, ends)),
    )  # fmt: skip
    return fills if fills.values or fills.has_range else None


def _is_packed_dtype(attribute: Any) -> bool:
    """Tell whether an attribute has one of the short integer dtypes that data is packed in."""
    dtype = np.dtype(getattr(attribute, "dtype", float))
    return dtype.kind in "iu" and dtype.itemsize <= np.dtype(np.int16).itemsize


def _valid_range(
    attrs: Mapping[str, Any], dtype: np.dtype, undone: Mapping[Any, Any]
) -> tuple[float, float]:
    """Return the least and the greatest valid value, in the units in which the data arrives."""
    ends = _numbers(attrs.get("valid_range"))
    if len(ends) != 2:
        ends = [next(iter(_numbers(attrs.get(name))), None) for name in ("valid_min", "valid_max")]
    is_unpacked = bool(undone.keys() & set(_PACKING))
    packing = undone if is_unpacked else attrs
    stored = np.dtype(undone.get("dtype", dtype)) if is_unpacked else dtype
    scale = float(next(iter(_numbers(packing.get("scale_factor"))), 1)) or 1.0
    offset = float(next(iter(_numbers(packing.get("add_offset"))), 0))
    limits = [-math.inf, math.inf]
    for side, end in enumerate(ends):
        if end is None:
            continue
        outward, is_whole = (-1, 1)[side], isinstance(end, np.integer)
        limit = end.item()
        if is_whole and "_Unsigned" in packing:
            same_bits = _fitted(end, _as_signed_or_not(stored, packing), True)
            limit = limit if same_bits is None else same_bits.item()
        # CF wants the range in packed units, but a float beside packed integers is not in them.
        is_in_packed_units = is_whole or stored.kind == "f"
        if is_unpacked and is_in_packed_units:
            # Half a step more keeps the last valid integer inside, however it was rounded.
            limit = (limit + (outward / 2 if stored.kind in "iu" else 0)) * scale + offset
        elif not (is_unpacked or is_in_packed_units):
            limit = (limit - offset) / scale
        if (scale, offset) != (1, 0) and not is_in_packed_units:
            limit += outward * (abs(scale) if is_unpacked else math.copysign(1, scale)) / 2
        if scale < 0 and is_unpacked == is_in_packed_units:
            side = 1 - side
        near = _roundings(end if limit == end else np.float64(limit), dtype)
        limits[side] = (min, max)[side]([limit, *map(float, near)])
    # Ends in the wrong order would leave nothing valid, so they say nothing.
    if limits[0] > limits[1]:
        return -math.inf, math.inf
    # As float64, an end beyond a narrow dtype is compared without an overflow.
    low, high = (each if isinstance(each, int) else np.float64(each) for each in limits)
    return low, high


def _as_signed_or_not(dtype: np.dtype, attrs: Mapping[Any, Any]) -> np.dtype:
    """Apply `_Unsigned`, by which a format without unsigned integers holds them."""
    said = attrs.get("_Unsigned")
    said = (said.decode(errors="replace") if isinstance(said, bytes) else str(said)).lower()
    kind = {"true": "u", "false": "i"}.get(said)
    return np.dtype(f"{kind}{dtype.itemsize}") if kind and dtype.kind in "iu" else dtype


def _numbers(attribute: Any) -> list[Any]:
    """Return the numbers in an attribute as NumPy scalars, without NaN and what is no number."""
    if isinstance(attribute, (list, tuple)):
        return [number for each in attribute for number in _numbers(each)]
    if isinstance(attribute, (str, bytes)):
        text = attribute if isinstance(attribute, str) else attribute.decode(errors="replace")
        words = text.strip("[]() ").replace(",", " ").split()
        return _numbers([_parsed(word) for word in words])
    array = np.asarray(attribute).ravel()
    if array.dtype.kind in "SU" or (array.dtype == object and isinstance(attribute, np.ndarray)):
        return _numbers(array.tolist())
    return [each for each in array if each == each] if array.dtype.kind in "iuf" else []


def _parsed(word: str) -> Any:
    with suppress(ValueError):
        return int(word)
    with suppress(ValueError):
        return float(
            word.removesuffix("f") if word[-1:] == "f" and "inf" not in word.lower() else word
        )
    # In Zarr's format 3, xarray writes a float as the base64 of its eight bytes.
    with suppress(ValueError):
        if word.endswith("="):
            return np.frombuffer(base64.b64decode(word, validate=True), "<f8").item()
    return None


def _fitted(number: Any, dtype: np.dtype, wraps: bool = False) -> Any:
    """Return a number in a dtype, or `None` if no entry of that dtype can have meant it."""
    if dtype.kind == "f":
        with np.errstate(all="ignore"):
            value = dtype.type(number)
        return (
            value if np.isinf(value) == np.isinf(number) and bool(value) == bool(number) else None
        )
    if not np.isfinite(number) or number != int(number):
        return None
    whole, limits = int(number), np.iinfo(dtype)
    count = limits.max - limits.min + 1
    if wraps and -count // 2 <= whole < count:
        whole = (whole - limits.min) % count + limits.min
    return dtype.type(whole) if limits.min <= whole <= limits.max else None


def _roundings(number: Any, dtype: np.dtype) -> list[Any]:
    """List the floats that stand for a number: 1e20 in float32 is not 1e20 in float64."""
    if dtype.kind != "f":
        return []
    meant = np.float64(str(number)) if isinstance(number, np.float32) else number
    forms = number, meant, _fitted(number, np.dtype(np.float32))
    fitted = (_fitted(each, dtype) for each in forms if each is not None)
    return [each for each in fitted if each is not None]

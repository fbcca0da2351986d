"""Read what the attributes of the CF conventions declare as missing, without reading any data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._passes.stores import exclusive
from .._warnings import warn
from .attributes import NUMBER_WITH_COMMA, as_text, attributes_of, numbers_in
from .labels.record import is_labelled
from .wrappers import dataset_behind, has_own

_CF_MARKERS = ("_FillValue", "missing_value")
# The others are no part of CF, but are what several raster readers call `_FillValue`.
_MARKERS = (*_CF_MARKERS, "nodata", "nodatavals", "GDAL_NODATA")
_RANGES = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_SINGLE_NUMBERS = ("GDAL_NODATA", "valid_min", "valid_max", "scale_factor", "add_offset")
IN_STORED_DTYPE = (*_MARKERS, *_RANGES)
"""The attributes to which `_Unsigned` applies, as it does to the data."""
FILL_ATTRIBUTES = (*IN_STORED_DTYPE, *_PACKING)
"""All the attributes that `parse_fills` interprets."""


@dataclass(frozen=True)
class Fills:
    """The values that stand for holes, in the units in which the data arrives."""

    dtype: np.dtype
    """The dtype after `_Unsigned` is applied. The data may arrive with the other signedness."""
    values: tuple[Any, ...]
    """The declared markers, `_FillValue` first. NaN needs no declaring, and is left out."""
    rounded: tuple[Any, ...] = ()
    """What those markers became if they, or the data, were once in float32."""
    low: float = -math.inf
    high: float = math.inf
    marker_text: str = ""
    range_text: str = ""
    may_be_packed: bool = False
    """Whether the range has the dtype of packed integers, but the packing is unknown."""
    reader_masks: bool = False
    """Whether the reader already gives masked arrays; the declared holes are added to its mask."""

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
        return np.asarray((block < self.low) | (block > self.high))


def fills_of(X: Any) -> Fills | None:
    """Return what one array declares as missing, or `None` if its reader has masked it all."""
    X = dataset_behind(X)
    attrs = attributes_of(X, FILL_ATTRIBUTES)
    if is_labelled(X):
        return _of_xarray(X, attrs)
    if not attrs:
        return None
    with exclusive(X):
        if has_own(X, "maskandscale"):  # SciPy's netCDF variable is masked before it is unpacked.
            fills = parse_fills(attrs, X.data.dtype)
            return fills and replace(fills, reader_masks=bool(X.maskandscale))
        if not (has_own(X, "dtype") and isinstance(X.dtype, np.dtype)):
            return None
        return parse_fills(attrs, X.dtype) if has_own(X, "attrs") else _of_netcdf(X, attrs)


def _of_xarray(X: Any, attrs: dict[str, Any]) -> Fills | None:
    """Read an xarray object. Its `encoding` has what the reader applied, or tried to."""
    if not (isinstance(X.dtype, np.dtype) and X.dtype.kind in "iuf"):
        return None
    applied = {name: X.encoding[name] for name in _CF_MARKERS if X.encoding.get(name) is not None}
    stored = np.dtype(X.encoding.get("dtype", X.dtype)) if applied else X.dtype
    unmatched = {name: value for name, value in applied.items() if not _is_matched(value, stored)}
    if "_Unsigned" in X.encoding:
        # xarray gives only `_FillValue` the declared sign, and knows no spelling such as "True".
        unmatched |= {name: applied[name] for name in applied.keys() - {"_FillValue"}}
        unmatched |= {"_Unsigned": X.encoding["_Unsigned"]} if X.dtype.kind in "iu" else {}
    # The reader would have taken these out of the attributes, so they were set after unpacking.
    unpacked = tuple(name for name in _CF_MARKERS if name in attrs)
    return parse_fills(unmatched | attrs, X.dtype, X.encoding, unpacked)


def _of_netcdf(variable: Any, attrs: dict[str, Any]) -> Fills | None:
    """Read a netCDF4 variable, which has one switch for masking and one for unpacking."""
    stored, masks = variable.dtype, bool(getattr(variable, "mask", True))
    if stored.kind not in "iuf":
        return None
    known = (*_CF_MARKERS, *_RANGES) if masks else ()
    attrs = {
        n: value for n, value in attrs.items() if not (n in known and _is_matched(value, stored))
    }
    if not (getattr(variable, "scale", True) and attrs.keys() & set(_PACKING)):
        fills = parse_fills(attrs, stored)
    else:
        encoding = {name: attrs.pop(name) for name in _PACKING if name in attrs} | {"dtype": stored}
        dtype = np.asarray(variable[(slice(0, 1),) * variable.ndim]).dtype if attrs else stored
        fills = parse_fills(attrs, dtype, encoding)
    return fills and replace(fills, reader_masks=masks)


def _is_matched(attribute: Any, stored: np.dtype) -> bool:
    """Return whether a reader's exact comparison finds the attribute's values in the data."""
    given = np.asarray(attribute)
    if given.dtype.kind not in "iuf" or stored.kind not in "iuf":
        return False
    return given.dtype.newbyteorder("=") == stored.newbyteorder("=") or all(
        each is not None and float(each) == float(number)
        for number in numbers_in(given)
        for each in (_cast_or_none(number, stored), *_float_variants(number, stored))
    )


def parse_fills(
    attrs: Mapping[Any, Any],
    given: np.dtype,
    encoding: Mapping[Any, Any] | None = None,
    unpacked: tuple[str, ...] = (),
) -> Fills | None:
    """Interpret attributes for data that arrives in a dtype.

    `encoding` is the packing that a reader removed. Markers are in packed units, except those
    named in `unpacked`.
    """
    if given.kind not in "iuf":
        return None
    given, encoding = given.newbyteorder("="), encoding or {}
    attrs = {name: _with_decimal_point(name, value, given) for name, value in attrs.items()}
    dtype = _declared_dtype(given, attrs)
    values: list[Any] = []
    rounded: list[Any] = []
    texts = []
    for name in _MARKERS:
        for number in numbers_in(attrs.get(name)):
            found = [] if name in unpacked else _unpacked(number, dtype, encoding)
            if (
                not found
                and (value := _cast_or_none(number, dtype, "_Unsigned" in attrs)) is not None
            ):
                found = [value, *_float_variants(number, dtype)]
            values, rounded = values + found[:1], rounded + found[1:]
            texts += [f"{name}={number!s}"] if found else []
    low, high = _valid_range(attrs, dtype, encoding)
    limits = (f"{n}={', '.join(map(str, numbers_in(attrs[n])))}" for n in _RANGES if n in attrs)
    ends = [attrs[name] for name in _RANGES if name in attrs]
    fills = Fills(
        dtype, tuple(dict.fromkeys(values)), tuple(rounded), low, high,
        ", ".join(texts), " and ".join(limits),
        dtype.kind == "f" and "dtype" not in encoding and any(map(_is_packed_dtype, ends)),
    )  # fmt: skip
    return fills if fills.values or fills.has_range or dtype != given else None


def _with_decimal_point(name: str, attribute: Any, dtype: np.dtype) -> Any:
    """Read text such as "-9999,0", which a writer in a locale with a decimal comma leaves."""
    is_text = isinstance(attribute, (str, bytes)) or getattr(attribute, "shape", ()) == (1,)
    text = as_text(attribute) if is_text else ""
    if name == "valid_range" or not (parts := NUMBER_WITH_COMMA.fullmatch(text)):
        return attribute
    is_one = name in _SINGLE_NUMBERS or dtype.kind == "f" or not int(parts[1])
    read = text.replace(",", "." if is_one else " and ")
    if name not in _SINGLE_NUMBERS:
        warn(
            f"The attribute {name}={text!r} may be one number with a decimal comma, or two "
            f"numbers. It is read as {read}. Store it as a number, or as a list of numbers."
        )
    return read if is_one else attribute


def _unpacked(marker: Any, dtype: np.dtype, encoding: Mapping[Any, Any]) -> list[Any]:
    """List the values that a packed marker may unpack to; none if no stored entry can equal it."""
    if not encoding.keys() & set(_PACKING):
        return []
    stored = _declared_dtype(np.dtype(encoding.get("dtype", dtype)), encoding)
    if (packed := _cast_or_none(marker, stored, "_Unsigned" in encoding)) is None:
        return []
    scale, offset = (next(iter(numbers_in(encoding.get(name))), None) for name in _PACKING[:2])
    forms = np.array([packed, *_float_variants(marker, stored)], stored)
    if dtype.kind != "f" and scale is None and offset is None:
        return list(forms.astype(dtype))
    # `promoted` repeats netCDF4's arithmetic and `in_place` xarray's, to get the same roundoff.
    with np.errstate(all="ignore"):
        promoted, in_place = forms, forms.astype(dtype)
        for step, number in (np.multiply, scale), (np.add, offset):
            if number is not None:
                promoted = step(promoted, number)
                step(in_place, number, out=in_place, casting="unsafe")
        found = [*promoted.astype(dtype), *in_place]
    # The marker may also have been written into the data, if no packed value unpacks to it.
    if stored.kind in "iu" and (as_it_is := _cast_or_none(marker, dtype)) is not None:
        repacked = (float(marker) - float(offset or 0)) / float(scale or 1)
        found += [] if np.iinfo(stored).min <= repacked <= np.iinfo(stored).max else [as_it_is]
    return found


def _is_packed_dtype(attribute: Any) -> bool:
    """Return whether an attribute has one of the short integer dtypes that data is packed in."""
    dtype = np.dtype(getattr(attribute, "dtype", float))
    return dtype.kind in "iu" and dtype.itemsize <= np.dtype(np.int16).itemsize


def _valid_range(
    attrs: Mapping[str, Any], dtype: np.dtype, encoding: Mapping[Any, Any]
) -> tuple[float, float]:
    """Return the least and the greatest valid value, in the units in which the data arrives."""
    ends = numbers_in(attrs.get("valid_range"))
    if len(ends) != 2:
        ends = [
            next(iter(numbers_in(attrs.get(name))), None) for name in ("valid_min", "valid_max")
        ]
    is_unpacked = bool(encoding.keys() & set(_PACKING))
    packing = encoding if is_unpacked else attrs
    stored = np.dtype(encoding.get("dtype", dtype)) if is_unpacked else dtype
    scale = float(next(iter(numbers_in(packing.get("scale_factor"))), 1)) or 1.0
    offset = float(next(iter(numbers_in(packing.get("add_offset"))), 0))
    limits = [-math.inf, math.inf]
    for side, end in enumerate(ends):
        if end is None:
            continue
        outward, is_integer = (-1, 1)[side], isinstance(end, np.integer)
        limit = end.item()
        if is_integer and "_Unsigned" in packing:
            same_bits = _cast_or_none(end, _declared_dtype(stored, packing), True)
            limit = limit if same_bits is None else same_bits.item()
        # CF wants the range in packed units, but a float beside packed integers is not in them.
        is_in_packed_units = is_integer or stored.kind == "f"
        if is_unpacked and is_in_packed_units:
            # Half a step more keeps the last valid integer inside, however it was rounded.
            limit = (limit + (outward / 2 if stored.kind in "iu" else 0)) * scale + offset
        elif not (is_unpacked or is_in_packed_units):
            limit = (limit - offset) / scale
        if (scale, offset) != (1, 0) and not is_in_packed_units:
            limit += outward * (abs(scale) if is_unpacked else math.copysign(1, scale)) / 2
        if scale < 0 and is_unpacked == is_in_packed_units:
            side = 1 - side
        near = _float_variants(end if limit == end else np.float64(limit), dtype)
        limits[side] = (min, max)[side]([limit, *map(float, near)])
    # A reversed range would leave nothing valid, so it is ignored.
    if limits[0] > limits[1]:
        return -math.inf, math.inf
    # As float64, an end beyond a narrow dtype is compared without an overflow.
    low, high = (each if isinstance(each, int) else np.float64(each) for each in limits)
    return low, high


def _declared_dtype(dtype: np.dtype, attrs: Mapping[Any, Any]) -> np.dtype:
    """Apply `_Unsigned`, by which a format without unsigned integers holds them."""
    kind = {"true": "u", "false": "i"}.get(as_text(attrs.get("_Unsigned")).lower())
    return np.dtype(f"{kind}{dtype.itemsize}") if kind and dtype.kind in "iu" else dtype


def _cast_or_none(number: Any, dtype: np.dtype, wraps: bool = False) -> Any:
    """Cast a number to a dtype, or return `None` if that dtype cannot represent it."""
    if dtype.kind == "f":
        with np.errstate(all="ignore"):
            value = dtype.type(number)
        return (
            value if np.isinf(value) == np.isinf(number) and bool(value) == bool(number) else None
        )
    if not np.isfinite(number) or number != int(number):
        return None
    integer, limits = int(number), np.iinfo(dtype)
    count = limits.max - limits.min + 1
    if wraps and -count // 2 <= integer < count:
        integer = (integer - limits.min) % count + limits.min
    return dtype.type(integer) if limits.min <= integer <= limits.max else None


def _float_variants(number: Any, dtype: np.dtype) -> list[Any]:
    """List the floats that stand for a number: 1e20 in float32 is not 1e20 in float64."""
    if dtype.kind != "f":
        return []
    as_decimal = np.float64(str(number)) if isinstance(number, np.float32) else number
    forms = number, as_decimal, _cast_or_none(number, np.dtype(np.float32))
    cast = (_cast_or_none(each, dtype) for each in forms if each is not None)
    return [each for each in cast if each is not None]

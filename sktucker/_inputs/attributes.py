"""Read the attributes of an array, whichever reader holds it, and the numbers in them."""

from __future__ import annotations

import base64
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._passes.opening import is_stored
from .._passes.stores import exclusive
from .labels.record import is_labelled
from .wrappers import dataset_behind, has_own

NUMBER_WITH_COMMA = re.compile(r"[-+]?\d+,(\d+)([eE][-+]?\d+)?")
"""One number with a decimal comma, or a list of two."""


def attributes_of(X: Any, names: Sequence[str]) -> dict[str, Any]:
    """Return the named attributes that an xarray object, or an array in a file, has."""
    if isinstance(X, (np.ndarray, list, tuple)):
        return {}
    X = dataset_behind(X)
    with exclusive(X):
        attrs: Any = {}
        if has_own(X, "attrs"):
            attrs = X.attrs if is_labelled(X) or is_stored(X) else {}
        elif has_own(X, "ncattrs"):
            attrs = {name: getattr(X, name) for name in X.ncattrs() if name in names}
        elif has_own(X, "maskandscale"):
            attrs = X._attributes
        return {n: attrs[n] for n in names if n in attrs} if isinstance(attrs, Mapping) else {}


def as_text(attribute: Any) -> str:
    """Return an attribute as text; HDF5 may hold that as bytes, or in an array of one."""
    if isinstance(attribute, np.ndarray) and attribute.size == 1:
        attribute = attribute.item()
    attribute = attribute.decode(errors="replace") if isinstance(attribute, bytes) else attribute
    return "" if attribute is None else str(attribute).strip()


def numbers_in(attribute: Any) -> list[Any]:
    """Return the numbers in an attribute as NumPy scalars, skipping NaN and other text."""
    if isinstance(attribute, (list, tuple)):
        return [number for each in attribute for number in numbers_in(each)]
    if isinstance(attribute, (str, bytes)):
        text = as_text(attribute).strip("[]() ").replace(";", " ")
        # If blanks separate the numbers, a comma within one is a decimal comma.
        words = text.split()
        is_decimal = len(words) > 1 and not any(word.endswith(",") for word in words)
        words = text.replace(",", "." if is_decimal and "." not in text else " ").split()
        return numbers_in([_parsed(word) for word in words])
    array = np.asarray(attribute).ravel()
    if array.dtype.kind in "SU" or (array.dtype == object and isinstance(attribute, np.ndarray)):
        return numbers_in(array.tolist())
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

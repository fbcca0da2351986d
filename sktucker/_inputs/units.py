"""Warn of data whose units differ from the recorded ones. Units are only compared as text."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._passes.stores import exclusive
from .._warnings import warn
from .attributes import as_text, attributes_of
from .labels.record import Labels, is_labelled
from .lists import first_sample
from .wrappers import has_own


def units_of(X: Any) -> str:
    """Return the units of an array, of a quantity or of the first of a list; "" if it has none."""
    X = first_sample(X)[0]
    if type(X) in (np.ndarray, list, tuple) or np.isscalar(X):
        return ""
    if units := as_text(attributes_of(X, ["units"]).get("units")):
        return units
    # Only a variable's private attribute gives its array without reading it.
    X = getattr(getattr(X, "variable", X), "_data", None) if is_labelled(X) else X
    with exclusive(X):
        return next((as_text(getattr(X, n)) for n in ("units", "unit") if has_own(X, n)), "")


def with_units(labels: Labels | None, X: Any, n_axes: int) -> Labels | None:
    """Add the units of `X` to its labels, which it may lack, unless they are there already."""
    if (labels is not None and labels["attrs"]) or not (units := units_of(X)):
        return labels
    labels = labels or {"dims": [""] * n_axes, "coords": [], "attrs": []}
    return {**labels, "attrs": [("units", units)]}


def recorded_units(labels: Labels | None) -> str:
    """Return the units in a record of labels, or ""."""
    return "" if labels is None else as_text(dict(labels["attrs"]).get("units"))


def warn_of_other_units(arrays: Iterable[Any], wanted: str, against: str) -> None:
    """Warn of the first array that states other units than the wanted ones."""
    for given in map(units_of, arrays) if wanted else ():
        if given and _normalized(given) != _normalized(wanted):
            warn(
                f"X has units {given!r}, but {against} {wanted!r}. Its values are read as they "
                "are. Convert them, or if these are the same units, give them the same name."
            )
            return


def _normalized(units: str) -> str:
    """Make "m s-1", "m s**-1" and "m.s^-1" the same."""
    return re.sub(r"[\s.*]+", " ", re.sub(r"\*\*|\^", "", units)).replace(" / ", "/")

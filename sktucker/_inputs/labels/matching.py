"""Find which labels of two indexes are equal, using pandas for the lookup."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

# The tolerance for float labels is their roundoff, clipped to these fractions of the grid spacing.
_MIN_LABEL_TOL = 1e-3  # So small a shift of a grid is never intended.
_MAX_LABEL_TOL = 0.02  # Roundoff must never excuse a shift by a whole cell.

Match: TypeAlias = np.ndarray
"""Two rows of integer codes, for the wanted and the given labels. Equal labels have equal codes."""


def match(wanted: Any, given: Any, spacing: float = 0.0) -> Match | None:
    """Match two pandas indexes, or return `None` unless one is a reordering of the other.

    A float matches the nearest label, within a fraction of the gap to its neighbour or of
    `spacing`.
    """
    import pandas as pd

    # Labels may be unhashable, or refuse to be compared, as dates of two calendars do.
    with suppress(TypeError, ValueError, OverflowError):
        pair = _comparable(wanted), _comparable(given)
        kinds = {index.dtype.kind for index in pair}
        if all(isinstance(index, pd.IntervalIndex) for index in pair):
            if pair[0].closed != pair[1].closed:
                return None
            return joint([match(pair[0].left, pair[1].left), match(pair[0].right, pair[1].right)])
        if "f" in kinds and kinds <= set("iuf"):
            found = _nearest(np.asarray(pair[0]), np.asarray(pair[1]), spacing)
        else:
            found = _exact(*pair)
        if found is not None:
            return found
    # A saved model holds labels as text if the file format cannot represent them.
    if "string" in (wanted.inferred_type, given.inferred_type) or _is_unhashable(wanted):
        for other in (given, _in_utc(given)):
            if (found := _exact(_text(wanted), _text(other))) is not None:
                return found
    return None


def match_text(wanted: np.ndarray, given: np.ndarray) -> Match | None:
    """Match two arrays of strings without pandas, which users of polars or Arrow may lack."""
    codes = np.unique(np.concatenate([wanted, given]), return_inverse=True)[1]
    return _if_reordering(codes[: len(wanted)], codes[len(wanted) :])


def joint(matches: Sequence[Match | None]) -> Match | None:
    """Match by several coordinates at once."""
    import pandas as pd

    codes: Any = 0
    for each in matches:
        if each is None:
            return None
        codes = pd.factorize((codes * (each.max() + 1) + each).ravel())[0].reshape(each.shape)
    return _if_reordering(*codes)


def identifies(found: Match) -> bool:
    """Return whether every label occurs once."""
    return bool(np.bincount(found[0]).max() == 1)


def order_of(found: Match) -> np.ndarray:
    """Return where each wanted label stands among the given; repeated ones keep their order."""
    order = np.empty(found.shape[1], np.intp)
    order[np.argsort(found[0], kind="stable")] = np.argsort(found[1], kind="stable")
    return order


def _comparable(index: Any) -> Any:
    """Unwrap categories and objects, so that the same labels have the same kind of index."""
    import pandas as pd

    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    return _in_utc(index.to_flat_index().infer_objects())


def _in_utc(index: Any) -> Any:
    return index if getattr(index, "tz", None) is None else index.tz_convert(None)


def _is_unhashable(index: Any) -> bool:
    return bool(index.dtype == object) and any(label.__hash__ is None for label in index)


def _text(index: Any) -> Any:
    import pandas as pd

    return pd.Index([str(label) for label in index], dtype=object)


def _exact(wanted: Any, given: Any) -> Match | None:
    labels = wanted.unique()
    return _if_reordering(labels.get_indexer(wanted), labels.get_indexer(given))


def _nearest(wanted: np.ndarray, given: np.ndarray, spacing: float) -> Match | None:
    import pandas as pd

    # A grid that was stored in float32 is the same grid, so both are rounded alike.
    dtype = np.float32 if np.float32 in (wanted.dtype, given.dtype) else np.float64
    with np.errstate(over="ignore"):
        wanted, given = (each.astype(dtype).astype(np.float64) for each in (wanted, given))
    grid, is_finite = np.unique(wanted[np.isfinite(wanted)]), np.isfinite(given)
    if len(grid):
        # Each side may be off by one rounding. Without a spacing, allow only float64's roundoff.
        has_spacing = len(grid) > 1 or spacing > 0
        roundoff = 2 * np.finfo(dtype if has_spacing else np.float64).eps * abs(grid).max()
        tolerance = np.full(len(grid), roundoff)
        if has_spacing:
            steps = np.diff(grid, prepend=-np.inf, append=np.inf)
            gaps = np.maximum(np.minimum(steps[:-1], steps[1:]), spacing)
            gaps[np.isinf(gaps)] = spacing
            tolerance = np.clip(tolerance, _MIN_LABEL_TOL * gaps, _MAX_LABEL_TOL * gaps)
        nearest = pd.Index(grid).get_indexer(given[is_finite], method="nearest")
        if (abs(grid[nearest] - given[is_finite]) > tolerance[nearest]).any():
            return None
        given[is_finite] = grid[nearest]
    return _exact(pd.Index(wanted), pd.Index(given))


def _if_reordering(wanted: np.ndarray, given: np.ndarray) -> Match | None:
    is_reordering = given.min() >= 0 and np.array_equal(np.sort(wanted), np.sort(given))
    return np.stack([wanted, given]) if is_reordering else None

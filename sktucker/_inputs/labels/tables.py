"""The labels of a table's columns and of a Series's index. A table's rows have none."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..lists import is_table
from .values import Values, plain_array, plain_index


def n_table_axes(X: Any) -> int:
    """Return 2 for a table of pandas, polars or Arrow, 1 for a pandas Series, and otherwise 0."""
    if is_table(X) or _is_arrow(X):
        return 2
    return int(hasattr(type(X), "iloc") and hasattr(type(X), "index"))


def names_of(table: Any) -> Values:
    """Copy the labels along the last axis."""
    if hasattr(type(table), "iloc"):
        return plain_index(table.axes[-1].to_flat_index())
    names = table.column_names if _is_arrow(table) else table.columns
    return plain_array(np.array(list(names), object))


def reordered(table: Any, order: np.ndarray) -> Any:
    """Reorder the last axis, and keep the dtype of each column."""
    if hasattr(type(table), "iloc"):
        return table.take(order, axis=table.ndim - 1)
    return table.select(order.tolist()) if _is_arrow(table) else table[:, order.tolist()]


def _is_arrow(X: Any) -> bool:
    return all(hasattr(type(X), name) for name in ("column_names", "select", "__array__"))

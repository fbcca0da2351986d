"""Give new values the labels of the data that they came from."""

from __future__ import annotations

from typing import Any

from ..lists import is_table
from .alignment import Alignment
from .record import is_labelled


def with_labels_of(X: Any, values: Any, alignment: Any = None) -> Any:
    """Label `values` like the DataArray `X` after an alignment. For other `X`, return them bare."""
    if not is_labelled(X):
        return values
    if isinstance(alignment, Alignment):
        X = X.transpose(*(X.dims[axis] for axis in alignment.axes or range(X.ndim)))
        X = X.isel({X.dims[axis]: order for axis, order in alignment.orders.items()})
    labelled = X.copy(deep=False, data=values)
    # Units, fill values and packing describe the old values.
    labelled.attrs, labelled.encoding = {}, {}
    return labelled


def with_names_of(table: Any, rows: Any) -> Any:
    """Put rows in a table like this one, if it is one, so that estimators find their columns."""
    if not is_table(table) or tuple(rows.shape[1:]) != (len(table.columns),):
        return rows
    if not hasattr(table, "index"):  # This is polars.
        return type(table)(rows, schema=list(table.columns), orient="row")
    # A large sparse table comes in blocks, which its index does not fit.
    index = table.index if len(rows) == len(table) else None
    return type(table)(rows, index=index, columns=table.columns)


def as_stack_of(sample: Any, count: int) -> Any:
    """Repeat a DataArray along a new first axis, as a view, without its scalar coordinates."""
    name = "sample"
    while name in sample.dims or name in sample.coords:
        name += "_"
    scalars = [key for key, each in sample.coords.items() if not each.ndim]
    return sample.drop_vars(scalars).expand_dims({name: count})

"""Give new values the labels of the data that they came from."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..lists import is_table, samples_in
from .alignment import Alignment
from .record import first_labelled, is_labelled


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


def container_of(X: Any) -> Any:
    """Return what `in_container` needs of the feature labels of `X`; `None` if it has none.

    That is a DataArray of one sample, a table without rows, or a list of one table. It has none
    of the values of `X`.
    """
    sample, depth = first_labelled(X) or (X, 0)
    if is_labelled(sample) and depth == 1 and hasattr(sample, "expand_dims"):
        sample, depth = as_stack_of(sample, 1), 0
    if is_labelled(sample) and not depth:
        first = sample[:1]
        if hasattr(first, "coords"):
            first = first.drop_vars([k for k, c in first.coords.items() if first.dims[0] in c.dims])
        return with_labels_of(first, np.zeros(first.shape, bool)).compute()
    if not is_table(sample) or depth > 1 or samples_in(sample) is not None:
        return None
    empty = with_names_of(sample, np.zeros((len(sample) * depth, len(sample.columns))))
    return [empty] if depth else empty


def in_container(container: Any, samples: np.ndarray) -> Any:
    """Give any number of samples the labels that `container_of` kept, for steps that use them."""
    if isinstance(container, list):
        return [with_names_of(container[0], each) for each in samples]
    if is_labelled(container):
        return with_labels_of(container[np.zeros(len(samples), int)], samples)
    return with_names_of(container, samples)

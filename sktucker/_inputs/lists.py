"""Iterate over samples that come in a list, or in the cells of a column."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np


def is_table(X: Any) -> bool:
    """Return whether `X` is a DataFrame. `hasattr` on a store itself would search its file."""
    return all(hasattr(type(X), name) for name in ("columns", "dtypes", "shape"))


def samples_in(X: Any) -> Sequence[Any] | None:
    """Return the items of a list or a column, unless they are numbers or `X` is neither."""
    if isinstance(X, (list, tuple)):
        return X if X and not np.isscalar(X[0]) else None
    is_pandas = hasattr(type(X), "iloc")
    if is_table(X) and hasattr(type(X), "to_series") and X.shape[1] == 1:
        X = X.to_series()
    elif is_table(X) and is_pandas and X.shape[1] == 1:
        X = X.iloc[:, 0]
    if hasattr(type(X), "to_numpy") and str(getattr(X, "dtype", "")).lower() == "object":
        X = X.to_numpy()
    if not (isinstance(X, np.ndarray) and X.dtype == object and X.size and X.ndim):
        return None
    if not is_array_like(X.flat[0]):
        return None
    return (X[:, 0] if X.shape[1:] == (1,) else X).tolist()


def is_array_like(cell: Any) -> bool:
    """Return whether a cell holds a sample, and not a number or a missing value like `pd.NA`."""
    if isinstance(cell, (np.ndarray, np.generic, str, bytes, dict)):
        return bool(getattr(cell, "ndim", 0))
    return any(hasattr(type(cell), name) for name in ("__len__", "shape", "__array_interface__"))


def first_sample(X: Any) -> tuple[Any, int]:
    """Return the first array in a list, or else `X` itself, and how deep that lies."""
    return next(arrays_in(X))


def arrays_in(X: Any, depth: int = 0) -> Iterator[tuple[Any, int]]:
    """Yield each array in a nested list, or else `X` itself, and how deep it lies."""
    if (samples := samples_in(X)) is None:
        yield X, depth
        return
    for each in samples:
        yield from arrays_in(each, depth + 1)


def with_arrays(X: Any, arrays: Iterator[Any]) -> Any:
    """Return lists nested like `X`, with other arrays in the place of its own."""
    samples = samples_in(X)
    return next(arrays) if samples is None else [with_arrays(each, arrays) for each in samples]

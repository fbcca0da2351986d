"""The shape in which data is decomposed, and whether new data has it."""

from __future__ import annotations

import math
import operator
from typing import Any

from .._passes.stores import exclusive


def tensor_shape(data: Any, sample_shape: tuple[int, ...] | None) -> tuple[int, ...]:
    """Return the shape in which `data` is decomposed."""
    with exclusive(data):
        shape = tuple(int(length) for length in data.shape)
    if len(shape) < 2:
        raise ValueError(
            f"Expected an array of shape (n_samples, d1, ..., dk), got a {len(shape)}D "
            f"array of shape {shape}. Reshape your data with X[None] if it is one "
            "sample, or X[:, None] if it is one feature."
        )
    if 0 in shape:
        what = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise ValueError(
            f"X is empty: found array with 0 {what} (shape={shape}) while a minimum of 1 "
            "is required."
        )
    if sample_shape is None or shape[1:] in (sample_shape, (math.prod(sample_shape),)):
        return (shape[0], *(sample_shape or shape[1:]))
    raise ValueError(
        f"X has samples of shape {shape[1:]}, but sample_shape={sample_shape} needs "
        f"that shape or {math.prod(sample_shape)} flat columns."
    )


def is_column_of_samples(X: Any, data: Any) -> bool:
    """Return whether `data` came from a series or a table with a whole sample in each cell."""
    if X is data:
        return False
    with exclusive(X), exclusive(data):
        outer, shape = tuple(getattr(X, "shape", ())), tuple(data.shape)
    return outer != shape and outer in (shape[:1], (*shape[:1], 1))


def check_same_samples(
    data: Any, fitted: tuple[int, ...], takes_flat: bool, owner: str
) -> tuple[int, ...]:
    """Return the tensor shape of new data, which must match what `fit` saw."""
    n_samples, *lengths = tensor_shape(data, None)
    given, features = tuple(lengths), math.prod(fitted)
    if given == fitted or (takes_flat and given == (features,)):
        return (n_samples, *fitted)
    if len(given) == 1 and (takes_flat or len(fitted) == 1):
        raise ValueError(
            f"X has {given[0]} features, but {owner} is expecting {features} features as input."
        )
    cure = "Transpose, crop or resize them to match."
    if (n_samples, *given) == fitted:
        cure = "For a single sample, pass X[None]."
    elif given == (features,):
        cure = f"Reshape them, or fit with sample_shape={fitted} to pass flat rows."
    elif len(given) == len(fitted) and all(map(operator.le, given, fitted)):
        cure += " If they are incomplete, pad them with NaN, for a model with missing='impute'."
    raise ValueError(
        f"X has samples of shape {given}, but {owner} was fitted on samples of shape "
        f"{fitted}. {cure}"
    )

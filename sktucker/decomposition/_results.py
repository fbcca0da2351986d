"""Run an estimator, and give its results the shapes and types of TensorLy's."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorly as tl
from tensorly import decomposition

from .._kernels.backend import Array, cast_like, concatenate
from .._warnings import silenced
from ._arguments import Unsupported, require

_FEWEST_ERRORS = 3  # TensorLy makes so many iterations before it tests for convergence.


def fit_quietly(estimator: Any, X: Array) -> list[float]:
    """Fit without this package's warnings, and return the relative error after each sweep."""
    try:
        with silenced():
            estimator.fit(X)
    except ValueError as error:  # Such as NaN in the data, which some backends let through.
        raise Unsupported from error
    last = estimator.error_history_[-1] or 1.0
    return [error / last * estimator.relative_error_ for error in estimator.error_history_]


def listed_errors(errors: Sequence[float], X: Array, n_iter_max: int, tol: float) -> list[Array]:
    """Make scalars of X's backend, and repeat the last as often as TensorLy's list promises."""
    fewest = min(_FEWEST_ERRORS, n_iter_max) if tol else n_iter_max
    padded = [*errors, *[errors[-1]] * (fewest - len(errors))]
    return list(cast_like(np.array(padded), X))


def zero_padded(array: Array, shape: Sequence[int]) -> Array:
    """Append slices of zeros, up to this shape."""
    for axis, length in enumerate(shape):
        if missing := length - array.shape[axis]:
            zeros = np.zeros((*array.shape[:axis], missing, *array.shape[axis + 1 :]))
            array = concatenate([array, cast_like(zeros, array)], axis)
    return array


def orthogonal_core_shape(shape: Sequence[int], ranks: dict[int, int]) -> list[int]:
    """Return the shape of the core that TensorLy's HOOI gives at these ranks."""
    clipped = [min(ranks.get(axis, length), length) for axis, length in enumerate(shape)]
    widths = list(clipped)
    for axis, rank in ranks.items():
        if rank > shape[axis]:
            # With too few fibres as well, the width changes from one iteration to the next.
            require(shape[axis] ** 2 <= math.prod(clipped) and _columns_per_row() <= 2)
            widths[axis] = min(rank, _columns_per_row() * shape[axis])
    return widths


@functools.cache
def _columns_per_row() -> int:
    """Return the most columns per row of a TensorLy factor: 1 in version 0.9, and 2 in 0.10."""
    row = tl.tensor([[1.0, 2.0, 3.0]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (core, _), _ = decomposition.partial_tucker(row, [3], [0], n_iter_max=0, random_state=0)
    return int(core.shape[0])

"""Our estimators, the peers at their best settings, and the unit of time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyttb
from tensorly.decomposition import partial_tucker

from sktucker import RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD

TOL = 1e-5
LONGEST_PYTTB_AXIS = 10000  # pyttb forms an n x n matrix for every axis

Ranks = Sequence[int | None]


class Model(NamedTuple):
    """What any contender returns."""

    core: np.ndarray
    factors: Sequence[np.ndarray | None]


def multiply(tensor: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray:
    """A bare mode product of a C-ordered tensor."""
    shape = tensor.shape
    if axis == tensor.ndim - 1:
        product = tensor.reshape(-1, shape[axis]) @ matrix.T
    else:
        product = matrix @ tensor.reshape(math.prod(shape[:axis]), shape[axis], -1)
    return product.reshape(*shape[:axis], -1, *shape[axis + 1 :])


def multiply_all(tensor: np.ndarray, matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    for axis, matrix in enumerate(matrices):
        tensor = tensor if matrix is None else multiply(tensor, matrix, axis)
    return tensor


def true_error(X: np.ndarray, model: Model) -> float:
    """Rebuild slab by slab in float64, with no help from any contender."""
    core, (first, *rest) = np.ascontiguousarray(model.core, float), model.factors
    total = 0.0
    for rows in np.array_split(np.arange(len(X)), 16):
        cores = core[rows] if first is None else multiply(core, first[rows], 0)
        total += np.sum((X[rows] - multiply_all(cores, [None, *rest])) ** 2)
    return math.sqrt(total)


def estimators(rank: Any) -> dict[str, Any]:
    return {
        "`TuckerHOOI`": TuckerHOOI(rank),
        '`dr="auto"`': RandomizedTuckerHOOI(rank, dr="auto", random_state=0),
        "`dr=0.5`": RandomizedTuckerHOOI(rank, random_state=0),
        "sequential HOSVD": TuckerHOSVD(rank, sequential=True),
    }


def ours(X: np.ndarray, ranks: Ranks) -> dict[str, Callable[[], Model]]:
    def fit(estimator: Any) -> Model:
        estimator.fit(X)
        return Model(estimator.core_, estimator.factors_)

    return {name: functools.partial(fit, each) for name, each in estimators(ranks).items()}


def tensorly_peers(X: np.ndarray, ranks: Ranks) -> dict[str, Callable[[], Model]]:
    """`partial_tucker` is `tucker`'s own loop, spared the axes that keep their length."""
    X = np.ascontiguousarray(X)
    modes = [axis for axis, rank in enumerate(ranks) if rank not in (None, X.shape[axis])]

    def fit(**options: Any) -> Model:
        wanted = [ranks[axis] for axis in modes]
        (core, found), _ = partial_tucker(X, wanted, modes, tol=TOL, random_state=0, **options)
        factors = dict(zip(modes, found, strict=True))
        return Model(core, [factors.get(axis) for axis in range(X.ndim)])

    return {
        "TensorLy default": fit,
        "TensorLy random start": functools.partial(fit, init="random"),
        "TensorLy randomized SVD": functools.partial(fit, svd="randomized_svd"),
    }


def pyttb_peers(X: np.ndarray, ranks: Ranks) -> dict[str, Callable[[], Model]]:
    if None in ranks or max(X.shape) > LONGEST_PYTTB_AXIS:
        return {}
    tensor = pyttb.tensor(np.asfortranarray(X))

    def als() -> Model:
        np.random.seed(0)  # noqa: NPY002 - pyttb draws its start from the global generator
        result, *_ = pyttb.tucker_als(tensor, list(ranks), stoptol=TOL, printitn=0)
        return Model(result.core.data, result.factor_matrices)

    def hosvd(**options: Any) -> Model:
        result = pyttb.hosvd(tensor, TOL, verbosity=0, ranks=list(ranks), **options)
        return Model(result.core.data, result.factor_matrices)

    return {
        "pyttb tucker_als": als,
        "pyttb hosvd": hosvd,
        "pyttb hosvd, samples last": functools.partial(hosvd, dimorder=[*range(1, X.ndim), 0]),
    }

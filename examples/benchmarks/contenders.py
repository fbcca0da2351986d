"""Our estimators, the peers at their best settings, and the unit of time."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyttb
from tensorly.decomposition import partial_tucker
from threadpoolctl import ThreadpoolController

from sktucker import RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD

TOL = 1e-5
BLOCK_SIZE = 2**18  # entries
LONGEST_PYTTB_AXIS = 10000  # pyttb forms an n x n matrix for every axis

Ranks = Sequence[int | None]


class Model(NamedTuple):
    """What any contender returns."""

    core: np.ndarray
    factors: Sequence[np.ndarray | None]
    sweeps: int | None = None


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
        "TuckerHOOI": TuckerHOOI(rank),
        "TuckerHOSVD": TuckerHOSVD(rank),
        "TuckerHOSVD sequential": TuckerHOSVD(rank, sequential=True),
        "Randomized auto": RandomizedTuckerHOOI(rank, dr="auto", random_state=0),
        "Randomized auto, CountSketch": RandomizedTuckerHOOI(
            rank, dr="auto", embedding="countsketch", random_state=0
        ),
        "Randomized dr=0.5": RandomizedTuckerHOOI(rank, random_state=0),
        "Randomized dr=0.2": RandomizedTuckerHOOI(rank, dr=0.2, random_state=0),
    }


def ours(X: np.ndarray, ranks: Ranks) -> dict[str, Callable[[], Model]]:
    def fit(estimator: Any) -> Model:
        estimator.fit(X)
        return Model(estimator.core_, estimator.factors_, getattr(estimator, "n_iter_", None))

    return {name: functools.partial(fit, each) for name, each in estimators(ranks).items()}


def tensorly_peers(X: np.ndarray, ranks: Ranks) -> dict[str, Callable[[], Model]]:
    """`partial_tucker` is `tucker`'s own loop, spared the axes that keep their length."""
    X = np.ascontiguousarray(X)
    modes = [axis for axis, rank in enumerate(ranks) if rank not in (None, X.shape[axis])]

    def fit(**options: Any) -> Model:
        wanted = [ranks[axis] for axis in modes]
        (core, found), errors = partial_tucker(X, wanted, modes, tol=TOL, random_state=0, **options)
        factors = dict(zip(modes, found, strict=True))
        return Model(core, [factors.get(axis) for axis in range(X.ndim)], len(errors))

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
        result, _, report = pyttb.tucker_als(tensor, list(ranks), stoptol=TOL, printitn=0)
        return Model(result.core.data, result.factor_matrices, report["iters"] + 1)

    def hosvd(**options: Any) -> Model:
        result = pyttb.hosvd(tensor, TOL, verbosity=0, ranks=list(ranks), **options)
        return Model(result.core.data, result.factor_matrices)

    return {
        "pyttb tucker_als": als,
        "pyttb hosvd classic": functools.partial(hosvd, sequential=False),
        "pyttb hosvd sequential": hosvd,
        "pyttb hosvd sequential, samples last": functools.partial(
            hosvd, dimorder=[*range(1, X.ndim), 0]
        ),
    }


def one_projection(X: np.ndarray, model: Model) -> Callable[[], None]:
    """Project X on the feature factors in plain NumPy: blocks of samples, on all cores.

    No method that returns an exact core can avoid this, so it is the unit of time.
    """
    X = np.ascontiguousarray(X)
    features = [None if f is None or f.shape[0] == f.shape[1] else f.T for f in model.factors[1:]]
    step = max(BLOCK_SIZE // X[0].size, 1)
    pool, blas = ThreadPoolExecutor(os.cpu_count()), ThreadpoolController()

    def run() -> None:
        projected = np.empty((len(X), *model.core.shape[1:]), X.dtype)

        def block(start: int) -> None:
            rows = slice(start, start + step)
            projected[rows] = multiply_all(X[rows], [None, *features])

        with blas.limit(limits=1):
            list(pool.map(block, range(0, len(X), step)))

    return run

"""Naive reference implementations, and the estimators that the tests go through."""

import tracemalloc
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from sklearn.base import clone

import sktucker
from sktucker import (
    IncrementalTucker,
    RandomizedTuckerHOOI,
    TensorSketchTucker,
    TuckerHOOI,
    TuckerHOSVD,
)
from sktucker.datasets import make_tucker

ESTIMATORS = [kind for kind in vars(sktucker).values() if isinstance(kind, type)]
EXACT = {"hosvd": TuckerHOSVD(), "st-hosvd": TuckerHOSVD(sequential=True), "hooi": TuckerHOOI()}
RANDOMIZED = {
    f"{variant}-{embedding}-{'redrawn' if resample else 'once'}": RandomizedTuckerHOOI(
        variant=variant, embedding=embedding, resample=resample, random_state=0
    )
    for variant in ("RE*", "RE")
    for embedding in ("srht", "gaussian", "countsketch")
    for resample in (True, False)
}
SKETCHED = {name: TensorSketchTucker(method=name, random_state=0) for name in ("ts", "ttmts")}
BATCH = EXACT | RANDOMIZED | SKETCHED
EVERY = BATCH | {"incremental": IncrementalTucker()}
MAIN = {
    name: EVERY[name]
    for name in (*EXACT, "RE*-srht-redrawn", "RE-countsketch-once", "ts", "incremental")
}


def each(estimators):
    """Run a test with `make(rank, **params)` for each estimator."""

    def maker(estimator):
        def make(rank, **params):
            if isinstance(estimator, IncrementalTucker) and np.ndim(rank):
                rank = (None, *rank[1:])
            return clone(estimator).set_params(rank=rank, **params)

        return make

    return pytest.mark.parametrize("make", [*map(maker, estimators.values())], ids=list(estimators))


def noisy(shape=(40, 12, 10), rank=4, noise=0.1, seed=0, **options):
    return make_tucker(shape, rank, decay=0.5, noise=noise, random_state=seed, **options)


def unfold(tensor, axis):
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def multiply(tensor, matrices):
    for axis, matrix in enumerate(matrices):
        if matrix is not None:
            tensor = np.moveaxis(np.tensordot(matrix, tensor, (1, axis)), 0, axis)
    return tensor


def transposed(factors):
    return [None if factor is None else factor.T for factor in factors]


def leading(tensor, axis, rank):
    if rank is None:
        return None
    return np.linalg.svd(unfold(tensor, axis), full_matrices=False)[0][:, :rank]


def naive_hosvd(tensor, ranks, sequential=False):
    factors = [None] * tensor.ndim
    for axis in [*range(1, tensor.ndim), 0]:
        reduced = multiply(tensor, transposed(factors)) if sequential else tensor
        factors[axis] = leading(reduced, axis, ranks[axis])
    return factors


def projection_error(tensor, factors):
    return np.linalg.norm(tensor - multiply(multiply(tensor, transposed(factors)), factors))


def model_error(model, tensor):
    rebuilt = multiply(model.core_.astype(float), model.factors_)
    return np.linalg.norm(tensor - rebuilt - (0 if model.mean_ is None else model.mean_))


def assert_orthonormal(model, atol=1e-10):
    for factor in model.factors_:
        if factor is not None:
            np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=atol)


def assert_same_model(model, expected, atol=1e-8):
    assert model.rank_ == expected.rank_
    pairs = list(zip(model.factors_, expected.factors_, strict=True))
    for name in ("mean_", "core_", "relative_error_"):
        pairs.append((getattr(model, name, None), getattr(expected, name, None)))
    for got, wanted in pairs:
        assert (got is None) == (wanted is None)
        if got is not None:
            scale = max(np.abs(wanted).max(), 1)
            np.testing.assert_allclose(np.asarray(got), wanted, rtol=0, atol=atol * scale)


@contextmanager
def tiny_pieces(size=64):
    """Send small arrays down the blocked, threaded path that large ones take."""
    with (
        mock.patch("sktucker._thresholds.PIECE_SIZE", size),
        mock.patch("sktucker._passes.blocks._VIEW_TILE_SIZE", 4 * size),
    ):
        yield


@contextmanager
def tiny_branches():
    """Keep products of small sparse tensors sparse, in many branches, as large ones are."""
    with (
        mock.patch("sktucker._thresholds.PIECE_SIZE", 8),
        mock.patch("sktucker._tensors.sparse.tensor._DENSE_PRODUCT", 0),
        mock.patch("sktucker._tensors.sparse.product._DENSE_GRAM", 0),
        mock.patch("sktucker._tensors.sparse.fibres._BRANCH_SIZE", 256),
    ):
        yield


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class Spy:
    """A chunked store that records its reads, and can fail from a sample on."""

    def __init__(self, array, rows=4, broken_from=np.inf):
        self.array, self.broken_from, self.reads = array, broken_from, []
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, (rows, *array.shape[1:])

    def __getitem__(self, rows):
        if rows.stop > self.broken_from:
            raise RuntimeError("bad checksum")
        self.reads.append(rows)
        return self.array[rows].copy()

    def __array__(self, *args, **kwargs):
        raise AssertionError("read whole")

    @property
    def passes(self):
        return sum(rows.stop - rows.start for rows in self.reads) / len(self.array)

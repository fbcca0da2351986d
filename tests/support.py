"""Naive reference implementations, and the estimators that the tests go through."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from sklearn.base import clone

import sktucker
from sktucker import (
    IncrementalTucker,
    NonNegativeTucker,
    RandomizedTuckerHOOI,
    RobustTucker,
    TensorSketchTucker,
    TuckerCV,
    TuckerHOOI,
    TuckerHOSVD,
)
from sktucker.datasets import make_tucker

ESTIMATORS = [k for k in vars(sktucker).values() if isinstance(k, type) and hasattr(k, "transform")]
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
"""These fit an orthogonal model to all the entries, at the ranks that they are given."""
# The loose tolerance saves hundreds of sweeps, which no shared test is about.
SPECIAL = {"nonnegative": NonNegativeTucker(tol=1e-3), "robust": RobustTucker(), "cv": TuckerCV()}
EVERY = BATCH | {"incremental": IncrementalTucker()} | SPECIAL
MAIN = {
    name: EVERY[name]
    for name in (*EXACT, "RE*-srht-redrawn", "RE-countsketch-once", "ts", "incremental", *SPECIAL)
}


def but(estimators, *names):
    """Leave out those to which a claim does not apply. Another test says what they do instead."""
    return {name: estimator for name, estimator in estimators.items() if name not in names}


def only(*names):
    return {name: EVERY[name] for name in names}


def each(estimators):
    """Run a test with `make(rank, **params)` for each estimator.

    Each gets the nearest thing that it takes. `IncrementalTucker` leaves the samples alone,
    `NonNegativeTucker` never centres, and `TuckerCV` searches up to the rank, or for a share
    up to 5.
    """

    def maker(estimator):
        def make(rank, **params):
            if isinstance(estimator, IncrementalTucker) and np.ndim(rank):
                rank = (None, *rank[1:])
            if isinstance(estimator, NonNegativeTucker):
                params.pop("center", None)
            if isinstance(estimator, TuckerCV):
                limit = 5 if isinstance(rank, float) else rank
                return clone(estimator).set_params(max_rank=limit, **params)
            return clone(estimator).set_params(rank=rank, **params)

        return make

    def case(name, estimator):
        # The limits are set at the true ranks or below, so the search is meant to reach them.
        at_limit = pytest.mark.filterwarnings("ignore:TuckerCV chose")
        marks = [at_limit] if isinstance(estimator, TuckerCV) else []
        return pytest.param(maker(estimator), id=name, marks=marks)

    return pytest.mark.parametrize("make", [case(*item) for item in estimators.items()])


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


def assert_valid_factors(model, atol=1e-10):
    """Factors are orthonormal, or else non-negative with columns of unit norm."""
    if not isinstance(model, NonNegativeTucker):
        return assert_orthonormal(model, atol)
    assert model.core_.min() >= 0
    for factor in model.factors_:
        if factor is not None:
            assert factor.min() >= 0
            np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1, atol=atol)


def spectra(model):
    """List the singular values of the first feature axis, which a non-negative model lacks."""
    assert hasattr(model, "singular_values_") != isinstance(model, NonNegativeTucker)
    return getattr(model, "singular_values_", [])[1:2]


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

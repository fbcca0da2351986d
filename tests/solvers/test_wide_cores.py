"""Tensors of ordinary size, which HOOI fits on wide cores and partly in float32."""

import functools

import numpy as np
import pytest
from hard_tensors import naive_hooi_error
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from support import assert_orthonormal, model_error, multiply, transposed

from sktucker import TuckerHOOI
from sktucker.datasets import make_tucker

RANKS = [(4, 4, 4), (None, 4, 4), (14, 14, 14), (4, None, 4)]


@functools.cache
def flat(shape=(300, 64, 60)):
    return 3 + make_tucker(shape, 30, decay=0.3, noise=0.5, random_state=0)


@pytest.mark.matrix
@pytest.mark.parametrize("rank", RANKS, ids=str)
@pytest.mark.parametrize("shape", [(300, 64, 60), (40, 50, 600), (6000, 16, 15)], ids=str)
@pytest.mark.parametrize("dtype, order", [("f8", "C"), ("f8", "F"), ("f4", "C"), ("i2", "C")])
def test_a_centred_fit_is_true_and_near_a_naive_one(rank, shape, dtype, order):
    X = (100 * flat(shape)).astype(dtype, order)
    centred, atol = X - X.mean(0, float), 1e-5 if dtype == "f4" else 1e-11
    model = TuckerHOOI(rank, center=True).fit(X)
    assert_orthonormal(model, atol)
    core = multiply(centred, transposed(model.factors_))
    assert_allclose(model.core_, core, atol=atol * abs(core).max())
    assert model.reconstruction_error_ == pytest.approx(model_error(model, X), rel=atol)
    assert model.reconstruction_error_ < 1.002 * naive_hooi_error(centred, rank)
    history = model.error_history_
    assert len(history) == model.n_iter_ and history == sorted(history, reverse=True)
    assert history[-1] == pytest.approx(model.reconstruction_error_, rel=atol)


@pytest.mark.matrix
@pytest.mark.parametrize("rank", RANKS, ids=str)
@pytest.mark.parametrize("center", [False, True])
def test_a_tight_tolerance_is_met(rank, center):
    X = flat()
    model = TuckerHOOI(rank, tol=1e-10, max_iter=500, center=center).fit(X)
    further = TuckerHOOI(rank, init=model.factors_, tol=1e-13, max_iter=500, center=center).fit(X)
    assert model.relative_error_ - further.relative_error_ < 1e-9


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-3])
@pytest.mark.parametrize("scale", [1, 1e-60, 1e60])
def test_float32_does_not_limit_a_nearly_exact_fit(noise, scale):
    signal = make_tucker((300, 64, 60), 4, random_state=0)
    added = noise * np.random.default_rng(0).standard_normal(signal.shape)
    model = TuckerHOOI(4, center=True).fit(scale * (signal + added))
    assert model.reconstruction_error_ / scale <= np.linalg.norm(added) + 1e-10


@pytest.mark.parametrize("max_iter", [1, 2])
def test_max_iter_limits_the_sweeps(max_iter):
    X = np.random.default_rng(0).standard_normal((300, 64, 60))
    with pytest.warns(ConvergenceWarning):
        model = TuckerHOOI(4, max_iter=max_iter, tol=2e-6, center=True).fit(X)
    assert model.n_iter_ == len(model.error_history_) == max_iter


@pytest.mark.parametrize("seed", range(3))
def test_blocks_that_a_sketch_weighs_wrongly_are_found(seed):
    X = np.zeros((240, 72, 72))
    heights = np.random.default_rng(seed).permutation(np.linspace(1, 1.3, 24))
    for block, height in enumerate(heights):
        X[tuple(slice(n * block, n * (block + 1)) for n in (10, 3, 3))] = height
    least = np.sqrt(90 * np.sum(np.sort(heights)[:-6] ** 2))
    assert TuckerHOOI(6, random_state=seed).fit(X).reconstruction_error_ == pytest.approx(least)

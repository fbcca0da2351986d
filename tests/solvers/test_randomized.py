"""Randomized HOOI against exact HOOI."""

import numpy as np
import pytest
from support import (
    RANDOMIZED,
    each,
    model_error,
    noisy,
    projection_error,
)
from tensorly.decomposition import tucker

from sktucker import RandomizedTuckerHOOI, TuckerHOOI
from sktucker.datasets import make_tucker


@each(RANDOMIZED)
def test_dr_of_one_reaches_converged_tensorly(make):
    X = noisy(rank=8)
    expected = projection_error(X, tucker(X, [4] * 3, tol=1e-12)[1])
    model = make(4, dr=1).fit(X)
    assert model.sketch_size_ == X.shape
    assert model.reconstruction_error_ == pytest.approx(expected, rel=1e-5)


@pytest.mark.matrix("False-RE*")
@pytest.mark.parametrize("variant", ["RE", "RE*"])
@pytest.mark.parametrize("resample", [True, False])
def test_sketched_sweeps_with_a_dr_near_one_reach_converged_tensorly(variant, resample):
    X = noisy((200, 60, 50), 6)
    expected = projection_error(X, tucker(X, [4] * 3, tol=1e-12)[1])
    model = RandomizedTuckerHOOI(4, dr=0.98, variant=variant, resample=resample, random_state=0)
    assert model.set_params(init="random").fit(X).sketch_size_ == (196, 59, 49)
    assert model.reconstruction_error_ == pytest.approx(expected, rel=1e-3)


@pytest.mark.matrix
@each(RANDOMIZED)
@pytest.mark.parametrize("rank", [4, (None, 4, 4)])
@pytest.mark.parametrize("dr", [0.5, (0.3, 1, 1), (1, 0.6, 0.6), (1, 1, 0.6)])
def test_sketched_error_is_true_and_near_hooi(make, rank, dr):
    X = noisy((200, 40, 40))
    model, best = make(rank, dr=dr).fit(X), TuckerHOOI(rank).fit(X).reconstruction_error_
    assert model.reconstruction_error_ == pytest.approx(model_error(model, X), rel=1e-9)
    assert model.reconstruction_error_ < (1.1 if model.variant == "RE*" else 1.25) * best


@each(RANDOMIZED)
def test_refinement_closes_the_gap_to_hooi(make):
    X = noisy((100, 30, 30), noise=0.5)
    rough, refined = (make(4, dr=0.3, n_refine=n).fit(X) for n in (0, 3))
    best = TuckerHOOI(4).fit(X).reconstruction_error_
    assert refined.reconstruction_error_ < 1.0005 * best < rough.reconstruction_error_
    assert rough.n_iter_ < refined.n_iter_ <= rough.n_iter_ + 3


def test_algorithm_one_returns_its_best_iterate():
    X = noisy((100, 30, 30), noise=0.5)
    models = [
        RandomizedTuckerHOOI(4, dr=0.3, variant="RE", random_state=s).fit(X) for s in range(4)
    ]
    assert any(model.error_history_[-1] > min(model.error_history_) for model in models)
    for model in models:
        assert model.reconstruction_error_ == pytest.approx(min(model.error_history_))


@pytest.mark.matrix
@each(RANDOMIZED)
@pytest.mark.parametrize("rank", [(None, 4, 4), (16, 4, 4)], ids=str)
def test_sparse_factors_are_recovered_despite_collisions(make, rank):
    X = np.pad(np.random.default_rng(0).standard_normal((40, 4, 4)), ((0, 0), (10, 16), (5, 11)))
    assert max(make(rank, random_state=seed).fit(X).relative_error_ for seed in range(10)) < 1e-11


@pytest.mark.parametrize("decay, is_one_sweep", [(1.0, True), (0.1, False)])
def test_algorithm_one_makes_a_second_sweep_only_where_it_pays(decay, is_one_sweep):
    X = make_tucker((400, 80, 70), 40, decay=decay, noise=0.3, random_state=0)
    model, longer = (
        RandomizedTuckerHOOI(10, tol=tol, max_iter=20, random_state=0).fit(X)
        for tol in (1e-5, 1e-7)
    )
    assert (model.n_iter_ == 1) == is_one_sweep and longer.n_iter_ > 1
    assert model.relative_error_ <= 1.004 * longer.relative_error_


@pytest.mark.exhaustive
def test_algorithm_one_gets_there_where_only_the_feature_factors_are_hard():
    X, rank = make_tucker((300, 70, 60), 20, noise=0.3, random_state=0), (20, 16, 16)
    best = TuckerHOOI(rank, init="hosvd", tol=1e-7).fit(X).relative_error_
    for seed in range(5):
        assert RandomizedTuckerHOOI(rank, random_state=seed).fit(X).relative_error_ < 1.005 * best
        assert RandomizedTuckerHOOI(rank, init="random", random_state=seed).fit(X).n_iter_ > 2

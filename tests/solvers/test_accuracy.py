"""The solvers against naive code, TensorLy, pyttb and scikit-learn."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA, TruncatedSVD
from support import (
    EXACT,
    RANDOMIZED,
    SKETCHED,
    assert_orthonormal,
    each,
    model_error,
    multiply,
    naive_hosvd,
    noisy,
    projection_error,
)
from tensorly.decomposition import partial_tucker, tucker

from sktucker import RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD
from sktucker.datasets import make_tucker


def hard_tensor(kind, shape, seed):
    rng = np.random.default_rng(seed)
    X = noisy(shape, 12, noise=0.3, seed=seed)
    if kind == "strong samples":
        for sample in rng.choice(len(X), 3, replace=False):
            X[sample] = 100 * noisy(shape[1:], 2, seed=int(sample))
    elif kind == "strong entries":
        X.flat[rng.choice(X.size, 4, replace=False)] = 2e4 * rng.uniform(0.5, 1, 4)
    elif kind == "more spikes than rank":
        X.flat[rng.choice(X.size, 12, replace=False)] = 2e3 * rng.uniform(0.5, 1, 12)
    elif kind == "offset":
        X += 300
    return X


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [(50, 20, 16), (300, 64, 56), (120, 24, 20, 20)])
@pytest.mark.parametrize(
    "kind", ["plain", "strong samples", "strong entries", "more spikes than rank", "offset"]
)
@pytest.mark.parametrize("sample_rank", [6, None])
def test_hooi_matches_converged_tensorly_and_beats_both_hosvds(kind, shape, seed, sample_rank):
    X, rank = hard_tensor(kind, shape, seed), (sample_rank,) + (6,) * (len(shape) - 1)
    model, modes = TuckerHOOI(rank).fit(X), list(range(sample_rank is None, X.ndim))
    (_, factors), _ = partial_tucker(X, [6] * len(modes), modes, tol=1e-11, n_iter_max=200)
    converged = projection_error(X, [None] * modes[0] + factors)
    assert model.reconstruction_error_ <= 1.0005 * converged
    for sequential in (False, True):
        rival = TuckerHOSVD(rank, sequential=sequential).fit(X)
        assert model.reconstruction_error_ <= rival.reconstruction_error_ * (1 + 1e-9)


def test_hooi_on_indian_pines_is_near_converged_tensorly():
    X = tl.datasets.load_indian_pines().tensor
    converged = tucker(X, [15] * 3, init="random", random_state=0, tol=1e-8)
    assert TuckerHOOI(15).fit(X).reconstruction_error_ <= 1.0005 * projection_error(X, converged[1])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("rank", [(5, 4, 3), (None, 4, 3)])
def test_true_error_never_rises_from_sweep_to_sweep(rank):
    X = np.random.default_rng(0).standard_normal((90, 15, 12))
    models = [TuckerHOOI(rank, init="random", max_iter=n, tol=0).fit(X) for n in range(1, 16)]
    errors = [model_error(model, X) for model in models]
    assert np.all(np.diff(errors) <= 1e-10) and errors[-1] < errors[0]
    assert_allclose(models[-1].error_history_, errors, rtol=1e-10)


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize(
    "shape, rank",
    [
        ((40, 12, 10), (5, 4, 3)),
        ((300, 40, 30), (6, 5, 4)),
        ((3000, 10, 10), (4, 3, None)),
        ((6, 500, 4), (3, 5, 2)),
        ((30, 6, 5, 4, 3), (None, 3, 3, 2, 2)),
    ],
)
def test_hosvd_matches_naive_svds(shape, rank, sequential):
    X = noisy(shape, 8)
    model = TuckerHOSVD(rank, sequential=sequential).fit(X)
    for factor, wanted in zip(model.factors_, naive_hosvd(X, rank, sequential), strict=True):
        if wanted is not None:
            assert_allclose(factor @ (factor.T @ wanted), wanted, atol=1e-8)


@pytest.mark.parametrize("sequential", [False, True])
def test_hosvd_matches_pyttb(sequential):
    pyttb = pytest.importorskip("pyttb")
    X, rank = noisy(rank=8), (5, 4, 3)
    theirs = pyttb.hosvd(pyttb.tensor(X), 0, 0, [1, 2, 0], sequential, ranks=rank).full().data
    assert_allclose(
        TuckerHOSVD(rank, sequential=sequential).fit(X).reconstruct(), theirs, atol=1e-9
    )


def test_sample_axis_left_alone_matches_partial_tucker():
    X = noisy(rank=8)
    (_, factors), _ = partial_tucker(X, [4, 3], modes=[1, 2], tol=1e-13)
    error = TuckerHOOI((None, 4, 3), tol=1e-12).fit(X).reconstruction_error_
    assert error == pytest.approx(projection_error(X, [None, *factors]), rel=1e-9)


@each(EXACT | RANDOMIZED | {"ts": SKETCHED["ts"]})
@pytest.mark.parametrize(
    "shape, rank",
    [
        ((40, 30), (4, 4)),
        ((12, 10), (8, 8)),
        ((30, 20, 16), (5, 4, 3)),
        ((30, 20, 16), (None, 4, 3)),
        ((30, 8, 7), (6, 6, 6)),
        ((2500, 30, 30), (4, 3, 3)),
        ((20, 10, 8, 6), (3, 3, None, 2)),
    ],
)
def test_exact_rank_is_recovered_to_rounding(make, shape, rank):
    X = make_tucker(shape, rank, random_state=1)
    model = make(rank, **({} if "tol" not in make(rank).get_params() else {"max_iter": 100})).fit(X)
    assert model_error(model, X) < 1e-11 * np.linalg.norm(X)
    assert model.relative_error_ < 1e-11


def graded(shape, count, smallest):
    rng = np.random.default_rng(0)
    values = np.geomspace(1, smallest, count)
    core = np.zeros((count,) * len(shape))
    core[(np.arange(count),) * len(shape)] = values
    return multiply(core, [np.linalg.qr(rng.standard_normal((n, count)))[0] for n in shape]), values


@each(EXACT)
@pytest.mark.parametrize("shape", [(50, 30), (30, 20, 15), (700, 20, 20), (100, 90, 80)])
@pytest.mark.parametrize("rank", [7, 10, 12])
def test_singular_values_down_to_1e_12(make, shape, rank):
    X, values = graded(shape, 13, 1e-12)
    model = make(rank).fit(X)
    best = np.linalg.norm(values[rank:])
    assert model_error(model, X) == pytest.approx(best, rel=1e-3, abs=0)
    assert model.reconstruction_error_ == pytest.approx(best, rel=1e-3, abs=0)
    assert_allclose(model.singular_values_[1], values[:rank], rtol=1e-3)
    assert_orthonormal(model)


@each(EXACT)
def test_float32_reaches_float32_accuracy(make):
    X, values = graded((400, 30, 30), 6, 1e-5)
    model = make(5).fit(X.astype(np.float32))
    assert model_error(model, X) == pytest.approx(values[-1], rel=0.02)
    assert model.reconstruction_error_ == pytest.approx(values[-1], rel=0.02)


@each(RANDOMIZED)
def test_dr_of_one_reaches_hooi(make):
    X = noisy(rank=8)
    expected = TuckerHOOI(4).fit(X).reconstruction_error_
    assert make(4, dr=1).fit(X).reconstruction_error_ == pytest.approx(expected, rel=1e-6)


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
    model = RandomizedTuckerHOOI(4, dr=0.3, variant="RE", random_state=0).fit(X)
    assert model.error_history_[-1] > min(model.error_history_)
    assert model.reconstruction_error_ == pytest.approx(min(model.error_history_))


@each(EXACT)
@pytest.mark.parametrize("shape", [(80, 20), (20, 80), (900, 400), (4200, 4300)])
@pytest.mark.parametrize("center", [False, True])
def test_matrices_match_truncated_svd_and_pca(make, shape, center):
    X = noisy((shape[0] + 10, shape[1]), 15) + 1
    train, new = X[:-10], X[-10:]
    theirs = PCA(5, svd_solver="arpack") if center else TruncatedSVD(5, algorithm="arpack")
    expected, model = theirs.fit(train).transform(new), make(5, center=center).fit(train)
    codes = model.transform(new)
    assert_allclose(codes * np.sign((codes * expected).sum(0)), expected, atol=1e-6)
    assert_allclose(model.singular_values_[0], theirs.singular_values_)
    assert_allclose(model.inverse_transform(codes), theirs.inverse_transform(expected), atol=1e-6)


@each(EXACT)
@pytest.mark.parametrize("share", [0.5, 0.9, 0.99])
@pytest.mark.parametrize("shape", [(80, 20), (20, 80)])
def test_share_picks_the_rank_that_pca_picks(make, share, shape):
    X = noisy(shape, 15)
    assert make(share, center=True).fit(X).rank_ == (PCA(share).fit(X).n_components_,) * 2


@each(RANDOMIZED)
@pytest.mark.parametrize("rank", [(None, 4, 4), (16, 4, 4)], ids=str)
def test_sparse_factors_are_recovered_despite_collisions(make, rank):
    X = np.pad(np.random.default_rng(0).standard_normal((40, 4, 4)), ((0, 0), (10, 16), (5, 11)))
    assert max(make(rank, random_state=seed).fit(X).relative_error_ for seed in range(10)) < 1e-11

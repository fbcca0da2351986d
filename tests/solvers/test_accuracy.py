"""What several solvers must all reach: known spectra, exact ranks and scikit-learn's PCA."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose
from sklearn.datasets import load_sample_image
from sklearn.decomposition import PCA, TruncatedSVD
from support import (
    EXACT,
    RANDOMIZED,
    SKETCHED,
    assert_orthonormal,
    each,
    model_error,
    multiply,
    noisy,
)

from sktucker import TuckerHOOI
from sktucker.datasets import make_tucker


@pytest.mark.matrix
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


@pytest.mark.matrix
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


@pytest.mark.matrix("hooi")
@each(EXACT)
def test_float32_reaches_float32_accuracy(make):
    X, values = graded((400, 30, 30), 6, 1e-5)
    model = make(5).fit(X.astype(np.float32))
    assert model_error(model, X) == pytest.approx(values[-1], rel=0.02)
    assert model.reconstruction_error_ == pytest.approx(values[-1], rel=0.02)


@pytest.mark.matrix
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


@pytest.mark.parametrize("name", ["pines", "china"])
def test_sweeps_go_on_while_any_factor_still_gains(name):
    X, model = {
        "pines": (
            tl.datasets.load_indian_pines().tensor,
            TuckerHOOI(10, init="hosvd", center=True),
        ),
        "china": (load_sample_image("china.jpg"), TuckerHOOI(80)),
    }[name]
    error = model.fit(X).reconstruction_error_
    converged = model.set_params(init=model.factors_, tol=1e-7).fit(X).reconstruction_error_
    assert error < 1.0005 * converged

"""HOOI against converged TensorLy and both HOSVDs."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose
from support import (
    model_error,
    noisy,
    projection_error,
)
from tensorly.decomposition import partial_tucker, tucker

from sktucker import TuckerHOOI, TuckerHOSVD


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


@pytest.mark.matrix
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


@pytest.mark.exhaustive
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


def test_sample_axis_left_alone_matches_partial_tucker():
    X = noisy(rank=8)
    (_, factors), _ = partial_tucker(X, [4, 3], modes=[1, 2], tol=1e-13)
    error = TuckerHOOI((None, 4, 3), tol=1e-12).fit(X).reconstruction_error_
    assert error == pytest.approx(projection_error(X, [None, *factors]), rel=1e-9)

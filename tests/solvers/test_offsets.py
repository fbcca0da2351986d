"""A large offset, as temperatures in kelvin have, must not swamp any tolerance."""

import functools

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from support import EXACT, RANDOMIZED, SKETCHED, each, model_error, multiply, noisy

from sktucker import NonNegativeTucker, RandomizedTuckerHOOI, TensorSketchTucker, TuckerHOOI

SHAPE = (200, 30, 24)
NOISE = 0.02 * np.random.default_rng(1).standard_normal(SHAPE)
PLANTED_ERROR = np.linalg.norm(NOISE)


@functools.cache
def parts():
    rng = np.random.default_rng(0)
    signal = multiply(rng.random((4, 4, 4)) ** 4, [rng.random((n, 4)) ** 4 for n in SHAPE])
    return signal / signal.std()


@pytest.mark.matrix
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("baseline", [0, 3, 30, 100, 288, 10000])
@pytest.mark.parametrize("rank", [5, (None, 5, 5)], ids=str)
def test_a_non_negative_fit_reaches_the_planted_error(rank, baseline, dtype):
    X = (baseline + parts() + NOISE).astype(dtype)
    model = NonNegativeTucker(rank).fit(X)
    assert model_error(model, X) < 1.1 * PLANTED_ERROR
    assert model.reconstruction_error_ == pytest.approx(model_error(model, X), rel=0.03)


@pytest.mark.parametrize("kind", ["uneven", "padded", "signed", "random start"])
def test_a_non_negative_fit_takes_other_baselines(kind):
    rng, init = np.random.default_rng(0), "random" if kind == "random start" else "auto"
    uneven = np.einsum("i,j,k", *(1 + rng.random(n) for n in SHAPE))
    X = {
        "uneven": 288 * uneven + parts() + NOISE,
        "padded": np.pad(288 + parts() + NOISE, [(0, 0), (3, 0), (0, 2)]),
        "signed": 288 + noisy(SHAPE, 4, noise=0) + NOISE,
        "random start": 100 + parts() + NOISE,
    }[kind]
    assert NonNegativeTucker(5, init=init).fit(X).reconstruction_error_ < 1.1 * PLANTED_ERROR


def test_a_non_negative_fit_that_runs_out_of_sweeps_warns():
    with pytest.warns(ConvergenceWarning):
        NonNegativeTucker(5, init="random", max_iter=60).fit(10000 + parts() + NOISE)


@pytest.mark.exhaustive
def test_a_share_close_to_one_is_kept_or_reported():
    X = 1000 + parts() + NOISE
    assert NonNegativeTucker(1 - 3e-5**2).fit(X).relative_error_ <= 3e-5
    with pytest.warns(UserWarning, match="short of rank"):
        NonNegativeTucker(1 - 3e-5**2, alpha=1e-3).fit(X[:20, :8, :6])
    model = TuckerHOOI(5).fit(X + 1e5)
    with pytest.raises(ValueError, match="Ask for less"):
        model.truncate(1 - (model.relative_error_ / 2) ** 2)


@pytest.mark.matrix
@each(EXACT | RANDOMIZED | {"ts": SKETCHED["ts"], "auto": RandomizedTuckerHOOI(dr="auto")})
@pytest.mark.parametrize("offset, dtype", [(288, "f8"), (1e7, "f8"), (288, "f4")])
@pytest.mark.parametrize("init", ["auto", "random"])
def test_orthogonal_fits_reach_the_planted_error(make, offset, dtype, init):
    X, known = (offset + parts() + NOISE).astype(dtype), make(5).get_params()
    params = {
        name: value for name, value in {"init": init, "random_state": 0}.items() if name in known
    }
    assert model_error(make(5, **params).fit(X), X) < 1.2 * PLANTED_ERROR


def test_a_sketched_core_that_an_offset_ruins_warns():
    with pytest.warns(UserWarning, match="worse than a constant.*center=True"):
        TensorSketchTucker(5, method="ttmts", random_state=0).fit(288 + parts())

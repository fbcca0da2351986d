"""A large offset, as temperatures in kelvin have, must not swamp any tolerance."""

import functools

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support import EXACT, RANDOMIZED, SKETCHED, each, model_error, multiply, noisy

from sktucker import (
    MaxSize,
    NonNegativeTucker,
    RandomizedTuckerHOOI,
    RobustTucker,
    TensorSketchTucker,
    TuckerCV,
    TuckerHOOI,
    TuckerHOSVD,
)
from sktucker.inspection import rank_tradeoff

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


def error_in_float64(core, factors, X):
    wide = [None if factor is None else np.asarray(factor, "f8") for factor in factors]
    return np.linalg.norm(multiply(np.asarray(core, "f8"), wide) - X.astype("f8"))


@pytest.mark.matrix
@pytest.mark.parametrize("offset", [1e5, 1e6])
@pytest.mark.parametrize(
    "model",
    [
        TuckerHOOI(6),
        TuckerHOOI(1),
        TuckerHOSVD((None, 6, 6)),
        RandomizedTuckerHOOI(6, dr="auto", random_state=0),
        RandomizedTuckerHOOI(6, random_state=0),
        TensorSketchTucker(5, random_state=0),
        NonNegativeTucker(6),
        RobustTucker(6),
        TuckerCV(8),
    ],
    ids=repr,
)
def test_float32_far_from_zero_is_fitted_as_well_as_float32_can_hold(model, offset):
    X = (offset + parts() + 5 * NOISE).astype("f4")
    wide = clone(model).fit(X.astype("f8"))
    rounded = [None if factor is None else factor.astype("f4") for factor in wide.factors_]
    codes = (model := clone(model)).fit_transform(X)
    error = error_in_float64(model.core_, model.factors_, X)
    assert error < 1.01 * error_in_float64(wide.core_.astype("f4"), rounded, X)
    assert model.reconstruction_error_ == pytest.approx(error, rel=0.01)
    assert -model.score(X) == pytest.approx(wide.relative_error_, rel=0.5)
    arrays = [codes, model.core_, *model.factors_[1:], model.score_samples(X), model.transform(X)]
    assert {array.dtype.name for array in arrays} == {"float32"}


def test_a_file_of_float32_is_read_again_only_if_it_is_far_from_zero(tmp_path, capsys):
    def count_plans(X):
        np.save(tmp_path / "X.npy", X.astype("f4"))
        TuckerHOOI(4, verbose=1).fit(np.load(tmp_path / "X.npy", mmap_mode="r"))
        return capsys.readouterr().out.count("plan:")

    assert [count_plans(X) for X in (parts(), 288 + parts() + NOISE, 1e6 + parts())] == [1, 1, 2]


def test_float32_far_from_zero_on_other_backends():
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    X = (1e6 + parts() + 5 * NOISE).astype("f4")
    model = TuckerHOOI(6).fit(torch.from_numpy(X))
    assert model.core_.dtype == torch.float32
    expected = TuckerHOOI(6).fit(X).reconstruction_error_
    assert error_in_float64(model.core_, model.factors_, X) == pytest.approx(expected, rel=0.1)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="no float64. Set center=True"):
        TuckerHOOI(6).fit(jax.numpy.asarray(X))


@pytest.mark.parametrize("offset", [300, 1e5])
def test_smaller_models_of_float32_far_from_zero_keep_the_signal(offset):
    X = (offset + parts() + 5 * NOISE).astype("f4")
    single, double = (TuckerHOOI(8).fit(each) for each in (X, X.astype("f8")))
    assert min(single.truncate(MaxSize(1600)).rank_) >= 5
    found, expected = rank_tradeoff(single), rank_tradeoff(double)
    assert found.ranks[found.elbow] == expected.ranks[expected.elbow]
    assert found.ranks[-1] == (8, 8, 8)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_centred_float32_with_holes_stays_float32_and_converges(offset):
    rng = np.random.default_rng(0)
    X = (offset * rng.random((60, 1, 1)) + parts()[:60] + 5 * NOISE[:60]).astype("f4")
    holed = np.where(rng.random(X.shape) < 0.2, np.nan, X)
    model = TuckerHOOI(6, center=True, missing="impute")
    expected = clone(model).fit(holed.astype("f8")).reconstruction_error_
    assert model.fit(holed).core_.dtype == model.mean_.dtype == np.float32
    assert model.reconstruction_error_ < 1.1 * expected

"""Holes as they really occur: dead features, blocks, seasons and late starts."""

import functools
import pickle
from contextlib import nullcontext
from pathlib import Path

import dask.array as da
import joblib
import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.datasets import load_digits
from support import Spy, assert_orthonormal, assert_same_model, noisy

import sktucker
from sktucker import IncrementalTucker, TuckerHOOI, TuckerHOSVD
from sktucker.datasets import make_tucker

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def imputer(rank, **params):
    return TuckerHOOI(rank, missing="impute", **params)


def hide(X, *places):
    holed = X.copy()
    for place in places:
        holed[place] = np.nan
    return holed


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def far_from_zero():
    X = make_tucker((40, 20, 20), 3, random_state=0)
    return X / X.std() + 288


def seasons():
    rng, wave = np.random.default_rng(0), np.sin(2 * np.pi * np.arange(1200) / 12)
    outer = functools.partial(np.einsum, "t,i,j->tij")
    X = 15 + 5 * outer(wave, np.linspace(0.5, 2, 10), np.linspace(1, 2, 8))
    X += outer(*(rng.standard_normal(k) for k in (1200, 10, 8)))
    return X, hide(X, np.s_[wave < -0.1, 7:, :4])


@pytest.mark.matrix
@pytest.mark.parametrize("rank, center", [(4, False), ((None, 4, 4), False), (4, True), (3, True)])
@pytest.mark.parametrize(
    "place", [np.s_[:, 7, 9], np.s_[:, 3:6, 8:12], np.s_[:25, 12:, :9]], ids=str
)
def test_exact_data_far_from_zero_is_recovered(rank, center, place):
    X = far_from_zero()
    holed = hide(X, place)
    model = imputer(rank, center=center).fit(holed)
    assert_allclose(model.reconstruct(), X, rtol=0, atol=1e-4)
    assert_allclose(model.impute(holed), X, rtol=0, atol=1e-4)
    assert np.all(np.diff(model.error_history_) <= 0)


@pytest.mark.matrix
@pytest.mark.parametrize("rank", [3, (None, 3, 3), 1 - 1e-10], ids=str)
@pytest.mark.parametrize("center", [False, True])
def test_recurring_gaps_are_recovered(rank, center):
    X, holed = seasons()
    assert_allclose(
        imputer(rank, center=center).fit(holed).impute(holed),
        X,
        rtol=0,
        atol=2e-3 if isinstance(rank, float) else 1e-4,
    )


@pytest.mark.parametrize("init", ["hosvd", "random", "true factors"])
def test_no_start_is_trapped_by_recurring_gaps(init):
    X, holed = seasons()
    init = TuckerHOOI(3).fit(X).factors_ if init == "true factors" else init
    assert_allclose(imputer(3, init=init).fit(holed).impute(holed), X, rtol=0, atol=1e-4)


@pytest.mark.parametrize("gaps", ["scattered", "seasonal"])
def test_a_mean_of_full_rank_is_learned_with_the_model(gaps):
    rng, signal = np.random.default_rng(0), make_tucker((120, 14, 12), 3, random_state=0)
    X = signal + 50 + 10 * rng.standard_normal((14, 12))
    high = signal[:, 2, 3] > 0
    holed = hide(X, rng.random(X.shape) < 0.4 if gaps == "scattered" else np.s_[high, :5, :6])
    model = imputer(3, center=True).fit(holed)
    assert np.abs(np.nanmean(holed, 0) - X.mean(0)).max() > 0.03
    assert_allclose(model.mean_, X.mean(0), rtol=0, atol=1e-4)
    assert_allclose(model.impute(holed), X, rtol=0, atol=1e-4)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_does_not_matter(center, scale):
    X = far_from_zero()
    holed = hide(X, np.s_[:, 7, 9]) * scale
    assert_allclose(
        imputer(4, center=center).fit(holed).impute(holed) / scale, X, rtol=0, atol=1e-4
    )


@pytest.mark.parametrize("kind", ["file", "dask", "torch"])
def test_other_containers_give_the_same_model(kind):
    holed = hide(noisy((30, 10, 8), 2) + 5, np.s_[:, 3, 4], np.s_[:10, 6:, :3])
    if kind == "torch":
        given = pytest.importorskip("torch").tensor(holed)
    else:
        given = Spy(holed) if kind == "file" else da.from_array(holed, 15)
    with config_context(working_memory=0.02 if kind == "file" else 1024):
        model = imputer(2, center=True).fit(given)
    assert_same_model(model, imputer(2, center=True).fit(holed), atol=1e-7)


DEAD = np.unravel_index(np.random.default_rng(0).choice(37 * 49, 25, replace=False), (37, 49))
LAKE = np.nonzero(np.hypot(*np.ogrid[-22:15, -30:19]) < 7)
AIR_HOLES = {
    "dead cells": (slice(None), *DEAD),
    "block": np.s_[:, 10:16, 20:28],
    "late start": np.s_[:120, 25:, :15],
    "lake": (slice(None), *LAKE),
}


@pytest.mark.matrix("False-(None, 8, 8)-f8-dead cells", "True-8-f4-late start")
@pytest.mark.parametrize("place", AIR_HOLES)
@pytest.mark.parametrize("rank, dtype", [(8, "f4"), ((None, 8, 8), "f8")], ids=str)
@pytest.mark.parametrize("center", [False, True])
def test_air_temperature_is_filled_within_a_few_kelvin(air, place, rank, dtype, center):
    holed = hide(air.astype(dtype), AIR_HOLES[place])
    model = imputer(rank, center=center).fit(holed)
    for filled in (model.impute(holed), model.reconstruct()):
        assert rms((filled - air)[np.isnan(holed)]) < 2.5


def test_a_fill_that_nothing_surrounds_does_not_drift(air):
    holed = hide(air.astype(float), np.s_[:, :8, :10])
    assert rms((imputer(8).fit(holed).impute(holed) - air)[:, :8, :10]) < 4


def test_indian_pines_beats_the_band_means():
    X = tl.datasets.load_indian_pines().tensor[:80, :80, ::4].transpose(2, 0, 1)
    holed = hide(X, np.s_[10:25, 20:40, 30:50], np.s_[:, 60, 10:30])
    holes, means = np.isnan(holed), np.nanmean(holed, (1, 2), keepdims=True)
    filled = imputer((4, 25, 25)).fit(holed).impute(holed)
    assert rms((filled - X)[holes]) < 0.8 * rms((means - X)[holes])


@pytest.mark.parametrize("rank", [(None, 5, 4), 30], ids=str)
def test_half_a_digit_predicts_the_other_half_better_than_the_mean(rank, tmp_path):
    train, new = np.split(load_digits().images, [1500])
    holed, model = hide(new, np.s_[1:, 4:]), imputer(rank, center=True).fit(train)
    assert rms((model.impute(holed) - new)[1:, 4:]) < 4.2 < rms((train.mean(0) - new)[1:, 4:])
    codes = model.transform(holed)
    assert_allclose(codes[0], TuckerHOOI(rank, center=True).fit(train).transform(new)[0], atol=1e-9)
    assert_allclose(model.transform(holed.astype("f4")), codes, atol=1e-3)
    single = imputer(rank, center=True).fit(train.astype("f4")).transform(holed.astype("f4"))
    assert np.linalg.norm(single - codes) < 1e-3 * np.linalg.norm(codes)
    sktucker.save(model, tmp_path / "model.npz")
    for stored in (sktucker.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(stored.transform(holed), codes)


@pytest.mark.parametrize("kind", [TuckerHOSVD, IncrementalTucker])
def test_estimators_without_impute_predict_holes_for_scoring(kind):
    train, new = np.split(load_digits().images, [1500])
    filled = kind((None, 5, 4), center=True).fit(train)._fill_holes(hide(new, np.s_[:, 4:]))
    assert rms((filled - new)[:, 4:]) < rms((train.mean(0) - new)[:, 4:])


def test_a_released_model_shrinks_too():
    folder = Path(__file__).parents[1] / "fixtures" / "format-1"
    with np.load(folder / "expected.npz") as expected:
        X = expected["X"]
    for model in (
        sktucker.load(folder / "hooi.npz"),
        joblib.load(folder / "estimators.joblib")["hooi"],
    ):
        width = model.transform(X).shape[1]
        holed = np.where(np.arange(X[0].size).reshape(X.shape[1:]) < width, X, np.nan)
        assert np.abs(model.impute(holed) - X).max() < np.ptp(X)


@pytest.mark.parametrize("rank", [3, (None, 3, 3)], ids=str)
def test_exact_samples_are_not_shrunk(rank):
    train, new = np.split(make_tucker((60, 12, 10), rank, random_state=0), [50])
    assert_allclose(imputer(rank).fit(train).impute(hide(new, np.s_[:, 5:])), new, atol=1e-8)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "rank, places, message",
    [
        ((3, None, None), [np.s_[:, 7, 9]], r"axes \(1, 2\) \(first: \(7, 9\)\), which the ranks"),
        ((None, None, 3), [np.s_[5, 2]], r"axes \(0, 1\) \(first: \(5, 2\)\), which the ranks"),
        (
            3,
            [np.s_[:20, :10], np.s_[20:, 10:]],
            r"axes \(0, 1\) \(first: \(0, 0\)\).*no observation",
        ),
        (3, [np.s_[6, 1:], np.s_[6, 0, 2:]], r"axis 0 \(first: 6\) have fewer than the 3"),
        (
            (None, 3, 3),
            [np.s_[6, 1:], np.s_[6, 0, 8:]],
            r"axis 0 \(first: 6\) have fewer than the 9",
        ),
    ],
)
def test_undetermined_parts_are_named(rank, places, message):
    with pytest.warns(UserWarning, match=f"undetermined.*{message}"):
        model = imputer(rank).fit(hide(noisy((40, 20, 20)), *places))
    assert_orthonormal(model)


@pytest.mark.parametrize("rank", [10, (None, 7, 7), (5, None, None), (None, None, None)], ids=str)
@pytest.mark.parametrize("center", [False, True])
def test_ranks_that_compress_little_or_nothing(rank, center):
    X = noisy((60, 8, 8), 3) + 5
    is_open = rank != (None, 7, 7)
    with pytest.warns(UserWarning, match="undetermined") if is_open else nullcontext():
        filled = imputer(rank, center=center, tol=1e-3).fit(hide(X, np.s_[:, 3, 4])).reconstruct()
    assert rms((filled - X)[:, 3, 4]) < 2.5 * X.std()


def test_a_fill_keeps_the_scale_of_the_observed_entries():
    X = noisy((60, 40, 40), dtype="f4")
    holed = hide(X, np.random.default_rng(0).random(X.shape) < 0.3)
    scale = np.float32(4e9 / np.sqrt(np.nansum((holed - np.nanmean(holed, 0)) ** 2)))
    errors = [imputer(4, center=True).fit(holed * s).relative_error_ for s in (1, scale)]
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)


def test_seasons_that_differ_by_sensor_are_recovered():
    X, _ = seasons()
    months = np.arange(1200)[:, None, None] + np.random.default_rng(1).integers(0, 12, (10, 8))
    holed = hide(X, months % 12 < 5)
    assert_allclose(imputer(3).fit(holed).impute(holed), X, rtol=0, atol=1e-4)

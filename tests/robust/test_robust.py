"""RobustTucker, against a plain fit of the data before it was spoiled."""

import pickle
from pathlib import Path

import dask.array as da
import joblib
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV
from support import Spy, assert_orthonormal

import sktucker
from sktucker import RobustTucker, TuckerHOOI
from sktucker.datasets import make_tucker
from sktucker.metrics import holdout_scorer

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def planted(shape=(80, 24, 20), rank=3, noise=0.1, seed=0):
    """Return a signal of unit spread, and the same with noise."""
    T = make_tucker(shape, rank, random_state=seed)
    T /= T.std()
    return T, T + noise * np.random.default_rng(seed + 1).standard_normal(shape)


def spiked(X, fraction=0.05, size=10, seed=2):
    rng = np.random.default_rng(seed)
    is_spike = rng.random(X.shape) < fraction
    return X + is_spike * size * X.std() * rng.choice([-1, 1], X.shape), is_spike


def assert_as_good_as_on_clean_data(spoiled, X, truth, rank=3, limit=1.1, part=..., **params):
    clean = rms((TuckerHOOI(rank, **params).fit(X).reconstruct() - truth)[part])
    model = RobustTucker(rank, **params).fit(spoiled)
    for rebuilt in (model.reconstruct(), model.inverse_transform(model.transform(spoiled))):
        assert rms((rebuilt - truth)[part]) < limit * clean
    return model


@pytest.mark.matrix("hot pixels-False", "fill values-True")
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("fault", ["none", "spikes", "hot entries", "hot pixels", "fill values"])
def test_temperatures(air, fault, center):
    spoiled, is_hit = spiked(air)
    if fault != "spikes":
        spoiled = air.copy()
        place = {"none": [], "hot pixels": (slice(None), is_hit[0])}.get(fault, is_hit)
        spoiled[place] = 1e20 if fault == "fill values" else air.max() + air.std()
    limit = 1.05 if fault == "none" else 1.1
    assert_as_good_as_on_clean_data(spoiled.astype("f4"), air, air, 10, limit, center=center)


@pytest.mark.exhaustive
@pytest.mark.parametrize("fraction, limit", [(0, 1.05), (0.05, 1.1)])
def test_faces(faces, fraction, limit):
    assert_as_good_as_on_clean_data(spiked(faces, fraction)[0], faces, faces, 10, limit)


@pytest.mark.matrix
@pytest.mark.parametrize("size", [10, 1e4, 1e200])
@pytest.mark.parametrize("fraction", [2e-4, 0.05])
@pytest.mark.parametrize("rank", [3, (None, 3, 3)], ids=str)
def test_spikes_of_any_size(size, fraction, rank):
    T, X = planted()
    spoiled, is_spike = spiked(X, fraction, size)
    model = assert_as_good_as_on_clean_data(spoiled, X, T, rank, 1.15)
    mask = model.outlier_mask(spoiled)
    assert mask.dtype == bool and mask[is_spike].all() and mask[~is_spike].mean() < 1e-3
    assert model.outlier_fraction_ == pytest.approx(mask.mean(), abs=2e-4)
    cleaned = model.impute(spoiled)
    assert_array_equal(cleaned[~mask], spoiled[~mask])
    assert rms((cleaned - T)[is_spike]) < 0.1
    error = np.linalg.norm((X - model.reconstruct())[~mask])
    assert model.reconstruction_error_ == pytest.approx(error, rel=0.01)
    assert_orthonormal(model)


@pytest.mark.parametrize("value", [8, 1e6])
@pytest.mark.parametrize("center", [False, True])
def test_a_stuck_pixel(value, center):
    T, X = planted()
    spoiled = X.copy()
    spoiled[:, 7, 9] = value
    model = assert_as_good_as_on_clean_data(spoiled, X, T, center=center)
    assert model.outlier_mask(spoiled)[:, 7, 9].all()


@pytest.mark.parametrize("size", [5, 1e3])
def test_a_ruined_sample(size):
    T, X = planted()
    spoiled = X.copy()
    spoiled[0] = size * np.random.default_rng(3).standard_normal(X.shape[1:])
    with pytest.warns(UserWarning, match="nearly all outliers"):
        model = assert_as_good_as_on_clean_data(spoiled, X, T, part=np.s_[1:])
        assert model.score_samples(spoiled).argmin() == 0
        assert model.outlier_mask(spoiled)[0].mean() > 0.8


def test_noisy_features_are_not_outliers():
    T, _ = planted((200, 24, 20))
    rng = np.random.default_rng(0)
    X = T + np.where(rng.random((24, 20)) < 0.2, 0.5, 0.02) * rng.standard_normal(T.shape)
    spoiled, is_spike = spiked(X, 0.02)
    mask = assert_as_good_as_on_clean_data(spoiled, X, T).outlier_mask(spoiled)
    assert mask[is_spike].all() and mask[~is_spike].mean() < 0.005


def test_a_spectral_line_and_a_bright_object_are_signal():
    rng = np.random.default_rng(0)
    line, block = np.zeros((2, 30, 40))
    line[:, 17], block[8:18, 22:34] = 100 * (1 + 0.1 * rng.random(30)), 50
    T = np.tensordot(1 + 0.1 * rng.random((90, 2)), [line, block], 1)
    X = T + 0.1 * rng.standard_normal(T.shape)
    assert assert_as_good_as_on_clean_data(X, X, T, 2).outlier_fraction_ < 1e-3


def test_data_with_many_exact_zeros():
    images = load_digits().images
    assert_as_good_as_on_clean_data(images, images, images, (20, 6, 6), 1.15)


@pytest.mark.parametrize("fraction", [0, 0.03])
@pytest.mark.parametrize("offset, dtype", [(0, "f8"), (288, "f8"), (0, "f4")])
def test_exact_data(fraction, offset, dtype):
    T = planted()[0] + offset
    spoiled, is_spike = spiked(T, fraction)
    model = RobustTucker(3 + bool(offset)).fit(spoiled := spoiled.astype(dtype))
    assert_array_equal(model.outlier_mask(spoiled), is_spike)
    assert model.outlier_fraction_ == pytest.approx(is_spike.mean())
    assert_allclose(model.impute(spoiled), T, atol=1e-3, rtol=0)


@pytest.mark.parametrize("value", [0, 7])
def test_constant_data(value):
    model = RobustTucker(2).fit(X := np.full((10, 6, 5), value))
    assert model.outlier_fraction_ == 0
    assert_allclose(model.impute(X), X)


def test_holes_and_new_samples():
    T, X = planted((100, 24, 20))
    spoiled, is_spike = spiked(X)
    is_hole = np.random.default_rng(5).random(X.shape) < 0.3
    spoiled[is_hole] = np.nan
    model = RobustTucker(3).fit(spoiled[:70])
    assert model.outlier_fraction_ == pytest.approx(0.05, abs=0.005)
    mask, cleaned = model.outlier_mask(spoiled[70:]), model.impute(spoiled[70:])
    assert mask[(is_spike & ~is_hole)[70:]].all() and not mask[is_hole[70:]].any()
    assert rms((cleaned - T[70:])[(is_spike | is_hole)[70:]]) < 0.03
    assert_allclose(model.transform(spoiled[70:71]), model.transform(spoiled[70:])[:1])


@pytest.mark.matrix("0")
@pytest.mark.parametrize("seed", range(3))
def test_a_grid_search_finds_the_planted_rank(seed):
    spoiled = spiked(planted((60, 16, 14), 4, 0.2, seed)[1])[0]
    search = GridSearchCV(RobustTucker(), {"rank": [2, 3, 4, 5, 7]}, scoring=holdout_scorer(), cv=3)
    assert search.fit(spoiled).best_params_ == {"rank": 4}


def test_a_share_counts_the_inliers():
    assert RobustTucker(0.98).fit(spiked(planted()[1])[0]).rank_ == (3, 3, 3)


@pytest.mark.parametrize("kind", ["file", "dask", "torch", "xarray", "flat", "tiny", "huge"])
def test_other_containers_and_scales(kind):
    spoiled = spiked(planted((40, 12, 10))[1])[0]
    expected, scale = RobustTucker(3).fit(spoiled), {"tiny": 1e-200, "huge": 1e200}.get(kind, 1)
    given = {
        "file": lambda: Spy(spoiled),
        "dask": lambda: da.from_array(spoiled, 20),
        "torch": lambda: pytest.importorskip("torch").tensor(spoiled),
        "xarray": lambda: pytest.importorskip("xarray").DataArray(spoiled),
        "flat": lambda: spoiled.reshape(40, -1),
    }.get(kind, lambda: spoiled * scale)()
    model = RobustTucker(3, sample_shape=(12, 10)).fit(given)
    assert model.relative_error_ == pytest.approx(expected.relative_error_, rel=1e-4)
    assert model.score(given) == pytest.approx(expected.score(spoiled), rel=1e-4)
    mask = np.asarray(model.outlier_mask(given))
    assert mask.shape == tuple(given.shape)
    assert_array_equal(mask.reshape(spoiled.shape), expected.outlier_mask(spoiled))


def test_stored_models_and_the_callers_array(tmp_path):
    spoiled = spiked(planted()[1])[0]
    spoiled.flags.writeable = False
    model = RobustTucker(3, center=True).fit(spoiled)
    sktucker.save(model, tmp_path / "model.npz")
    for stored in (sktucker.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(stored.impute(spoiled), model.impute(spoiled))
        assert stored.outlier_fraction_ == model.outlier_fraction_
    with pytest.raises(ValueError, match="fit with holes"):
        model.truncate(2)


@pytest.mark.parametrize("threshold", [0, -1, "high", np.nan])
def test_bad_thresholds(threshold):
    with pytest.raises((ValueError, TypeError), match="threshold"):
        RobustTucker(2, threshold=threshold).fit(planted()[1])


def test_bad_data():
    with pytest.raises(ValueError, match="sparse"):
        RobustTucker(2).fit(scipy.sparse.eye(9))
    with pytest.raises(ValueError, match="no observed entry"):
        RobustTucker(2).fit(np.full((5, 4), np.nan))
    with pytest.raises(ValueError, match="infinity"):
        RobustTucker(2).fit(np.full((5, 4), np.inf))


def test_stored_models_of_version_0_3_still_open():
    folder = Path(__file__).parents[1] / "fixtures" / "added-in-0.3"
    with np.load(folder / "expected.npz") as expected:
        for model in (sktucker.load(folder / "robust.npz"), joblib.load(folder / "robust.joblib")):
            assert_allclose(model.impute(expected["X"]), expected["robust"], atol=1e-9)


def test_spikes_on_a_constant_background():
    X = np.ones((50, 20, 20))
    X[7, 3, 5], X[30, 11, 2] = 1000, -40
    model = RobustTucker(1).fit(X)
    assert_array_equal(model.outlier_mask(X), X != 1)
    assert_allclose(model.impute(X), 1)


def test_a_few_blocks_on_zeros_are_signal():
    X = np.zeros((50, 20, 20))
    X[:8, :5, :5], X[20:30, 9:13, 12:18] = 3, 2
    assert_allclose(RobustTucker(2).fit(X).reconstruct(), X, atol=1e-6)


def test_one_sample():
    T, X = planted((1, 60, 50), (1, 3, 3))
    spoiled, is_spike = spiked(X, 0.02)
    model = RobustTucker((None, 3, 3)).fit(spoiled)
    assert model.outlier_mask(spoiled)[is_spike].all() and rms(model.reconstruct() - T) < 0.05


def test_float32_values_that_span_many_powers_of_ten():
    squares = np.add.outer(*[(np.arange(64) - 30.0) ** 2] * 2)
    X = np.multiply.outer(np.linspace(1, 2, 30), np.exp(-squares / 18)).astype("f4")
    assert_allclose(RobustTucker(1).fit(X).reconstruct(), X, atol=1e-3)

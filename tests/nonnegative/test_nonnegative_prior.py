"""NonNegativeTucker infers samples with holes from what it knows of their coordinates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import multiply

import sktucker
from sktucker import NonNegativeTucker
from sktucker.metrics import holdout_scorer


def keep(X, fraction):
    return np.where(np.random.default_rng(1).random(X.shape) > fraction, np.nan, X)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def sparse_sums():
    rng = np.random.default_rng(0)
    amounts = rng.random((140, 4, 4)) * (rng.random((140, 4, 4)) < 0.25)
    return multiply(amounts, [None, *(rng.random((20, 4)) ** 3 for _ in range(2))])


@pytest.mark.exhaustive
@pytest.mark.parametrize("rank", [(None, 5, 5), (20, 8, 8)], ids=str)
def test_temperatures_from_one_entry_in_a_hundred(air, rank, tmp_path):
    known, new = air[:200], air[200:]
    model, holed = NonNegativeTucker(rank, missing="impute").fit(known), keep(new, 0.01)
    filled, codes, holes = model.impute(holed), model.transform(holed), np.isnan(holed)
    assert rms((filled - new)[holes]) < 0.5 * rms(new - known.mean(0))
    assert codes.min() >= 0 and rms(model.inverse_transform(codes) - new) < 1.3
    assert -holdout_scorer(0.99)(model, new) < 1.3 / rms(new)
    sktucker.save(model, tmp_path / "model.npz")
    assert_allclose(sktucker.load(tmp_path / "model.npz").impute(holed), filled, rtol=1e-6)


@pytest.mark.parametrize("rank", [(None, 4, 4), (16, 4, 4)], ids=str)
def test_exact_data_is_not_shrunk(rank):
    X = sparse_sums()
    model = NonNegativeTucker(rank, missing="impute").fit(X[:100])
    assert_allclose(model.impute(keep(X[100:], 0.3)), X[100:], atol=1e-3)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_fewer_entries_than_coordinates_beat_the_mean(scale):
    X = sparse_sums()
    noisy = (X + np.random.default_rng(2).normal(0, 0.02, X.shape)) * scale
    model = NonNegativeTucker((None, 4, 4), missing="impute").fit(noisy[:100])
    rebuilt = model.inverse_transform(model.transform(keep(noisy[100:], 0.03))) / scale
    assert rebuilt.min() >= 0 and rms(rebuilt - X[100:]) < 0.6 * rms(X[100:] - X[:100].mean(0))


def test_one_hole_hardly_moves_the_coordinates(air):
    model = NonNegativeTucker((6, 5, 5), missing="impute").fit(air[:100])
    holed = air[200:].copy()
    holed[:, 20, 20] = np.nan
    whole, inferred = (model.inverse_transform(model.transform(X)) for X in (air[200:], holed))
    assert rms(whole - inferred) < 0.01


@pytest.mark.parametrize("kind", [NonNegativeTucker, sktucker.TuckerHOOI])
@pytest.mark.parametrize("rank", [3, pytest.param(6, marks=pytest.mark.exhaustive)])
def test_a_feature_axis_left_alone_has_a_prior_too(air, kind, rank):
    known, new = air[:200], air[200:210]
    model, holed = kind((None, rank, None), missing="impute").fit(known), keep(new, 0.02)
    assert rms(model.impute(holed) - new) < rms(new - known.mean(0))

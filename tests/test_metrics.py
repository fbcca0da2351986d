"""Errors and scorers."""

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler
from support import EVERY, each, noisy

from sktucker import RobustTucker, TuckerHOOI, TuckerHOSVD
from sktucker.metrics import holdout_scorer, reconstruction_error, reconstruction_scorer


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_reconstruction_error(scale):
    X, X_hat = noisy(), noisy(seed=1)
    expected = np.linalg.norm(X - X_hat)
    assert reconstruction_error(X * scale, X_hat * scale) / scale == pytest.approx(expected)
    relative = reconstruction_error(X * scale, X_hat * scale, relative=True)
    assert relative == pytest.approx(expected / np.linalg.norm(X))


def test_reconstruction_error_edge_cases():
    assert reconstruction_error(np.uint8([[0, 0]]), np.uint8([[3, 4]])) == 5
    assert reconstruction_error([1, np.nan], [3, 100]) == 2
    assert reconstruction_error([[0]], [[0]], relative=True) == 0
    assert reconstruction_error(np.float32([1]), [1 + 1e-9]) == pytest.approx(1e-9, rel=1e-3)
    with pytest.raises(ValueError, match="shape"):
        reconstruction_error(np.ones((3, 4)), np.ones((1, 4)))
    with pytest.raises(ValueError, match="X_hat is NaN"):
        reconstruction_error([[1, 2]], [[1, np.nan]])


def test_reconstruction_scorer_agrees_with_pca_and_refuses_predictors():
    flat = noisy().reshape(40, -1)
    ours, theirs = (
        cross_val_score(model, flat, scoring=reconstruction_scorer)
        for model in (TuckerHOSVD(3, center=True), make_pipeline(PCA(3, svd_solver="full")))
    )
    np.testing.assert_allclose(ours, theirs)
    with pytest.raises(TypeError, match="inverse_transform"):
        reconstruction_scorer(Ridge().fit(flat, flat[:, 0]), flat)


def test_reconstruction_scorer_stops_at_the_tucker_step():
    flat = noisy().reshape(40, -1)
    front = make_pipeline(StandardScaler(), TuckerHOSVD(3))
    for steps in ([front], [step for _, step in front.steps]):
        whole = make_pipeline(*steps, StandardScaler(), Ridge()).fit(flat, flat[:, 0])
        assert reconstruction_scorer(whole, flat) == reconstruction_scorer(front, flat) < 0


def test_score_samples_finds_an_outlier():
    X = noisy((100, 12, 10))
    X[17] = np.random.default_rng(0).standard_normal((12, 10))
    assert TuckerHOOI(4).fit(X).score_samples(X).argmin() == 17


@each(EVERY)
def test_holdout_scorer_takes_every_estimator(make):
    X = noisy((90, 20, 20), 3)
    under, right = (holdout_scorer()(make(rank).fit(X[:60]), X[60:]) for rank in (1, 3))
    assert under < right < 0


def test_holdout_scorer_does_not_see_the_hidden_entries():
    X = noisy()
    assert holdout_scorer()(TuckerHOSVD((None, None, None)).fit(X), X) == pytest.approx(-1)


def test_holdout_scorer_on_a_pipeline_and_on_holes():
    X = noisy()
    frame = pd.DataFrame(X.reshape(40, -1)).add_prefix("pixel")
    pipeline = make_pipeline(StandardScaler(with_std=False), TuckerHOOI(4, sample_shape=(12, 10)))
    centered = TuckerHOOI(4, center=True).fit(X)
    expected = holdout_scorer()(centered, X)
    assert holdout_scorer()(pipeline.fit(frame), frame) == pytest.approx(expected)
    X[:, 0, 0] = np.nan
    assert holdout_scorer()(centered, X) == pytest.approx(expected, rel=0.05)
    with pytest.raises(ValueError, match="between 0 and 1"):
        holdout_scorer(1)


def test_a_reconstruction_in_other_units_gets_a_warning():
    class Quantity(np.ndarray):
        unit = "K"

    X, rebuilt = np.ones((3, 4)).view(Quantity), np.ones((3, 4)).view(Quantity)
    rebuilt.unit = "mK"
    with pytest.warns(UserWarning, match="units 'mK', but the data it rebuilds has 'K'"):
        assert reconstruction_error(X, rebuilt) == 0


@pytest.mark.parametrize("kind", [TuckerHOOI, RobustTucker])
def test_holdout_scorer_scores_the_tucker_step_of_a_predictor(kind):
    X, y = noisy().reshape(40, -1), np.arange(40) % 2
    front = make_pipeline(StandardScaler(), kind((None, 3, 3), sample_shape=(12, 10))).fit(X)
    expected, (scaler, tucker) = holdout_scorer()(front, X), front
    for steps in (
        [scaler, tucker, Ridge()],
        [scaler, tucker, StandardScaler(), "passthrough"],
        [FrozenEstimator(front), Ridge()],
        [scaler, make_pipeline(tucker, PCA(2)), Ridge()],
    ):
        assert holdout_scorer()(make_pipeline(*steps).fit(X, y), X) == pytest.approx(expected)


def test_holdout_scorer_names_what_a_pipeline_lacks():
    X = noisy().reshape(40, -1)
    with pytest.raises(TypeError, match="with one as a step"):
        holdout_scorer()(make_pipeline(PCA(2), Ridge()).fit(X, X[:, 0]), X)
    with pytest.raises(TypeError, match="inverse_transform in every step"):
        holdout_scorer()(make_pipeline(Normalizer(), TuckerHOSVD(2)).fit(X), X)

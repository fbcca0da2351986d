"""Metrics, scorers and refit rules."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import EVERY, each, noisy

from sktucker import RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD
from sktucker.datasets import make_tucker
from sktucker.metrics import holdout_scorer, reconstruction_error, reconstruction_scorer
from sktucker.model_selection import fastest_within, smallest_within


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
        reconstruction_scorer(make_pipeline(TuckerHOSVD(3), Ridge()).fit(flat, flat[:, 0]), flat)


def test_score_samples_finds_an_outlier():
    X = noisy((100, 12, 10))
    X[17] = np.random.default_rng(0).standard_normal((12, 10))
    assert TuckerHOOI(4).fit(X).score_samples(X).argmin() == 17


def test_plain_search_picks_the_largest_and_smallest_within_does_not():
    X = make_tucker((100, 50, 50), 4, noise=0.3, random_state=0)
    grid = {"rank": [(None, 12, 12), 2, (4, 4, 4), 8, 0.5], "dr": [1, 0.8]}
    model = RandomizedTuckerHOOI(random_state=0, tol=1e-3)
    assert GridSearchCV(model, grid, cv=2).fit(X).best_params_["rank"] == (None, 12, 12)
    search = GridSearchCV(model, grid, cv=2, refit=smallest_within(0.05)).fit(X)
    assert pickle.loads(pickle.dumps(search)).best_params_ == {"rank": (4, 4, 4), "dr": 0.8}


def results(ranks, scores, **columns):
    return {
        "params": [{"step__rank": rank} for rank in ranks],
        "mean_test_score": scores,
        **columns,
    }


def test_refit_rules():
    table = results([2, 3, 4, 5], [-1.06, np.nan, -1.04, -1], mean_fit_time=[1, 2, 4, 3])
    assert [smallest_within(tolerance)(table) for tolerance in (0, 0.05, 0.1)] == [3, 2, 0]
    assert [fastest_within(tolerance)(table) for tolerance in (0.05, 0.1)] == [3, 0]
    assert smallest_within()(results([2, 3, 4], [0.8, 0.96, 1.0])) == 1
    assert smallest_within()(results([2, 3, 4], [-1, -2, -2], iter=[0, 1, 1])) == 1
    assert smallest_within()(results([0.99, 0.9, 8], [-1, -1.03, -1.01])) == 1
    assert smallest_within()(results([2, 3], [-9e-16, -3e-16])) == 0
    mixed = results([(None, 2, 2), 6], [-1, -1], mean_test_ratio=[9, 4])
    assert [smallest_within(compression=name)(mixed) for name in (None, "ratio")] == [1, 0]
    with pytest.raises(ValueError, match=r"one of \['score'\]"):
        smallest_within(metric="error")(table)
    with pytest.raises(ValueError, match="finite score"):
        smallest_within()(results([2], [np.nan]))


@pytest.mark.parametrize(
    "planted, grid",
    [
        ((None, 4, 4), [(None, r, r) for r in (2, 3, 4, 5, 6, 12)]),
        ((None, 3, 5), [(None, a, b) for a in (2, 3, 4, 5) for b in (3, 4, 5, 6)]),
        (4, [2, 3, 4, 5, 6, 12]),
        ((6, 4, 3), [(a, b, c) for a in (5, 6, 7) for b in (3, 4, 5) for c in (2, 3, 4)]),
    ],
    ids=["equal", "unequal", "equal-compressed", "unequal-compressed"],
)
def test_holdout_search_finds_the_planted_rank(planted, grid):
    search = GridSearchCV(TuckerHOOI(tol=1e-4), {"rank": grid}, scoring=holdout_scorer(), cv=3)
    found = [
        search.fit(make_tucker((200, 20, 20), planted, noise=0.5, random_state=seed)).best_params_
        for seed in range(10)
    ]
    assert found.count({"rank": planted}) >= 9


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

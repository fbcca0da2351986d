"""TuckerSearchCV, against GridSearchCV."""

import pickle
import threading
import time
from collections import Counter
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.exceptions import FitFailedWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import accuracy_score, make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC
from support import noisy

from sktucker import RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD
from sktucker._search.cuts import CoveringFit
from sktucker.metrics import holdout_scorer, reconstruction_scorer
from sktucker.model_selection import TuckerSearchCV, fastest_within, smallest_within

X = noisy((60, 30, 24), 6, noise=0.3)
y = (X[:, 0, 0] > 0) * 1
RANKS = [(None, r, r) for r in (2, 3, 5)]
GRID = {"tucker__rank": RANKS, "model__alpha": [1, 1000]}


def pipeline(tucker=None, *front):
    return Pipeline([*front, ("tucker", tucker or TuckerHOSVD()), ("model", RidgeClassifier())])


def assert_same_search(estimator, grid, data=(X, y), fit=None, atol=1e-12, **options):
    ours, theirs = (
        kind(estimator, grid, **{"cv": 3, **options}).fit(*data, **(fit or {}))
        for kind in (TuckerSearchCV, GridSearchCV)
    )
    public = [{n for n in vars(each) if n[-1] == "_" and n[0] != "_"} for each in (ours, theirs)]
    assert public[0] == public[1] and list(ours.cv_results_) == list(theirs.cv_results_)
    for name, expected in theirs.cv_results_.items():
        if name.startswith("param_"):
            assert str(ours.cv_results_[name]) == str(expected)
            assert ours.cv_results_[name].dtype == expected.dtype
        elif name != "params" and not name.endswith("_time"):
            assert_allclose(ours.cv_results_[name], expected, atol=atol, err_msg=name)
    assert getattr(ours, "best_index_", None) == getattr(theirs, "best_index_", None)
    return ours, theirs


def fitted_ranks(search, *data):
    """Count the fits of the Tucker step, by their rank."""
    with mock.patch.object(TuckerHOOI, "fit", autospec=True, side_effect=TuckerHOOI.fit) as spy:
        search.fit(*data)
    return Counter(call.args[0].rank for call in spy.call_args_list)


def test_a_pipeline_gives_the_same_results_and_methods():
    ours, theirs = assert_same_search(pipeline(), GRID, return_train_score=True)
    stored = pickle.loads(pickle.dumps(ours))
    assert_allclose(stored.decision_function(X), theirs.decision_function(X))
    assert ours.score(X, y) == theirs.score(X, y) and list(ours.classes_) == [0, 1]


@pytest.mark.parametrize("scoring", [None, holdout_scorer()], ids=["error", "holdout"])
def test_cut_ranks_score_as_direct_fits_do(scoring):
    ours, theirs = assert_same_search(
        TuckerHOOI(), {"rank": RANKS}, (X,), atol=2e-3, scoring=scoring
    )
    assert np.array_equal(ours.best_estimator_.core_, theirs.best_estimator_.core_)


def test_each_fold_makes_one_fit_for_all_ranks_and_later_settings():
    search = TuckerSearchCV(pipeline(TuckerHOOI()), GRID, cv=3, refit=False)
    assert fitted_ranks(search, X, y) == {(None, 11, 11): 3}


@pytest.mark.parametrize("why", ["holes", "times", "early stop"])
def test_what_cannot_be_cut_is_fitted_once_for_each_rank(why):
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.02 * (why == "holes"), np.nan, X)
    tucker = TuckerHOOI(missing="impute", tol=1e-2 if why == "early stop" else 1e-5)
    search = TuckerSearchCV(pipeline(tucker), GRID, cv=2, refit=why == "times" and fastest_within())
    counts = fitted_ranks(search, holed, y)
    assert set(counts) == set(RANKS) and counts.total() == 6 + (why == "times")


def test_a_numeric_dr_gets_its_own_sweeps():
    model = RandomizedTuckerHOOI(random_state=0)
    assert_same_search(model, {"rank": RANKS, "dr": [0.3, 0.8]}, (X,), refit=smallest_within())


def test_an_earlier_step_is_fitted_once_and_may_write_to_its_input():
    calls = []

    def scale(samples, by):
        calls.append(len(samples))
        samples *= by
        return samples

    front = ("front", FunctionTransformer(scale, kw_args={"by": 2}))
    grid = {**GRID, "front__kw_args": [{"by": 0.1}, {"by": 3}]}
    assert_same_search(pipeline(None, front), grid, refit=False)
    calls.clear()
    TuckerSearchCV(pipeline(None, front), grid, cv=3, refit=False).fit(X, y)
    assert Counter(calls) == {40: 6, 20: 6}


@pytest.mark.exhaustive
def test_nested_pipelines_tables_and_grids_that_swap_steps():
    table = pd.DataFrame(X.reshape(60, -1)).add_prefix("pixel")
    tucker = TuckerHOSVD(sample_shape=(30, 24))
    inner = Pipeline([("scale", StandardScaler(copy=False)), ("tucker", tucker)])
    estimator = Pipeline([("reduce", inner), ("model", RidgeClassifier())])
    grids = [
        {"reduce__tucker__rank": [2, 4], "reduce__scale": ["passthrough", StandardScaler()]},
        {"reduce__tucker": [PCA(3, svd_solver="full")], "model__alpha": [1, 10.5]},
        {"reduce": ["passthrough"]},
    ]
    assert_same_search(estimator, grids, (table, pd.Series(y)))


@pytest.mark.matrix("error")
@pytest.mark.parametrize("refit", ["error", False])
def test_several_scorers_see_the_real_steps(refit):
    def ratio(estimator, X, y):
        return estimator["tucker"].compression_ratio_

    scoring = {"accuracy": "accuracy", "error": reconstruction_scorer, "ratio": ratio}
    ours, _ = assert_same_search(pipeline(), GRID, scoring=scoring, refit=refit)
    assert set(ours.scorer_) == set(scoring)
    with pytest.raises(ValueError, match="refit must be set to a scorer key"):
        TuckerSearchCV(pipeline(), GRID, scoring=scoring).fit(X, y)


def test_groups_and_weights():
    weights, groups = np.linspace(0.01, 50, 60), np.arange(60) % 4
    fit = {"groups": groups, "model__sample_weight": weights}
    assert_same_search(pipeline(), GRID, fit=fit, cv=GroupKFold(2))
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = pipeline().set_params(
            model=RidgeClassifier(1e4).set_fit_request(sample_weight="w")
        )
        scoring = make_scorer(accuracy_score).set_score_request(sample_weight=True)
        fit = {"groups": groups, "w": weights, "sample_weight": weights[::-1]}
        assert_same_search(
            estimator, {"tucker__rank": RANKS}, fit=fit, cv=GroupKFold(2), scoring=scoring
        )


@pytest.mark.filterwarnings("ignore:One or more of the test scores")
@pytest.mark.matrix("nan")
@pytest.mark.parametrize("error_score", [np.nan, 0])
def test_fits_that_fail(error_score):
    grid = {"tucker__rank": [2, (None, 99, 2)], "model__alpha": [1, -1]}
    with pytest.warns(FitFailedWarning, match="9 fits failed out of a total of 12"):
        assert_same_search(pipeline(), grid, error_score=error_score)
    search = TuckerSearchCV(pipeline(), grid, error_score="raise")
    with pytest.raises(ValueError, match="alpha"):
        search.fit(X, y)
    with pytest.raises(ValueError, match="All the 5 fits failed"):
        search.set_params(param_grid={"tucker__rank": [0]}, error_score=0).fit(X, y)
    assert not hasattr(search, "cv_results_")


def test_jobs_and_progress(capsys):
    with joblib.parallel_config(backend="threading"):
        assert_same_search(pipeline(), GRID, n_jobs=6, verbose=1)
    assert "6 of 6 jobs done" in capsys.readouterr().out


@pytest.mark.exhaustive
def test_nested_cross_validation_in_processes():
    ours, theirs = (
        cross_val_score(kind(pipeline(), GRID, cv=2, n_jobs=2), X, y, cv=2)
        for kind in (TuckerSearchCV, GridSearchCV)
    )
    assert_allclose(ours, theirs)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("ranks", [(4, 3, 2), (None, 3, None)], ids=str)
def test_a_cut_gives_the_later_steps_what_it_would_transform_to(ranks, center):
    model = TuckerHOOI(ranks, center=center, sample_shape=(30, 24))
    flat = (X + 3).reshape(60, -1)
    wide = CoveringFit(model, tuple(rank and rank + 4 for rank in ranks), flat)
    cut = wide.cut(ranks, model)
    assert cut.get_params() == model.get_params()
    assert_allclose(wide.transform(cut, flat), cut.transform(flat), atol=1e-10)


def test_an_estimator_with_nothing_to_share_is_searched_as_it_is():
    flat = X.reshape(60, -1)
    assert_same_search(SVC(kernel="precomputed"), {"C": [1e-4, 1]}, (flat @ flat.T, y))
    weights = {"sample_weight": np.linspace(0.01, 50, 60)}
    assert_same_search(RidgeClassifier(), {"alpha": [1, 1e5]}, (flat, y), weights)


@pytest.mark.exhaustive
def test_a_backend_that_cannot_stream_its_results():
    class Batched(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(backend=Batched()):
        assert_same_search(pipeline(), GRID, n_jobs=2)


def test_without_cuts_every_rank_has_its_own_fit():
    search = TuckerSearchCV(pipeline(TuckerHOOI()), GRID, cv=3, refit=False, cut_ranks=False)
    assert fitted_ranks(search, X, y) == dict.fromkeys(RANKS, 3)
    theirs = GridSearchCV(search.estimator, GRID, cv=3).fit(X, y)
    assert_allclose(search.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])
    with pytest.raises(ValueError, match="cut_ranks"):
        search.set_params(cut_ranks="no").fit(X, y)


def test_a_search_that_was_pickled_without_cut_ranks():
    search = TuckerSearchCV(pipeline(), GRID, cv=2)
    del search.cut_ranks
    stored = pickle.loads(pickle.dumps(search))
    assert "cut_ranks" not in repr(stored) and clone(stored).cut_ranks is True
    assert stored.fit(X, y).predict(X).shape == y.shape


def test_each_score_gets_its_own_copy_of_the_shared_output():
    steps = [("scale", StandardScaler(copy=False)), ("model", LogisticRegression())]
    estimator = Pipeline([("tucker", TuckerHOSVD((None, 4, 4))), *steps])
    scoring = ["accuracy", "neg_log_loss"]
    assert_same_search(
        estimator, {"model__C": [0.01, 1]}, (X + 3, y), scoring=scoring, refit=scoring[1]
    )


def test_each_candidate_gets_its_own_targets():
    estimator = pipeline(TuckerHOSVD((None, 4, 4))).set_params(model=PLSRegression(copy=False))
    targets = 10 + 5 * X[:, 0, 0] / X.std()
    assert_same_search(estimator, {"model__n_components": [1, 4, 8]}, (X, targets), refit=False)


def test_a_scorer_may_write_to_its_samples():
    def doubled(estimator, samples, targets):
        samples *= 2
        return estimator.decision_function(samples).std()

    assert_same_search(pipeline(), GRID, scoring=doubled)


class Shift(TransformerMixin, BaseEstimator):
    """Needs metadata both to fit and to transform."""

    def fit(self, X, y=None, groups=None):
        self.mean_ = X[groups == groups[0]].mean(0)
        return self

    def transform(self, X, groups=None):
        # Older releases of scikit-learn route nothing to here while they score.
        return X - self.mean_ * (1 if groups is None else groups[:, None, None])

    def fit_transform(self, X, y=None, groups=None):
        return self.fit(X, y, groups).transform(X, groups)


@pytest.mark.filterwarnings("ignore:One or more of the test scores")
def test_metadata_is_routed_by_the_whole_pipeline():
    groups, weights = np.arange(60) % 4, np.linspace(0.01, 50, 60)
    with sklearn.config_context(enable_metadata_routing=True):
        shift = Shift().set_fit_request(groups=True).set_transform_request(groups=True)
        estimator = pipeline(None, ("shift", shift))
        estimator[-1].set_score_request(sample_weight=True)
        ours, _ = assert_same_search(
            estimator, GRID, fit={"groups": groups}, cv=GroupKFold(2), error_score="raise"
        )
        assert np.isfinite(ours.cv_results_["mean_test_score"]).all()

        weighted = RidgeClassifier().set_fit_request(sample_weight=True)
        estimator, grid = (
            pipeline().set_params(model=weighted),
            {"model": [weighted, RidgeClassifier()]},
        )
        scoring = make_scorer(accuracy_score).set_score_request(sample_weight=False)
        with pytest.warns(FitFailedWarning, match="3 fits failed out of a total of 6"):
            ours, _ = assert_same_search(
                estimator, grid, fit={"sample_weight": weights}, scoring=scoring
            )
        assert np.isnan(ours.cv_results_["mean_test_score"]).tolist() == [False, True]


def test_a_last_step_that_the_grid_supplies_takes_its_fit_parameters():
    estimator = pipeline().set_params(model="passthrough")
    grid = {"model": [RidgeClassifier(), RidgeClassifier(1e4)]}
    fit = {"model__sample_weight": np.linspace(0.01, 50, 60)}
    assert_same_search(estimator, grid, fit=fit, scoring="accuracy")


def test_targets_in_any_container():
    estimator = pipeline().set_params(model=PLSRegression())
    for targets in (range(60), tuple(y), pd.Series(y, index=np.arange(60)[::-1])):
        assert_same_search(estimator, {"tucker__rank": RANKS}, (list(X), targets))


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="n_jobs"):
        TuckerSearchCV(pipeline(), GRID, n_jobs=1.5).fit(X, y)
    with pytest.raises(ValueError, match="scoring must return a number"):
        TuckerSearchCV(pipeline(), GRID, scoring=lambda *_: "good").fit(X, y)


def test_frozen_steps_and_a_pipeline_with_memory(tmp_path):
    frozen = FrozenEstimator(TuckerHOSVD((None, 9, 9), flatten=False).fit(X))
    estimator = pipeline(TuckerHOSVD(), ("frozen", frozen)).set_params(memory=str(tmp_path))
    assert_same_search(estimator, GRID)
    assert estimator.memory == str(tmp_path) and estimator["frozen"] is frozen


def test_every_worker_gets_a_job():
    all_running = threading.Barrier(24, timeout=60)

    def waiting(estimator, samples, targets):
        all_running.wait()
        return estimator.score(samples, targets)

    grid = {"model__alpha": np.arange(1, 25)}
    search = TuckerSearchCV(pipeline(), grid, scoring=waiting, cv=3, n_jobs=24, error_score="raise")
    with joblib.parallel_config(backend="threading"):
        scores = search.fit(X, y).cv_results_["mean_test_score"]
    expected = GridSearchCV(pipeline(), grid, cv=3).fit(X, y).cv_results_["mean_test_score"]
    assert_allclose(scores, expected)


def test_times_count_the_shared_steps_in_full():
    def slow(samples):
        time.sleep(0.02)
        return samples

    estimator = pipeline(None, ("slow", FunctionTransformer(slow)))
    results = TuckerSearchCV(estimator, GRID, cv=2, refit=False).fit(X, y).cv_results_
    assert min(*results["mean_fit_time"], *results["mean_score_time"]) >= 0.02


@pytest.mark.exhaustive
def test_a_lambda_as_a_step_reaches_other_processes():
    front = ("cube", FunctionTransformer(lambda samples: samples**3))
    assert_same_search(pipeline(None, front), GRID, n_jobs=2)

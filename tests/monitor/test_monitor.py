"""The monitor's statistics, limits and contributions, against independent truth."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, RepeatedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import sktucker
from sktucker import TuckerHOOI, TuckerHOSVD, TuckerMonitor
from sktucker._monitor.limits import joint_limits, upper_bound
from sktucker.plot import plot_monitor
from sktucker.preprocessing import AxisScaler

SHAPE = (5, 8)


def batches(n, seed=0):
    """Draw positive samples from one population with three components."""
    fixed, rng = np.random.default_rng(99), np.random.default_rng(seed)
    parts = np.einsum("ri,rj->rij", fixed.random((3, 5)), fixed.random((3, 8)))
    return np.tensordot(rng.normal(5, 1, (n, 3)), parts, 1) + rng.normal(0.5, 0.05, (n, *SHAPE))


def model(rank=3, **params):
    return TuckerHOOI(rank, center=True, **params)


def limits(monitor):
    return np.array([monitor.limits_.t2, monitor.limits_.q])


def both(bunch):
    return np.stack([bunch.t2, bunch.q])


def labelled(X):
    coords = {"batch": 100 + np.arange(len(X)), "sensor": list("abcde"), "time": np.arange(8)}
    return pytest.importorskip("xarray").DataArray(X, coords)


@pytest.mark.filterwarnings("ignore:.*too few")
@parametrize_with_checks([TuckerMonitor(cv=3)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_statistics_and_contributions_are_those_of_pca():
    X, new = batches(40), batches(6, 1)
    monitor = TuckerMonitor(TuckerHOSVD((3, None, None), center=True)).fit(X)
    pca, rows = PCA(3).fit(X.reshape(40, -1)), new.reshape(6, -1)
    scores = pca.transform(rows)
    t2 = (rows - pca.mean_) * (scores / pca.explained_variance_ @ pca.components_)
    q = (rows - pca.inverse_transform(scores)) ** 2
    expected = [(scores**2 / pca.explained_variance_).sum(1), q.sum(1)]
    assert_allclose(both(monitor.statistics(new)), expected, rtol=1e-6)
    assert_allclose(both(monitor.contributions(new)).reshape(2, 6, -1), [t2, q], atol=1e-7)


def test_t2_of_a_core_with_more_entries_than_samples():
    X, new = batches(20), batches(300, 1)
    monitor = TuckerMonitor(model((None, 4, 7))).fit(X)
    scores, weight = monitor.estimator_.transform(X), 28 / (28 + 20)
    covariance = (1 - weight) * np.cov(scores.T) + weight * np.diag(scores.var(0, ddof=1))
    offsets = monitor.estimator_.transform(new) - scores.mean(0)
    expected = (offsets @ np.linalg.inv(covariance) * offsets).sum(1)
    assert_allclose(monitor.statistics(new).t2, expected, rtol=1e-8)
    assert np.mean(monitor.predict(new) == -1) < 0.15


def test_nonnegative_contributions_use_the_least_squares_weights():
    X, new = batches(30), batches(4, 1)
    monitor = TuckerMonitor(sktucker.NonNegativeTucker(2), cv=2).fit(X)
    tucker, weight = monitor.estimator_, 2 / (2 + 30)
    scores, parts = tucker.transform(X), tucker.components_.reshape(2, -1)
    new = new[(tucker.transform(new) > 0).all(1)]
    covariance = (1 - weight) * np.cov(scores.T) + weight * np.diag(scores.var(0, ddof=1))
    weights = (tucker.transform(new) - scores.mean(0)) @ np.linalg.inv(covariance)
    deviations = new.reshape(-1, 40) - scores.mean(0) @ parts
    expected = deviations * (weights @ np.linalg.pinv(parts).T)
    assert len(new) > 1
    assert_allclose(monitor.contributions(new).t2.reshape(-1, 40), expected, atol=1e-5)


ESTIMATORS = {
    "default": None,
    "uncentred": TuckerHOOI(3),
    "cores": model((None, 3, 3), flatten=False),
    "fraction": model(0.99),
    "scaled": make_pipeline(AxisScaler(), model(), LogisticRegression()),
    "randomized": sktucker.RandomizedTuckerHOOI(3, center=True, random_state=0),
    "sketched": sktucker.TensorSketchTucker(3, center=True, random_state=0),
    "incremental": sktucker.IncrementalTucker((None, 3, 3), center=True),
    "searched": sktucker.TuckerCV(4, center=True),
    "nonnegative": sktucker.NonNegativeTucker(3),
    "robust": sktucker.RobustTucker(3, center=True),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_finds_both_kinds_of_fault(name):
    X, new = batches(40), batches(5, 1)
    monitor = TuckerMonitor(ESTIMATORS[name], cv=3).fit(X)
    new[0] += 100 * (X.mean(0) - 0.5)  # This lies along the components.
    new[1, 2, 6] += 10
    found, parts = monitor.statistics(new), monitor.contributions(new)
    assert found.t2[0] > 10 * monitor.limits_.t2 and found.q[1] > monitor.limits_.q
    assert np.unravel_index(parts.q[1].argmax(), SHAPE) == (2, 6)
    assert_allclose(both(parts).sum((2, 3)), both(found), rtol=1e-6)
    alone = np.hstack([both(monitor.statistics(each[None])) for each in new])
    assert_allclose(alone, both(found), rtol=1e-5)
    is_alarm = (limits(monitor) < both(found).T).any(1)
    assert_array_equal(monitor.predict(new), np.where(is_alarm, -1, 1))


@pytest.mark.parametrize("alpha", [0.4, 0.05, 0.01])
def test_the_bound_is_exact_for_an_exponential_tail(alpha):
    draws = np.random.default_rng(0).exponential(size=(4000, 30))
    rate = np.mean([np.exp(-upper_bound(each, alpha)) for each in draws])
    assert rate == pytest.approx(alpha, rel=0.06)


@pytest.mark.parametrize("correlation", [0, 0.99])
def test_alpha_covers_both_statistics_together(correlation):
    covariance = [[1, 3 * correlation], [3 * correlation, 9]]
    draws = np.exp(np.random.default_rng(0).multivariate_normal([0, 4], covariance, (300, 400)))
    rates = [(each[100:] > joint_limits(each[:100], 0.05)).any(1).mean() for each in draws]
    assert np.mean(rates) == pytest.approx(0.05, abs=0.01)


def test_limits_come_from_held_out_samples():
    X, rows = batches(40).reshape(40, -1), []
    for train, test in KFold(4).split(X):
        pca = PCA(3).fit(X[train])
        scores = pca.transform(X[test])
        q = ((X[test] - pca.inverse_transform(scores)) ** 2).sum(1)
        rows.extend(zip((scores**2 / pca.explained_variance_).sum(1), q, strict=True))
    monitor = TuckerMonitor(TuckerHOSVD((3, None), center=True), cv=4).fit(X)
    assert_allclose(limits(monitor), joint_limits(np.array(rows), 0.05), rtol=1e-6)


def test_forms_of_cv_agree():
    X = batches(30)
    expected = limits(TuckerMonitor(cv=3).fit(X))
    splits = list(KFold(3).split(X))
    masks = [tuple(np.isin(np.arange(30), part) for part in split) for split in splits]
    for cv in (KFold(3), splits, iter(splits), masks, splits * 2):
        assert_allclose(limits(TuckerMonitor(cv=cv, n_jobs=1).fit(X)), expected)
    assert_allclose(limits(TuckerMonitor().fit(X, groups=np.arange(30) // 10)), expected)


def test_groups_and_runs_keep_near_copies_out_of_each_others_folds():
    X = np.repeat(batches(10), 3, axis=0) + np.random.default_rng(0).normal(0, 1e-3, (30, *SHAPE))
    order, tucker = np.random.default_rng(0).permutation(30), model((8, None, None))
    leaky = TuckerMonitor(tucker).fit(X[order]).limits_.q
    assert TuckerMonitor(tucker).fit(X).limits_.q > 2 * leaky
    assert TuckerMonitor(tucker).fit(X[order], groups=order // 3).limits_.q > 2 * leaky


def test_too_few_samples_for_alpha(recwarn):
    TuckerMonitor(cv=3).fit(batches(19))
    assert not recwarn
    with pytest.warns(UserWarning, match="18 held-out samples are too few.*takes 19"):
        TuckerMonitor(cv=RepeatedKFold(n_splits=3, n_repeats=2, random_state=0)).fit(batches(18))


def test_rounding_raises_no_alarm():
    X = batches(40)
    monitor = TuckerMonitor(TuckerHOOI((None, 5, 8)), alpha=0.5, cv=3).fit(X)
    assert (monitor.statistics(batches(50, 1)).q < monitor.limits_.q).all()
    constant = TuckerMonitor(cv=3).fit(np.ones((20, *SHAPE)))
    assert_array_equal(constant.predict([np.ones(SHAPE), X[0]]), [1, -1])


def test_units_do_not_matter():
    X, new = batches(30), batches(5, 1)
    expected = TuckerMonitor(model(), cv=3).fit(X).score_samples(new)
    for unit in (1e-30, 1e30):
        monitor = TuckerMonitor(model(), cv=3).fit(X * unit)
        assert_allclose(monitor.score_samples(new * unit), expected, rtol=1e-4)


def test_unfinished_batches_get_the_limits_of_what_is_observed():
    monitor = TuckerMonitor(make_pipeline(AxisScaler(), model(missing="impute")), alpha=0.2, cv=5)
    monitor.fit(batches(200))
    new = batches(1000, 1)
    new[:, :, 2:] = np.nan
    assert np.mean(monitor.predict(new) == -1) == pytest.approx(0.2, abs=0.07)
    assert np.mean(monitor.statistics(new).q > monitor.limits_.q) > 0.04

    mixed = batches(4, 2)
    mixed[0, :, 3:] = mixed[1, 2] = mixed[3, :, 3:] = np.nan
    mixed[3, 1, 1] += 1
    found, parts = both(monitor.statistics(mixed)), both(monitor.contributions(mixed))
    assert_allclose(np.hstack([both(monitor.statistics(x[None])) for x in mixed]), found, rtol=1e-6)
    assert_allclose(parts.sum((2, 3)), found)
    assert not parts[:, np.isnan(mixed)].any() and monitor.predict(mixed)[3] == -1
    masked = np.ma.array(np.nan_to_num(mixed), mask=np.isnan(mixed))
    assert_allclose(both(pickle.loads(pickle.dumps(monitor)).statistics(masked)), found)
    with pytest.raises(ValueError, match="Sample 0 has no observed entry"):
        monitor.predict(mixed * np.nan)


def test_holes_in_the_training_samples():
    X, monitor = batches(100), TuckerMonitor(model(missing="impute"), alpha=0.2, cv=3)
    complete, draws = clone(monitor).fit(X).limits_.q, np.random.default_rng(0).random(X.shape)
    assert monitor.fit(np.where(draws < 0.2, np.nan, X)).limits_.q == pytest.approx(complete, 0.12)
    with pytest.warns(UserWarning, match="training samples lack 4.% of their entries"):
        monitor.fit(np.where(draws < 0.45, np.nan, X))
    with pytest.warns(UserWarning, match="of the entries that a sample of X has"):
        monitor.predict(np.where(np.arange(8) < 4, X[:1], np.nan))


def test_an_entry_that_training_never_saw_is_ignored():
    X, new = batches(30), batches(3, 1)
    X[:, 0, 0] = np.nan
    monitor = TuckerMonitor(model(missing="impute"), cv=3).fit(X)
    expected = monitor.score_samples(new)
    new[:, 0, 0] = 1e3
    assert_allclose(monitor.score_samples(new), expected)


def test_an_imputer_lets_holes_through():
    X = batches(30).reshape(30, -1)
    monitor = TuckerMonitor(make_pipeline(SimpleImputer(), model()), cv=3).fit(X)
    X[:, 20:] = np.nan
    assert np.mean(monitor.predict(X) == -1) < 0.2


def test_contributions_follow_the_callers_labels():
    X, new = labelled(batches(30)), labelled(batches(4, 1))
    monitor = TuckerMonitor(make_pipeline(AxisScaler(), model()), cv=3).fit(X)
    order = [2, 0, 1, 4, 3]
    moved = new.isel(sensor=order).transpose("time", "batch", "sensor")
    expected = both(monitor.contributions(new.values))[:, :, order].transpose(0, 3, 1, 2)
    assert_allclose(both(monitor.contributions(moved)), expected)
    assert "sensor" in monitor.estimator_[-1].to_xarray().dims


def test_the_columns_of_a_table_are_checked():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame(batches(30)[:, 0], columns=list("abcdefgh"))
    monitor = TuckerMonitor(model(2), cv=3).fit(table)
    assert list(monitor.feature_names_in_) == list("abcdefgh")
    with pytest.raises(ValueError, match="same order"):
        monitor.contributions(table.iloc[:, ::-1])


def test_scalers_of_flat_rows_leave_the_callers_array_alone():
    X = batches(30).reshape(30, -1)
    given, tucker = X.copy(), model(sample_shape=SHAPE)
    monitor = TuckerMonitor(make_pipeline(StandardScaler(copy=False), tucker), cv=3).fit(given)
    copying = TuckerMonitor(make_pipeline(StandardScaler(), tucker), cv=3).fit(X)
    assert_allclose(limits(monitor), limits(copying))
    assert_allclose(both(monitor.contributions(given)).sum(2), both(copying.statistics(X)))
    assert_array_equal(given, X)


@pytest.mark.parametrize("step", [PCA(6), PCA(), Normalizer()], ids=repr)
def test_contributions_refuse_steps_that_mix_entries(step):
    X = batches(30)[:, 0]
    monitor = TuckerMonitor(make_pipeline(step, model(2)), cv=3).fit(X)
    with pytest.raises(ValueError, match="mixes or moves entries"):
        monitor.contributions(X)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"alpha": 0}, "alpha must"),
        ({"alpha": "5%"}, "alpha must"),
        ({"cv": 1}, "cv must"),
        ({"cv": []}, "cv holds out 0"),
        ({"cv": [(np.arange(20), np.arange(10, 30))]}, "trains on samples that it holds out"),
        ({"estimator": model((15, None, None)), "cv": 2}, "A fold trains on 15"),
        ({"estimator": TuckerHOOI}, "instance"),
        ({"estimator": PCA()}, "needs a sktucker estimator"),
        ({"estimator": FrozenEstimator(model())}, "takes no FrozenEstimator"),
        ({"estimator": GridSearchCV(model(), {"rank": [2]})}, "best_estimator_"),
    ],
)
def test_a_failed_fit_changes_nothing(params, message):
    X, fresh = batches(30), TuckerMonitor(**params)
    fitted = TuckerMonitor(cv=3).fit(X[:, :2])
    expected = fitted.score_samples(X[:, :2])
    for monitor in (fresh, fitted.set_params(**params)):
        with pytest.raises((TypeError, ValueError), match=message):
            monitor.fit(X)
    assert_array_equal(fitted.score_samples(X[:, :2]), expected)
    with pytest.raises(NotFittedError):
        fresh.predict(X)


def test_refusals_name_the_cure(tmp_path):
    X = batches(30)
    monitor = TuckerMonitor(cv=3).fit(X)
    with pytest.raises(TypeError, match=r"sparse.*toarray"):
        TuckerMonitor().fit(scipy.sparse.csr_array(X[:, 0]))
    with pytest.raises(TypeError, match=r"joblib\.dump"):
        sktucker.save(monitor, tmp_path / "monitor.npz")
    with pytest.raises(ValueError, match="missing='impute'"):
        monitor.predict(np.where(X.mean() < X, np.nan, X))
    with pytest.raises(ValueError, match=r"X\[None\]"):
        monitor.predict(X[0])
    with pytest.raises(ValueError, match="one group"):
        monitor.fit(X, groups=np.zeros(30))
    assert b"sktucker._monitor" not in pickle.dumps(monitor)


def test_the_chart_of_a_searched_pipeline():
    plt = pytest.importorskip("matplotlib.pyplot")
    pipeline = make_pipeline(AxisScaler(), TuckerMonitor(cv=3))
    search = GridSearchCV(pipeline, {"tuckermonitor__alpha": [0.1]}, scoring=lambda *_: 0, cv=2)
    best, new = search.fit(batches(40)).best_estimator_, labelled(batches(12, 1))
    new[3, 1, 1] += 5
    found, (figure, given) = best[-1].statistics(best[0].transform(new)), plt.subplots(2)
    panels = plot_monitor(search, new, ax=given)
    assert list(panels) == list(given) and 103 in panels[1].lines[2].get_xdata()
    for panel, key in zip(panels, ["t2", "q"], strict=True):
        curve, limit, alarms = panel.lines
        assert_allclose(curve.get_xydata().T, [new.batch, found[key]])
        assert limit.get_ydata()[0] == best[-1].limits_[key] and panel.get_xlabel() == "batch"
        assert_array_equal(alarms.get_xdata(), new.batch[found[key] > best[-1].limits_[key]])
    plt.close(figure)
    with pytest.raises(TypeError, match="needs a TuckerMonitor"):
        plot_monitor(model().fit(new), new)


def test_a_high_level_of_one_variable_does_not_change_the_limits():
    X, level = batches(60), np.array([1e9, 0, 0, 0, 0])[:, None]
    low, high = (TuckerMonitor().fit(each).limits_ for each in (X, X + level))
    assert_allclose([high.t2, high.q], [low.t2, low.q], rtol=1e-3)

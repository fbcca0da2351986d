"""linear_maps, against the Pipeline's own output and a planted forward model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, Normalizer, StandardScaler
from sklearn.svm import SVC
from support import noisy

from sktucker import IncrementalTucker, NonNegativeTucker, RobustTucker, TuckerHOOI, TuckerHOSVD
from sktucker.inspection import linear_maps
from sktucker.preprocessing import AxisScaler

SIGNAL = noisy((90, 7, 6), 4, noise=0.5)
X = (SIGNAL / SIGNAL.std() + 50) * np.logspace(-1, 1, 7)[:, None]
y = np.argsort(np.argsort(SIGNAL[:, 0, 0])) // 30
FLAT = X.reshape(90, -1)


def tucker(rank=(None, 4, 3), **params):
    return TuckerHOOI(rank, center=True, **params)


def flatten():
    return FunctionTransformer(lambda samples: samples.reshape(len(samples), -1))


LINEAR = {
    "scaled": (X, [AxisScaler(), tucker(), StandardScaler(copy=False), LogisticRegression()]),
    "tiny units": (X * 1e-14, [AxisScaler(), tucker(5), RidgeClassifier()]),
    "huge units": (X * 1e12, [tucker(), MinMaxScaler(), StandardScaler(), RidgeClassifier()]),
    "uncentred": (X, [TuckerHOSVD(4), SelectKBest(k=3), LinearDiscriminantAnalysis()]),
    "flat": (FLAT, [StandardScaler(), tucker(sample_shape=(7, 6)), PCA(3), RidgeClassifier()]),
    "cores": (X, [tucker(flatten=False), TuckerHOOI(3), Ridge()]),
    "unflattened": (X, [IncrementalTucker(3, flatten=False), flatten(), Ridge()]),
    "differences": (X, [FunctionTransformer(np.diff), tucker(), RidgeClassifier()]),
    "pairs": (X, [tucker(), SVC(kernel="linear", decision_function_shape="ovo")]),
    "no Tucker step": (X, [AxisScaler(), flatten(), PCA(5), RidgeClassifier()]),
    "no predictor": (X, [AxisScaler(), "passthrough", tucker(4)]),
    "float32": (X.astype("f4"), [AxisScaler(), tucker(), RidgeClassifier()]),
}


def outputs(pipeline, samples):
    names = [n for n in ("decision_function", "predict", "transform") if hasattr(pipeline, n)]
    return getattr(pipeline, names[0])(samples).reshape(len(samples), -1)


@pytest.mark.parametrize("name", LINEAR)
def test_weights_and_intercept_give_the_output(name):
    samples, steps = LINEAR[name]
    pipeline, given = make_pipeline(*steps).fit(samples, y), samples.copy()
    maps, expected = linear_maps(pipeline, given), outputs(pipeline, samples)
    assert maps.weights.shape == maps.patterns.shape == (expected.shape[1], 7, 6)
    found = np.einsum("nij,kij->nk", samples.reshape(X.shape), maps.weights) + maps.intercept
    assert_allclose(found, expected, atol=1e-4 if name == "float32" else 1e-8)
    assert_array_equal(given, samples)
    if name != "differences":
        alone = linear_maps(pipeline)
        assert alone.patterns is None and np.array_equal(alone.weights, maps.weights)


def test_patterns_follow_haufes_formula():
    targets = np.c_[SIGNAL[:, 0, 0] * 1e-6, SIGNAL[:, 3, 2] * 1e6]
    maps = linear_maps(make_pipeline(tucker(), Ridge()).fit(X, targets), X)
    weights = maps.weights.reshape(2, -1).T
    expected = np.cov(FLAT.T) @ weights @ np.linalg.inv(np.cov((FLAT @ weights).T))
    assert_allclose(maps.patterns.reshape(2, -1), expected.T, rtol=1e-6)


@pytest.mark.parametrize("holes", [0, 0.05])
def test_patterns_find_the_source_where_weights_also_cancel_noise(holes):
    rng = np.random.default_rng(0)
    labels, wave = rng.integers(0, 2, 2000), np.hanning(8)
    source, distractor = np.outer([1, 0, 0], wave), np.outer([1, 1, 0], wave)
    samples = labels[:, None, None] * source + 3 * rng.standard_normal((2000, 1, 1)) * distractor
    samples += 0.1 * rng.standard_normal(samples.shape)
    samples[rng.random(samples.shape) < holes] = np.nan
    steps = tucker((None, 2, 1), missing="impute"), LogisticRegression()
    maps = linear_maps(make_pipeline(*steps).fit(samples, labels), samples)
    weights, patterns = (np.linalg.norm(each[0], axis=1) for each in (maps.weights, maps.patterns))
    assert weights[1] > 0.9 * weights[0] and patterns[1] < 0.2 * patterns[0]


def test_the_patterns_of_classes_point_to_their_means():
    pipeline = make_pipeline(AxisScaler(), tucker(), LogisticRegression()).fit(X, y)
    patterns = linear_maps(pipeline, X).patterns
    assert np.corrcoef(patterns[2].ravel(), (X[y == 2].mean(0) - X.mean(0)).ravel())[0, 1] > 0.7
    assert abs(patterns.sum(0)).max() < 1e-3 * abs(patterns).max()


def test_searches_labels_and_named_columns():
    labelled = xr.DataArray(X, {"channel": list("abcdefg")}, ("trial", "channel", "time"))
    pipeline = make_pipeline(AxisScaler(), tucker(), RidgeClassifier())
    search = GridSearchCV(pipeline, {"ridgeclassifier__alpha": [2]}, cv=2).fit(labelled, y)
    expected = linear_maps(search.best_estimator_, X).patterns
    assert_allclose(linear_maps(search, labelled[:, ::-1].T).patterns, expected)
    table = pd.DataFrame(FLAT).add_prefix("c")
    front = make_column_transformer((StandardScaler(), list(table.columns[::-1])))
    pipeline = make_pipeline(front, tucker(sample_shape=(7, 6)), Ridge()).fit(table, y)
    maps = linear_maps(pipeline, table)
    assert_allclose(FLAT @ maps.weights.ravel() + maps.intercept, pipeline.predict(table))


@pytest.mark.parametrize("given", [None, X], ids=["alone", "with X"])
@pytest.mark.parametrize(
    "steps",
    [
        [tucker(), SVC()],
        [TuckerHOSVD(3), SVC(gamma=10, decision_function_shape="ovo")],
        [tucker(), SVC(kernel="linear")],
        [tucker(), SVC(kernel="poly", decision_function_shape="ovo")],
        [tucker(), KNeighborsClassifier()],
        [tucker(), RandomForestRegressor(3)],
        [tucker(), Normalizer(), Ridge()],
        [tucker(), MinMaxScaler(clip=True), Ridge()],
        [FunctionTransformer(np.log), tucker(), Ridge()],
        [FunctionTransformer(np.abs), tucker(), Ridge()],
        [NonNegativeTucker(2), Ridge()],
        [RobustTucker(3), Ridge()],
    ],
    ids=str,
)
def test_a_pipeline_that_is_not_linear_is_refused(steps, given):
    with pytest.raises(ValueError, match=r"is not linear.*slice_importance"):
        linear_maps(make_pipeline(*steps).fit(X, y), given)

"""The estimators inside scikit-learn's machinery."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import ColumnTransformer
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import FeatureUnion, Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from support import EVERY, MAIN, each, noisy, spectra

import sktucker
from sktucker import RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD
from sktucker.embeddings import GaussianEmbedding
from sktucker.metrics import reconstruction_scorer
from sktucker.model_selection import smallest_within

ONE_OF_EACH = [
    TuckerHOSVD(),
    TuckerHOOI(2, missing="impute", center=True),
    RandomizedTuckerHOOI(),
    sktucker.TensorSketchTucker(2, method="ttmts"),
    sktucker.TuckerCV(2, cv=2, center=True, tolerance=0.1),
    sktucker.NonNegativeTucker(2, alpha=0.01, init="random"),
    sktucker.RobustTucker(),
    sktucker.IncrementalTucker(),
]
OTHER_SETTINGS = [
    TuckerHOSVD(0.9, sequential=True, center=True),
    TuckerHOOI(),
    RandomizedTuckerHOOI(2, variant="RE", embedding=GaussianEmbedding()),
    RandomizedTuckerHOOI(2, embedding="countsketch", resample=True),
    sktucker.TensorSketchTucker(),
    sktucker.TuckerCV(),
    sktucker.NonNegativeTucker(),
    sktucker.NonNegativeTucker(2, missing="impute"),
    sktucker.TuckerCV(2, missing="impute"),
    sktucker.RobustTucker(2, center=True),
    sktucker.IncrementalTucker(2, center=True),
]
CHECKED = ONE_OF_EACH + OTHER_SETTINGS


@pytest.mark.filterwarnings("ignore:TuckerCV chose")
@estimator_checks.parametrize_with_checks(ONE_OF_EACH)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:TuckerCV chose")
@estimator_checks.parametrize_with_checks(OTHER_SETTINGS)
def test_estimator_checks_with_other_settings(estimator, check):
    check(estimator)


@pytest.mark.matrix
@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize("estimator", CHECKED, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_global_output_transform_pandas",
        "check_set_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
def test_dataframe_checks(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


@pytest.mark.matrix
@each(EVERY)
@pytest.mark.parametrize("rank", [3, (None, 3, 2, 2)], ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_checks_on_a_four_way_tensor(make, rank, dtype):
    X = noisy((30, 8, 6, 4), 3, dtype=dtype)
    X.flags.writeable = False
    model = make(rank, center=True).fit(X)
    codes, order = model.transform(X), np.random.default_rng(0).permutation(30)
    outputs = [codes, model.inverse_transform(codes), model.score_samples(X)]
    outputs += [model.mean_] if model.center else []
    outputs += [model.factors_[1], *spectra(model), getattr(model, "core_", codes)]
    assert {output.dtype for output in outputs} == {np.dtype(dtype)}
    close = {"atol": 1e3 * np.finfo(dtype).eps}
    assert_allclose(model.transform(X[order]), codes[order], **close)
    assert_allclose(np.vstack([model.transform(sample[None]) for sample in X]), codes, **close)
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(X), codes)


@pytest.fixture(scope="module")
def digits():
    data = load_digits()
    return data.images[:600], data.target[:600]


@pytest.mark.matrix("hooi", "incremental")
@each(MAIN)
def test_pipeline_classifies_images(make, digits):
    pipeline = make_pipeline(make((None, 4, 4)), KNeighborsClassifier())
    assert cross_val_score(pipeline, *digits, cv=3).mean() > 0.85


@pytest.mark.exhaustive
@pytest.mark.parametrize("search", [GridSearchCV, HalvingGridSearchCV])
def test_parallel_search_over_mixed_ranks(search, digits):
    tucker = RandomizedTuckerHOOI(random_state=0)
    grid = {
        "tucker__rank": [1, (None, 4, 4), 0.95],
        "tucker__dr": [0.6, 1],
        "tucker__variant": ["RE", "RE*"],
        "tucker__embedding": ["srht", GaussianEmbedding()],
    }
    pipeline = Pipeline([("tucker", tucker), ("classify", KNeighborsClassifier(1))])
    fitted = search(
        pipeline, grid, n_jobs=2, cv=2, error_score="raise", refit=smallest_within(0.05)
    )
    assert fitted.fit(*digits).best_params_["tucker__rank"] != 1
    assert fitted.score(*digits) > 0.95


def test_scaler_in_front_and_inverse_transform():
    flat = noisy(rank=3, noise=0).reshape(40, -1) + 7
    pipeline = make_pipeline(
        StandardScaler(with_std=False), TuckerHOOI(3, sample_shape=(12, 10)), StandardScaler()
    )
    assert_allclose(pipeline.inverse_transform(pipeline.fit_transform(flat)), flat)
    assert cross_val_score(pipeline, flat, scoring=reconstruction_scorer).min() > -1e-10


def test_unions_column_transformers_and_pandas_output():
    frame = pd.DataFrame(noisy().reshape(40, -1), index=range(100, 140)).add_prefix("pixel")
    tucker = TuckerHOSVD((None, 2, 2), sample_shape=(12, 10))
    union = FeatureUnion([("tucker", tucker), ("pca", PCA(2))]).set_output(transform="pandas")
    columns = ColumnTransformer([("tucker", tucker, list(frame))], remainder="passthrough")
    joined = union.fit_transform(frame)
    mixed = columns.set_output(transform="pandas").fit_transform(frame.assign(age=1.0))
    names = [f"tucker__tuckerhosvd{column}" for column in range(4)]
    assert list(mixed) == [*names, "remainder__age"] and list(joined.index) == list(frame.index)
    assert_allclose(joined[names], tucker.fit_transform(frame))
    assert_allclose(mixed[names], joined[names])


def test_pandas_output_from_a_tensor():
    model = TuckerHOOI(3).set_output(transform="pandas")
    codes = model.fit_transform(noisy())
    assert list(codes) == ["tuckerhooi0", "tuckerhooi1", "tuckerhooi2"]
    assert model.inverse_transform(codes).shape == (40, 12, 10)

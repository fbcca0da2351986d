"""What comes after a fit must not depend on how labelled samples are laid out."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from support import noisy

from sktucker import TuckerHOOI, TuckerMonitor
from sktucker.inspection import linear_maps, slice_importance
from sktucker.plot import plot_monitor, plot_reconstruction
from sktucker.preprocessing import AxisScaler

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = noisy((40, 8, 5), 3)
y = X[:, :, 2].sum(1)
NAMES, ORDER = list("abcde"), [2, 0, 1, 4, 3]
ARRAY = xr.DataArray(X, {"run": np.arange(40) + 100, "time": np.arange(8.0), "sensor": NAMES})
TABLES = [pd.DataFrame(each, columns=NAMES) for each in X]
ROWS = pd.DataFrame(X.reshape(40, -1)).add_prefix("c")
REORDERED = {
    "array": (ARRAY, ARRAY[..., ORDER]),
    "transposed": (ARRAY, ARRAY[..., ORDER].transpose("time", "run", "sensor")),
    "arrays": (list(ARRAY), list(ARRAY[..., ORDER])),
    "tables": (TABLES, [each.iloc[:, ORDER] for each in TABLES]),
}


def tucker(**options):
    return TuckerHOOI((None, 3, 3), center=True, **options)


def by_name():
    return make_column_transformer((StandardScaler(), list(ROWS.columns)))


@pytest.mark.parametrize("first", [FunctionTransformer(), AxisScaler(2)], ids=["other", "ours"])
@pytest.mark.parametrize("kind", REORDERED)
def test_importances_follow_the_slices_of_the_data(kind, first):
    seen, given = REORDERED[kind]
    bare = make_pipeline(first, tucker(), Ridge()).fit(X, y)
    expected = slice_importance(bare, X, y, axis=2, random_state=0).importances
    axis = 2 if kind == "tables" else "sensor"
    found = slice_importance(bare.fit(seen, y), given, y, axis=axis, random_state=0).importances
    assert_allclose(found, expected[ORDER], atol=1e-8)


@pytest.mark.parametrize("kind", REORDERED)
def test_patterns_are_in_the_order_of_the_fit_or_refused(kind):
    seen, given = REORDERED[kind]
    pipeline = make_pipeline(tucker(), Ridge()).fit(seen, y)
    assert_allclose(linear_maps(pipeline, given).patterns, linear_maps(pipeline, X).patterns)
    with pytest.raises(ValueError, match="another order"):
        linear_maps(make_pipeline(FunctionTransformer(), tucker(), Ridge()).fit(seen, y), given)


def test_patterns_find_the_columns_of_a_table_by_name():
    pipeline = make_pipeline(by_name(), tucker(sample_shape=(8, 5)), Ridge()).fit(ROWS, y)
    expected = linear_maps(pipeline, ROWS).patterns
    assert_allclose(linear_maps(pipeline, ROWS.iloc[:, ::-1]).patterns, expected)
    with pytest.raises(ValueError, match="lacks the column 'c0'"):
        linear_maps(pipeline, ROWS.iloc[:, 1:])


@pytest.mark.parametrize(
    "named, bare, labelled",
    [
        (AxisScaler("sensor"), AxisScaler(2), ARRAY),
        (AxisScaler("sensor"), AxisScaler(2), list(ARRAY)),
        (FunctionTransformer(xr.DataArray.cumsum, kw_args={"dim": []}), "passthrough", ARRAY),
        (by_name(), StandardScaler(), ROWS),
    ],
    ids=["array", "arrays", "method of xarray", "table"],
)
def test_the_steps_of_a_monitor_get_the_labels(named, bare, labelled):
    values = np.asarray(labelled)
    model = tucker(sample_shape=(8, 5))
    expected = TuckerMonitor(make_pipeline(bare, model)).fit(values)
    found = pickle.loads(pickle.dumps(TuckerMonitor(make_pipeline(named, model)).fit(labelled)))
    assert_allclose(found.score_samples(labelled), expected.score_samples(values))
    assert_allclose(found.contributions(labelled).q, expected.contributions(values).q, atol=1e-10)


@pytest.mark.parametrize("kind", REORDERED)
def test_the_model_of_a_monitor_keeps_the_labels(kind):
    seen, given = REORDERED[kind]
    model = TuckerMonitor(tucker()).fit(seen).estimator_
    assert_allclose(model.transform(given), tucker().fit_transform(X), atol=1e-8)


def test_plots_find_the_samples_in_any_dimension():
    pytest.importorskip("matplotlib")
    given = REORDERED["transposed"][1]
    chart = plot_monitor(TuckerMonitor().fit(ARRAY), given)[0]
    assert_allclose(chart.lines[0].get_xdata(), ARRAY["run"])
    panels = plot_reconstruction(make_pipeline(AxisScaler(2), tucker()).fit(ARRAY), given)
    assert_allclose(panels[0].images[0].get_array(), X[0])

"""slice_importance, against scikit-learn's permutation importance and planted signals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sktucker import TuckerHOSVD
from sktucker.inspection import slice_importance

X = np.random.default_rng(0).standard_normal((600, 4, 10))
y = X[:, 2, 4:8].sum(1)


def fitted(samples, *front, **params):
    return make_pipeline(*front, TuckerHOSVD((None, 4, 10), **params), LinearRegression()).fit(
        samples, y
    )


def test_the_loss_is_twice_the_variance_that_a_slice_explains():
    given = X.copy()
    channels = slice_importance(fitted(X), given, y, axis=1, random_state=0)
    windows = slice_importance(fitted(X), given, y, axis=-1, width=3, n_repeats=4, random_state=0)
    assert_allclose(channels.importances_mean, [0, 0, 2, 0], atol=0.15)
    assert_allclose(windows.importances_mean, [0, 1, 1, 0], atol=0.15)
    assert windows.importances.shape == (4, 4)
    assert_allclose(windows.importances_std, windows.importances.std(1))
    assert_array_equal(given, X)


def test_on_a_table_it_is_permutation_importance():
    table = pd.DataFrame(X[:, 2]).add_prefix("c")
    model = LinearRegression().fit(table, y)
    ours = slice_importance(model, table, y, axis=1, n_repeats=20, random_state=0)
    theirs = permutation_importance(model, table, y, n_repeats=20, random_state=0)
    assert_allclose(ours.importances_mean, theirs.importances_mean, atol=0.03)


def test_flat_rows_labels_jobs_and_several_scorers():
    options = {"random_state": 0, "n_repeats": 2}
    expected = slice_importance(fitted(X), X, y, axis=1, **options).importances
    flat = X.reshape(600, -1)
    model = fitted(flat.copy(), StandardScaler(copy=False), sample_shape=(4, 10))
    found = slice_importance(
        model, flat, y, axis=1, scoring=["r2", "explained_variance"], **options
    )
    assert_allclose(found.r2.importances, expected, atol=1e-9)
    labelled = xr.DataArray(X, {"channel": list("abcd")}, ("trial", "channel", "time"))
    turned = labelled[:, ::-1].transpose("trial", "time", "channel")
    found = slice_importance(fitted(labelled), turned, y, axis="channel", n_jobs=2, **options)
    assert_allclose(found.importances, expected[::-1], atol=1e-9)


def test_bad_input_is_refused():
    with pytest.raises(NotFittedError):
        slice_importance(LinearRegression(), X, y, axis=1)
    for bad in ({"axis": 0}, {"axis": "time"}, {"axis": (1, 2)}, {"width": 0}, {"n_jobs": 0.5}):
        with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
            slice_importance(fitted(X), X, y, **{"axis": 1, **bad})

"""`holdout_scorer` keeps the column names of any table."""

import warnings

import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sktucker import TuckerHOSVD
from sktucker.datasets import make_tucker
from sktucker.metrics import holdout_scorer


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("is_scaled", [False, True])
def test_a_table_scores_as_its_array_does(library, is_scaled):
    # In a square table, rows could be taken for columns.
    X = make_tucker((12, 4, 3), 2, noise=0.1, random_state=0).reshape(12, 12)
    table = pytest.importorskip(library).DataFrame({f"c{j}": X[:, j] for j in range(12)})
    model = TuckerHOSVD((None, 2, 2), sample_shape=(4, 3))
    model = make_pipeline(StandardScaler(), model) if is_scaled else model
    expected = holdout_scorer()(model.fit(X), X)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert holdout_scorer()(model.fit(table), table) == pytest.approx(expected)
    # Old releases of scikit-learn see no column names in new releases of polars.
    if library == "pandas" or hasattr(StandardScaler().fit(table), "feature_names_in_"):
        with pytest.raises(ValueError, match="feature names should match"):
            holdout_scorer()(model, table[list(table.columns)[::-1]])

"""No sample's result depends on the other samples in its list."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sktucker import IncrementalTucker, TuckerHOOI, TuckerHOSVD, compress, decompress
from sktucker.io import load, save
from sktucker.metrics import reconstruction_error, reconstruction_scorer

X = np.random.default_rng(0).random((12, 6, 5))
NAMES, SAME, MOVED = np.array(list("abcde")), [0, 1, 2, 3, 4], [2, 0, 4, 1, 3]
RANK = (None, 2, 2)


class Arrow:
    """Like pyarrow's Table."""

    column_names = shape = None

    def __init__(self, values, names):
        self.values, self.column_names, self.shape = values, list(names), values.shape

    def select(self, order):
        return Arrow(self.values[:, order], np.array(self.column_names)[order])

    def __array__(self, dtype=None, copy=None):
        return self.values


def polars(values, names):
    return pytest.importorskip("polars").DataFrame(values, list(names), orient="row")


def pandas(values, names):
    return pd.DataFrame(values, columns=names)


def labelled(values, names):
    return xr.DataArray(values, {"x": names}, ("y", "x"))


KINDS = {
    "pandas": pandas,
    "nullable": lambda values, names: pandas(values, names).astype("Float64"),
    "numbered": lambda values, names: pandas(values, np.searchsorted(NAMES, names)),
    "levels": lambda values, names: pandas(values, pd.MultiIndex.from_arrays([names, names])),
    "polars": polars,
    "arrow": Arrow,
    "xarray": labelled,
    "series": lambda values, names: [pd.Series(row, names) for row in values],
    "objects": lambda values, names: [pd.Series(row, names, object) for row in values],
}


def sample(make, at, order=SAME):
    return make(X[at][:, order], NAMES[order])


def cells(samples):
    column = np.empty(len(samples), object)
    for at, each in enumerate(samples):
        column[at] = each
    return column


HOLDERS = {
    "list": list,
    "cells": cells,
    "column": lambda samples: cells(samples)[:, None],
    "series": lambda samples: pd.Series(cells(samples)),
    "table": lambda samples: pd.DataFrame({"sample": cells(samples)}),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("kind", KINDS)
def test_each_sample_is_matched_to_what_fit_saw(kind, holder):
    make, hold = KINDS[kind], HOLDERS[holder]
    training = [X[0], *(sample(make, at, MOVED if at % 2 == 0 else SAME) for at in range(1, 12))]
    model, truth = TuckerHOSVD(RANK).fit(hold(training)), TuckerHOSVD(RANK).fit(X)
    samples = [sample(make, 0, MOVED), sample(make, 1), np.ma.MaskedArray(X[2]), X[3]]
    for batch in [0], [0, 1], [1, 0], [0, 2, 3], [3, 0, 1]:
        given = hold([samples[at] for at in batch])
        assert_allclose(model.score_samples(given), truth.score_samples(X[batch]))
        assert reconstruction_scorer(model, given) == pytest.approx(truth.score(X[batch]))


@pytest.mark.parametrize("fitted", [pandas, labelled])
def test_stored_models_match_any_container(fitted, tmp_path):
    model = IncrementalTucker(RANK).fit([sample(fitted, at) for at in range(12)])
    save(model, tmp_path / "model.npz")
    given = [sample(make, at, MOVED) for at, make in enumerate([pandas, labelled, Arrow])]
    for each in load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert_allclose(each.transform(given), model.transform(X[:3]))


@pytest.mark.parametrize("kind", ["pandas", "xarray", "series"])
def test_impute_answers_in_each_samples_own_order(kind):
    model = TuckerHOOI(RANK, missing="impute").fit([sample(KINDS[kind], at) for at in range(12)])
    filled = model.impute([sample(KINDS[kind], 0, MOVED), sample(KINDS[kind], 1), X[2]])
    assert_array_equal(filled, [X[0][:, MOVED], X[1], X[2]])


@pytest.mark.parametrize("make", [pandas, labelled])
def test_a_sample_with_other_labels_does_not_spoil_the_rest(make):
    model = TuckerHOSVD(RANK).fit([sample(make, at) for at in range(12)])
    with pytest.warns(UserWarning, match="has other .* than fit saw"):
        codes = model.transform([make(X[0], list("vwxyz")), sample(make, 1, MOVED)])
    assert_allclose(codes, model.transform(X[:2]))


@pytest.mark.parametrize("make", [pandas, labelled])
def test_without_recorded_labels_each_sample_is_read_by_position(make):
    model = TuckerHOSVD(RANK).fit(X)
    with pytest.warns(UserWarning, match="labels in different orders"):
        codes = model.transform([sample(make, 0), sample(make, 1, MOVED)])
    assert_allclose(codes, model.transform([X[0], X[1][:, MOVED]]))


@pytest.mark.filterwarnings("error")
def test_rows_numbered_columns_and_spans_of_time_are_read_by_position():
    model = TuckerHOSVD(RANK).fit([sample(pandas, at) for at in range(12)])
    given = [pd.DataFrame(X[0]), sample(pandas, 1).set_axis(range(6, 0, -1))]
    assert_allclose(model.transform(given), model.transform(X[:2]))
    spans = [pd.Series(X[at, 0], pd.date_range(str(2000 + at), periods=5)) for at in range(12)]
    assert_allclose(TuckerHOSVD(2).fit_transform(spans), TuckerHOSVD(2).fit_transform(X[:, 0]))


@pytest.mark.filterwarnings("ignore:.*feature names")
def test_a_table_and_a_list_of_its_rows_match_each_other():
    table = sample(pandas, 0)
    for fitted in table, sample(KINDS["series"], 0):
        model = TuckerHOSVD(2).fit(fitted)
        assert_allclose(model.transform(sample(KINDS["series"], 0, MOVED)), model.transform(table))
    assert_allclose(model.transform(sample(pandas, 0, MOVED)), model.transform(X[0]))


def test_names_are_matched_without_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert reconstruction_error([sample(Arrow, 0)], [sample(Arrow, 0, MOVED)]) == 0


def test_large_integers_are_compressed_in_one_order(tmp_path):
    table = pandas(2**60 + np.arange(30).reshape(6, 5), NAMES)
    compress([table, table.iloc[:, MOVED]], tmp_path / "a.npz", error=0)
    assert_array_equal(decompress(tmp_path / "a.npz"), [table, table])


def test_samples_that_no_array_holds_as_given_are_imputed_in_the_first_ones_order():
    model = TuckerHOOI(RANK, missing="impute").fit([sample(labelled, at) for at in range(12)])
    filled = model.impute([sample(labelled, 0).T, sample(labelled, 1, MOVED)])
    assert_array_equal(filled, X[:2].transpose(0, 2, 1))


def test_tables_whose_cells_hold_arrays_label_no_axis(tmp_path):
    tables = [pytest.importorskip("polars").DataFrame({"image": X[at:][:3]}) for at in range(4)]
    save(TuckerHOSVD(2).fit(tables), tmp_path / "model.npz")
    assert load(tmp_path / "model.npz").transform(tables).shape == (4, 2)


def test_a_tensor_may_come_first_among_other_samples():
    model = TuckerHOSVD(RANK).fit([sample(pandas, at) for at in range(12)])
    given = [pytest.importorskip("torch").tensor(X[0]), sample(pandas, 1, MOVED)]
    assert_allclose(model.transform(given), model.transform(X[:2]))


class Epochs:
    """Like MNE's, of which scikit-learn takes a part by indexing them one by one."""

    def __init__(self, data):
        self._data = data

    def get_data(self):
        return self._data

    def __array__(self, dtype=None, copy=None):
        return self._data


def test_a_list_of_single_epochs_has_no_extra_axis():
    model = TuckerHOSVD(RANK).fit([Epochs(X[at : at + 1]) for at in range(12)])
    assert_allclose(model.transform(Epochs(X)), TuckerHOSVD(RANK).fit_transform(X))

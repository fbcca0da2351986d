"""Missing labels, numbers that JSON lacks, and metadata requests, through a file and back."""

import datetime
import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold

import sktucker

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")

FIXTURES = Path(__file__).parents[1] / "fixtures" / "missing-labels"
DAY = datetime.date(2020, 1, 1)
ATTRS = {"fill": math.nan, "range": [-math.inf, math.inf], "note": 'say "Infinity\\", NaN'}
LABELS = {
    "string": pd.array(["a", pd.NA, "<NA>", "d"], "string"),
    "boolean": pd.array([True, pd.NA, False], "boolean"),
    "nan": ["a", math.nan, "nan", "d"],
    "none": ["a", None, 3, "d"],
    "all": [pd.NA, pd.NaT, math.nan, math.inf, 1, "a"],
    "dates": [DAY, pd.NaT, DAY.replace(day=2)],
    "tuples": [("a", pd.NA), ("a", 1), ("b", 2.5)],
}


def labelled(labels):
    if isinstance(labels, list):
        labels = pd.Index(np.fromiter(labels, object), dtype=object, tupleize_cols=False)
    values = np.random.default_rng(0).normal(size=(8, len(labels), 3))
    coords = {"k": labels, "z": ("z", [1, 2, 3], ATTRS)}
    return xr.DataArray(values, coords, ("t", "k", "z"), attrs=ATTRS)


def described(model):
    """Describe the labels by `repr`, which tells every kind of missing value from its text."""
    coords = {each["name"]: each for each in model._labels["coords"]}
    return repr(coords["k"]["values"]["array"].tolist()), repr(coords["z"]["attrs"])


def strict_header(path):
    with np.load(path) as arrays:
        return json.loads(arrays["sktucker"].item(), parse_constant=pytest.fail)


@pytest.mark.parametrize("kind", LABELS)
def test_missing_labels_are_kept_in_valid_json(kind, tmp_path):
    X, path = labelled(LABELS[kind]), tmp_path / "file.npz"
    model = sktucker.TuckerHOSVD(2).fit(X)
    sktucker.save(model, path)
    strict_header(path)
    loaded = sktucker.load(path)
    assert described(loaded) == described(model)
    assert_allclose(loaded.transform(X[:, ::-1]), model.transform(X), atol=1e-12)

    sktucker.compress(X, path)
    strict_header(path)
    assert described(sktucker.load(path)) == described(model)
    assert repr(sktucker.decompress(path).attrs) == repr(ATTRS)
    back = sktucker.decompress(path)
    assert list(map(str, back[back.dims[1]].values)) == list(map(str, X[X.dims[1]].values))


def test_an_infinite_parameter_is_valid_json(tmp_path):
    model = sktucker.TuckerHOOI(2).fit(labelled(["a", "b"]).values).set_params(tol=math.inf)
    sktucker.save(model, tmp_path / "file.npz")
    assert strict_header(tmp_path / "file.npz")["params"]["tol"] == math.inf
    assert sktucker.load(tmp_path / "file.npz").tol == math.inf


@pytest.mark.parametrize(("name", "kind"), [("bare-nan", "nan"), ("exact", "all")])
def test_stored_files_keep_opening(name, kind):
    expected = sktucker.TuckerHOSVD(2).fit(labelled(LABELS[kind]))
    assert described(sktucker.load(FIXTURES / f"{name}.npz")) == described(expected)


def test_without_pandas_its_labels_load_as_text(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    labels, _ = described(sktucker.load(FIXTURES / "exact.npz"))
    assert labels == repr(["<NA>", "NaT", "nan", "inf", "1", "a"])


def test_metadata_requests_are_kept(tmp_path):
    X, sites = sktucker.datasets.make_tucker((12, 5, 4), 2, random_state=0), np.arange(12) % 3
    with sklearn.config_context(enable_metadata_routing=True):
        model = sktucker.TuckerCV(cv=GroupKFold(3).set_split_request(groups="site"))
        model.fit(X, site=sites).set_fit_request(groups="plot")
    sktucker.save(model, tmp_path / "file.npz")
    loaded = sktucker.load(tmp_path / "file.npz")
    assert loaded.cv.get_metadata_routing().split.requests == {"groups": "site"}
    assert str(loaded.get_metadata_routing()) == str(model.get_metadata_routing())
    with sklearn.config_context(enable_metadata_routing=True):
        assert loaded.fit(X, site=sites).rank_ == model.rank_

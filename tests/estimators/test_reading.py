"""Explained variance, components, labelled output and the progress bar."""

import io
import sys
import time
import types

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from support import EXACT, MAIN, Spy, but, each, noisy, only, unfold

import sktucker
from sktucker import IncrementalTucker, NonNegativeTucker, TuckerHOOI, TuckerHOSVD

X = noisy() + 0.5
COORDS = {
    "time": pd.date_range("2020", periods=40),
    "lat": np.arange(12.0),
    "band": list("abcdefghij"),
}
FIELD = xr.DataArray(X, COORDS)


@each(EXACT | {"incremental": IncrementalTucker()})
def test_a_centred_matrix_gives_what_pca_does(make):
    rows = load_digits().data
    model, pca = make(10, center=True).fit(rows), PCA(10, svd_solver="full").fit(rows)
    axis = int(isinstance(model, IncrementalTucker))
    assert_allclose(model.explained_variance_ratio_[axis], pca.explained_variance_ratio_)
    signs = np.sign((model.components_ * pca.components_).sum(1, keepdims=True))
    assert_allclose(model.components_ * signs, pca.components_, atol=1e-9)
    assert not {"components_", "explained_variance_ratio_"} & set(vars(model))
    assert not hasattr(make(10), "components_")


@pytest.mark.matrix
@pytest.mark.filterwarnings("ignore:.*worse than the mean")
@each(but(MAIN, "nonnegative", "robust"))
@pytest.mark.parametrize("rank", [3, (None, 3, 2), (3, None, 2), (None,) * 3], ids=str)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_components_lie_behind_the_columns_of_transform(make, rank, dtype):
    model = make(rank, center=True, sample_shape=(12, 10)).fit(unfold(X, 0).astype(dtype))
    codes, centred = model.transform(X), unfold(X - X.mean(0), 0)
    assert model.components_.shape == (codes.shape[1], 12, 10)
    assert model.components_.dtype == dtype
    assert_allclose(centred @ unfold(model.components_, 0).T, codes, atol=1e-4)
    for ratios, values in zip(model.explained_variance_ratio_, model.singular_values_, strict=True):
        assert (ratios is None) == (values is None)
        if ratios is not None and hasattr(model, "core_"):
            assert ratios.sum() == pytest.approx(max(1 - model.relative_error_**2, 0), rel=1e-5)
        if ratios is not None and not hasattr(model, "sketch_size_"):
            assert_allclose(ratios, values**2 / np.sum(centred**2), rtol=1e-4)


@pytest.mark.matrix
@each(only("nonnegative", "robust"))
@pytest.mark.parametrize("rank", [3, (None, 3, 2), (3, None, 2), (None,) * 3], ids=str)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_components_rebuild_the_samples_where_transform_is_not_linear(make, rank, dtype):
    model = make(rank, sample_shape=(12, 10)).fit(unfold(X, 0).astype(dtype))
    codes = model.transform(X)
    assert model.components_.shape == (codes.shape[1], 12, 10)
    assert model.components_.dtype == dtype
    assert_allclose(codes @ unfold(model.components_, 0), model.inverse_transform(codes), atol=1e-4)


def test_showing_a_model_builds_no_components(monkeypatch):
    model = TuckerHOOI(3).fit(X)
    monkeypatch.setattr(TuckerHOOI, "_components", None)
    assert "core_" in dir(model) and "TuckerHOOI" in model._repr_html_()


def test_shares_with_holes_and_of_nothing():
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.4, np.nan, X)
    ratios = TuckerHOOI(4, missing="impute", center=True).fit(holed).explained_variance_ratio_
    assert_allclose(ratios, TuckerHOOI(4, center=True).fit(X).explained_variance_ratio_, atol=0.02)
    for model in (TuckerHOOI(2), IncrementalTucker(2)):
        assert not model.fit(0 * X).explained_variance_ratio_[1].any()


@pytest.mark.parametrize("rank", [3, (None, 3, None)], ids=str)
def test_a_dataset_rebuilds_the_labelled_data(rank, tmp_path):
    sktucker.save(TuckerHOOI(rank, center=True).fit(FIELD), tmp_path / "model.npz")
    model = sktucker.load(tmp_path / "model.npz")
    parts = model.to_xarray()
    factors = [parts[name] for name in parts if name.endswith("_factor")]
    inner = [dim for dim in parts.dims if dim.endswith("_component")]
    rebuilt = xr.dot(parts["core"], *factors, dim=inner) + parts["mean"]
    xr.testing.assert_allclose(rebuilt.transpose(*FIELD.dims), FIELD.copy(data=model.reconstruct()))
    assert not np.shares_memory(parts["core"].values, model.core_)
    assert_array_equal(model.truncate(2).to_xarray()["lat"], FIELD["lat"])


def test_datasets_of_other_models_and_inputs(monkeypatch):
    assert set(IncrementalTucker(2).fit(FIELD).to_xarray()) == {"lat_factor", "band_factor"}
    plain = NonNegativeTucker((None, 2, 2)).fit(X).to_xarray()
    assert plain["core"].dims == ("axis_0", "axis_1_component", "axis_2_component")
    table = pd.DataFrame(X[:, 0, :3], columns=list("xyz"))
    assert list(TuckerHOSVD(2).fit(table).to_xarray()["axis_1"].values) == list("xyz")
    flat = TuckerHOSVD(2, sample_shape=(5, 2)).fit(FIELD[:, 0])
    assert set(flat.to_xarray().coords) == {"time"}
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        flat.to_xarray()


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Slow(Spy):
    def __getitem__(self, rows):
        time.sleep(0.06)
        return super().__getitem__(rows)


def fit_a_file(store, verbose=1):
    with config_context(working_memory=0.01):
        IncrementalTucker((None, 3, None), verbose=verbose).fit(store)


def test_a_terminal_shows_a_bar_with_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    fit_a_file(Spy(X), verbose=0)
    TuckerHOOI(3, verbose=1).fit(X)
    assert screen.getvalue() == ""
    fit_a_file(Slow(X))
    assert (
        "[IncrementalTucker] reading" in screen.getvalue() and ", 00:00 left" in screen.getvalue()
    )
    assert "[IncrementalTucker] pass 1 over the data" in capsys.readouterr().out


def test_a_notebook_shows_a_bar_for_a_long_pass(monkeypatch, capsys):
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    fit_a_file(Slow(X, rows=2))
    assert " left" in capsys.readouterr().out


@pytest.mark.parametrize("has_tqdm", [True, False])
def test_elsewhere_only_the_lines_are_printed(has_tqdm, monkeypatch, capsys):
    screen = io.StringIO() if has_tqdm else Terminal()
    monkeypatch.setattr(sys, "stderr", screen)
    if not has_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm", None)
    fit_a_file(Spy(X))
    lines = capsys.readouterr().out.splitlines()
    assert screen.getvalue() == "" and lines and all("over the data" in line for line in lines)

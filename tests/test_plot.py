import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from support import MAIN, each, noisy

from sktucker import (
    NonNegativeTucker,
    RandomizedTuckerHOOI,
    TuckerCV,
    TuckerHOOI,
    TuckerHOSVD,
    plot,
)

X = noisy()


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.mark.matrix("hooi")
@each(MAIN)
def test_spectra_factors_and_reconstruction_show_the_model(make):
    model, (_, given) = make((None, 4, 3)).fit(X), plt.subplots()
    if isinstance(model, NonNegativeTucker):
        with pytest.raises(ValueError, match="no singular values"):
            plot.plot_spectra(model, ax=given)
    else:
        assert plot.plot_spectra(model, ax=given) is given
        assert_allclose(given.lines[1].get_ydata(), model.singular_values_[2])
    panels = plot.plot_factors(model, n_components=2)
    assert [len(panel.lines) for panel in panels] == [2, 2]
    assert_allclose(plot.plot_factors(model, axis=2).lines[1].get_ydata(), model.factors_[2][:, 1])
    rebuilt = model.inverse_transform(model.transform(X))[-1]
    images = [panel.images[0].get_array() for panel in plot.plot_reconstruction(model, X, -1)]
    assert_allclose(images, [X[-1], rebuilt, X[-1] - rebuilt], atol=1e-12)


def test_reconstruction_of_curves_volumes_and_flat_rows():
    volumes, flat = noisy((20, 6, 5, 4)), X.reshape(40, -1)
    model = TuckerHOSVD(3).fit(volumes)
    with pytest.raises(ValueError, match="index="):
        plot.plot_reconstruction(model, volumes)
    curve = plot.plot_reconstruction(model, volumes, 2, index=np.s_[:, 1, 0])[0].lines[0]
    assert_allclose(curve.get_ydata(), volumes[2, :, 1, 0])
    model = TuckerHOSVD(3, sample_shape=(12, 10)).fit(flat)
    assert_allclose(plot.plot_reconstruction(model, flat)[0].images[0].get_array(), X[0])


@pytest.mark.matrix("hooi", "nonnegative")
@each(MAIN)
def test_components_side_by_side(make):
    model = make(3).fit(X)
    images = [panel.images[0].get_array() for panel in plot.plot_components(model, n_components=2)]
    assert_allclose(images, model.components_[:2], atol=1e-12)
    curve = plot.plot_components(model, index=np.s_[:, 4])[2].lines[0]
    assert_allclose(curve.get_ydata(), model.components_[2, :, 4], atol=1e-12)


def test_plots_carry_the_labels():
    coords = {"time": pd.date_range("2020", periods=40), "lat": np.arange(60, 36, -2.0)}
    field = xr.DataArray(X, coords | {"site": list("abcdefghij")})
    model = TuckerCV(6).fit(field)
    time, lat, site = plot.plot_factors(model)
    assert [panel.get_xlabel() for panel in (time, lat, site)] == list(field.dims)
    assert_array_equal(time.lines[0].get_xdata(), field["time"])
    assert_array_equal(lat.lines[0].get_xdata(), field["lat"])
    assert site.xaxis.get_major_formatter()(2, None) == "c"
    assert [line.get_label() for line in plot.plot_spectra(model).lines] == list(field.dims)
    for data in (field, field.sortby("lat")):
        model.fit(data)
        for panel in (plot.plot_components(model)[0], plot.plot_reconstruction(model, data)[0]):
            assert (panel.get_ylabel(), panel.get_xlabel()) == ("lat", "site")
            assert panel.get_ylim() == (37, 61)  # north is up
            assert abs(panel.images[0].get_extent()[3] - data["lat"][0]) == 1
    curve = plot.plot_components(model, index=np.s_[2:5, 0])[0]
    assert curve.get_xlabel() == "lat" and list(curve.lines[0].get_xdata()) == [42, 44, 46]


def test_rank_search():
    search = TuckerCV((None, 6, 7)).fit(X)
    ax = plot.plot_rank_search(search)
    for axis, line, mark in zip((1, 2), ax.lines, ax.collections, strict=True):
        assert_allclose(line.get_ydata(), search.cv_errors_[axis])
        assert mark.get_offsets()[0, 0] == search.rank_[axis]
    with pytest.raises(ValueError, match="Pass a TuckerCV"):
        plot.plot_rank_search(TuckerHOOI(3).fit(X))


def test_convergence():
    model = TuckerHOOI(3, init="random").fit(X)
    assert_allclose(plot.plot_convergence(model).lines[0].get_ydata(), model.error_history_)
    with pytest.raises(ValueError, match="does not iterate"):
        plot.plot_convergence(TuckerHOSVD(3).fit(X))


def test_heat_map_shows_the_best_candidate_of_each_cell():
    grid = {"rank": [2, (None, 3, 3), 0.9], "dr": [0.5, 1], "variant": ["RE", "RE*"]}
    search = GridSearchCV(RandomizedTuckerHOOI(random_state=0), grid, cv=2).fit(X)
    ax = plot.plot_grid_search(search)
    expected = search.cv_results_["mean_test_score"].reshape(2, 3, 2).max(2).T
    assert_allclose(ax.images[0].get_array(), expected)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["2", "(None, 3, 3)", "0.9"]
    with pytest.raises(ValueError, match="did not vary 'dr'"):
        plot.plot_grid_search(GridSearchCV(TuckerHOSVD(), {"rank": [2]}).fit(X))


def test_missing_matplotlib_names_the_install_command(monkeypatch):
    with monkeypatch.context() as patched, pytest.raises(ImportError, match="pip install"):
        patched.setitem(sys.modules, "matplotlib.pyplot", None)
        plot.plot_spectra(TuckerHOSVD(3).fit(X))


def test_a_random_search_is_drawn_as_dots():
    drawn = {"rank": [2, (None, 3, 3), 10], "dr": scipy.stats.uniform(0.3, 0.6)}
    model = RandomizedTuckerHOOI(random_state=0)
    search = RandomizedSearchCV(model, drawn, n_iter=8, cv=2, random_state=0).fit(noisy())
    ax = plot.plot_grid_search(search)
    assert not ax.images
    assert list(ax.collections[0].get_offsets()[:, 0]) == list(search.cv_results_["param_dr"])
    ax.figure.savefig(io.BytesIO())


def test_colour_images():
    X = np.random.default_rng(0).random((20, 9, 8, 3))
    model = TuckerHOOI((None, 9, 8, None)).fit(X)
    original, rebuilt, _ = (p.images[0].get_array() for p in plot.plot_reconstruction(model, X))
    np.testing.assert_allclose(original, (X[0] - X[0].min()) / np.ptp(X[0]))
    np.testing.assert_allclose(rebuilt, original, atol=1e-9)
    assert plot.plot_components(model)[0].images[0].get_array().shape == (9, 8, 3)

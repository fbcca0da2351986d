import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from support import MAIN, each, noisy

from sktucker import RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD, plot

X = noisy()


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@each(MAIN)
def test_spectra_factors_and_reconstruction_show_the_model(make):
    model, (_, given) = make((None, 4, 3)).fit(X), plt.subplots()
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

import io
import itertools
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import Bunch
from support import MAIN, but, each, noisy

from sktucker import (
    IncrementalTucker,
    NonNegativeTucker,
    RandomizedTuckerHOOI,
    TuckerCV,
    TuckerHOOI,
    TuckerHOSVD,
    plot,
)
from sktucker.inspection import factor_stability, varimax
from sktucker.model_selection import smallest_within
from sktucker.preprocessing import AxisScaler

X = noisy()
Y = np.arange(40) % 2
CHANNELS = [f"CH{at}" for at in range(64)]
EEG = xr.DataArray(noisy((20, 64, 9)), {"channel": CHANNELS}, ("trial", "channel", "time"))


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
    folds = np.array([search.cv_results_[f"split{at}_test_score"][:2] for at in (0, 1)])
    assert ax.texts[0].get_text().endswith(f"± {folds[:, folds.mean(0).argmax()].std():.2g}")
    with pytest.raises(ValueError, match="did not vary 'rank' or 'dr'"):
        plot.plot_grid_search(GridSearchCV(TuckerHOSVD(2), {"center": [True]}).fit(X))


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


def drawn(panels):
    """Gather the numbers in the lines, images and points of some panels."""
    return np.concatenate(
        [
            np.ravel(numbers)
            for panel in np.ravel(panels)
            for numbers in [line.get_ydata() for line in panel.lines]
            + [image.get_array() for image in panel.images]
            + [points.get_offsets() for points in panel.collections]
        ]
    )


@pytest.mark.parametrize(
    "name", ["spectra", "factors", "components", "convergence", "rank_search", "scores"]
)
def test_plots_find_the_tucker_step_or_say_why_not(name):
    draw = getattr(plot, f"plot_{name}")
    inner = make_pipeline(FunctionTransformer(np.tanh), TuckerCV(4, cv=2, random_state=0))
    pipeline = make_pipeline(inner, RidgeClassifier())
    with pytest.raises(NotFittedError):
        draw(pipeline)
    search = GridSearchCV(pipeline, {"ridgeclassifier__alpha": [1]}, cv=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*max_rank")
        search.fit(X, Y)
    expected = drawn(draw(search.best_estimator_[0][1]))
    assert_array_equal(drawn(draw(FrozenEstimator(search))), expected)
    with pytest.raises(TypeError, match=f"plot_{name} needs a sktucker estimator.*got PCA"):
        draw(PCA())


@pytest.mark.parametrize("container", [np.array, pd.DataFrame])
def test_reconstruction_in_the_callers_units(container):
    flat = container(100 + X.reshape(40, -1) * np.arange(1, 121))
    pipeline = make_pipeline(StandardScaler(), TuckerHOSVD(3, sample_shape=(12, 10))).fit(flat)
    original = np.array(flat)[5].reshape(12, 10)
    rebuilt = pipeline.inverse_transform(pipeline.transform(flat))[5].reshape(12, 10)
    pipeline[0].copy = False
    panels = plot.plot_reconstruction(pipeline, flat, 5)
    assert_allclose(drawn(panels), np.ravel([original, rebuilt, original - rebuilt]), atol=1e-9)
    assert_array_equal(np.array(flat)[5], original.ravel())
    assert panels[0].get_title() == "original"
    assert {0, 9} & set(panels[0].get_xticks()) and {0, 11} & set(panels[0].get_yticks())


@pytest.mark.parametrize("step", [FunctionTransformer(np.tanh), SimpleImputer(), PCA(8)])
def test_reconstruction_says_when_steps_cannot_be_inverted(step):
    flat = 5 * X.reshape(40, -1)
    pipeline = make_pipeline(step, TuckerHOSVD(3)).fit(flat)
    panel = plot.plot_reconstruction(pipeline, flat, 2)[0]
    assert panel.get_title() == f"after {type(step).__name__}"
    assert_allclose(drawn(panel), step.transform(flat)[2])


def test_reconstruction_through_a_scaler_matches_labels():
    pipeline = make_pipeline(AxisScaler(), TuckerHOSVD(3)).fit(EEG)
    rebuilt = np.asarray(pipeline.inverse_transform(pipeline.transform(EEG)))
    shuffled = EEG.isel(channel=slice(None, None, -1)).transpose("trial", "time", "channel")
    for given in (EEG, shuffled):
        panels = plot.plot_reconstruction(pipeline, given, 1)
        assert_allclose(drawn(panels[:2]), np.ravel([EEG[1], rebuilt[1]]))
        assert_all_names_can_be_read(panels[0].yaxis)


def assert_all_names_can_be_read(axis):
    axis.figure.canvas.draw()
    labels = axis.get_ticklabels()
    assert [label.get_text() for label in labels] == CHANNELS
    assert min(label.get_fontsize() for label in labels) >= 6
    boxes = [label.get_window_extent().padded(-0.5) for label in labels]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_named_channels_are_points_with_every_name():
    model = TuckerHOSVD(3).fit(EEG)
    _, channel, time = plot.plot_factors(model)
    assert time.lines[0].get_linestyle() == "-"
    for panel in (
        channel,
        plot.plot_components(model, n_components=2, index=np.s_[:, 0])[1],
        plot.plot_reconstruction(model, EEG, index=np.s_[:, 0])[2],
    ):
        assert (panel.lines[0].get_linestyle(), panel.lines[0].get_marker()) == ("None", "o")
        assert_all_names_can_be_read(panel.xaxis)
    small = plot.plot_factors(model, axis=1, ax=plt.subplots(figsize=(3, 2))[1])
    assert 10 < len(small.get_xticks()) < 30


def test_rotated_factors_without_the_identity():
    model = TuckerHOSVD((None, 3, 9)).fit(EEG)
    rotated = varimax(model)
    for given, names in (
        (rotated, ["channel", "index along time"]),
        (model.to_tensorly(), ["index along axis 1", "index along axis 2"]),
    ):
        panels = plot.plot_factors(given)
        assert [panel.get_xlabel() for panel in panels] == names
        assert_array_equal(drawn(panels[0]), given.factors[1].T.ravel())


def test_stability_is_drawn_as_error_bars_and_bands():
    found = factor_stability(TuckerHOSVD(3), EEG, n_resamples=40, random_state=0)
    channel, time = plot.plot_factors(found, n_components=2)[-2:]
    assert_array_equal(drawn(channel)[64:128], found.factors[1][:, 1])
    bars = np.array(channel.collections[1].get_segments())
    assert_array_equal(bars[:, :, 1].T, [found.lower[1][:, 1], found.upper[1][:, 1]])
    assert_array_equal(bars[:, 0, 0].round(), range(64))
    x, y = time.collections[1].get_paths()[0].vertices.T
    assert (y[x == 4].min(), y[x == 4].max()) == (found.lower[2][4, 1], found.upper[2][4, 1])
    assert time.get_legend().get_texts()[1].get_text() == f"2 ({found.congruence[2][1]:.2f})"
    with pytest.raises(TypeError, match="Bunch of factor_stability"):
        plot.plot_factors(Bunch(weights=X))


@pytest.mark.parametrize("rank", [3, (None, 3, 2)])
@each(but(MAIN, "incremental"))
def test_training_scores_rebuild_the_model(make, rank):
    model = make(rank).set_params(flatten=False).fit(X)
    pairs = [(0, 1), (1, 2)] if rank == 3 else [(0, 1), (2, 3), (4, 5)]
    scores = np.empty((40, pairs[-1][-1] + 1))
    for pair in pairs:
        scores[:, pair] = drawn(plot.plot_scores(model, components=pair)).reshape(40, 2)
    assert_allclose(model.inverse_transform(scores), model.reconstruct(), atol=1e-9)
    shown = drawn(plot.plot_scores(model, X[:7], components=(2, 0)))
    assert_allclose(shown, model.transform(X[:7]).reshape(7, -1)[:, [2, 0]].ravel())


def test_scores_by_class_are_those_of_pca():
    table = pd.DataFrame(X.reshape(40, -1)).add_prefix("x")
    y = pd.Series(["b", "a", None, "b"] * 10, name="group", dtype="string")
    pipeline = make_pipeline(StandardScaler(), TuckerHOSVD((3, None), center=True))
    ax = plot.plot_scores(pipeline.set_output(transform="pandas").fit(table), table, y)
    pca = make_pipeline(StandardScaler(), PCA(2, svd_solver="full"))
    expected = abs(pca.fit_transform(table))
    assert_allclose(abs(ax.collections[0].get_offsets()), expected[1::4])
    assert_allclose(abs(ax.collections[2].get_offsets()), expected[2::4])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "missing"]
    assert ax.get_legend().get_title().get_text() == "group"
    assert ax.get_ylabel() == f"component 2 ({pca[1].explained_variance_ratio_[1]:.1%})"


def test_scores_by_number_and_by_many_classes():
    model = TuckerHOSVD(3).fit(noisy((140, 5, 4)))
    order = np.arange(140)
    for y in (order % 3 / 2, xr.DataArray(order + 1900)):
        ax = plot.plot_scores(model, y=y)
        assert_array_equal(ax.collections[0].get_array(), y)
        assert ax.collections[0].colorbar and not ax.get_legend()
    assert plot.plot_scores(model, y=pd.date_range("2020", periods=140)).collections[0].colorbar
    looks = {
        (each.get_facecolor().tobytes(), each.get_paths()[0].vertices.tobytes())
        for each in plot.plot_scores(model, y=order % 40).collections
    }
    assert len(looks) == 40
    ordered = pd.Categorical(["low", "high"] * 70, ["low", "unused", "high"])
    assert plot.plot_scores(model, y=ordered).get_legend_handles_labels()[1] == ["low", "high"]
    with pytest.warns(UserWarning, match="70 classes"):
        assert not plot.plot_scores(model, y=(order % 70).astype(str)).get_legend()


def test_scores_of_rank_one_and_refusals():
    model = TuckerHOSVD((1, 3, 3)).fit(X)
    expected = np.column_stack([range(40), model.transform(X)])
    assert_allclose(plot.plot_scores(model, X).collections[0].get_offsets(), expected)
    with pytest.raises(ValueError, match="from 0 to 0"):
        plot.plot_scores(model, components=(0, 2))
    with pytest.raises(ValueError, match="each of the 40 samples"):
        plot.plot_scores(model, y=Y[:5])
    with pytest.raises(ValueError, match="Pass X"):
        plot.plot_scores(IncrementalTucker((None, 3, 3)).fit(X))


@pytest.mark.parametrize("refit", ["roc_auc", smallest_within(metric="roc_auc")])
def test_curves_over_rank_show_the_refit_metric_and_its_spread(refit):
    grid = {"ridgeclassifier__alpha": [1, 1000], "tuckerhosvd__rank": [4, 2, 3]}
    steps = make_pipeline(TuckerHOSVD(), RidgeClassifier())
    search = GridSearchCV(steps, grid, scoring=["accuracy", "roc_auc"], refit=refit, cv=3)
    ax = plot.plot_grid_search(make_pipeline(FunctionTransformer(), search).fit(X, Y))
    folds = np.array([search.cv_results_[f"split{at}_test_roc_auc"] for at in range(3)])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "3", "4"]
    assert [curve.get_label() for curve in ax.containers] == ["alpha=1", "alpha=1000"]
    for (line, _, (bars,)), at in zip(ax.containers, ([1, 2, 0], [4, 5, 3]), strict=True):
        assert_allclose(line.get_ydata().astype(float), folds.mean(0)[at])
        assert_allclose(np.ptp(bars.get_segments(), axis=1)[:, 1], 2 * folds.std(0)[at])
    x, y = ax.collections[-1].get_offsets()[0]
    assert round(x) + 2 == search.best_params_["tuckerhosvd__rank"]
    assert_allclose(y, folds.mean(0)[search.best_index_])
    with pytest.raises(ValueError, match="refit names none"):
        plot.plot_grid_search(search.set_params(refit=False))
    with pytest.raises(TypeError, match="needs a fitted search"):
        plot.plot_grid_search(steps)


def test_a_curve_over_dr_shows_the_best_of_many_other_settings():
    grid = {"dr": [0.5, 0.8], "random_state": range(7)}
    search = GridSearchCV(RandomizedTuckerHOOI(3), grid, cv=2).fit(X)
    ((line, _, _),) = plot.plot_grid_search(search=search, value="mean_test_score").containers
    best = search.cv_results_["mean_test_score"].reshape(2, 7).max(1)
    assert_allclose(line.get_ydata().astype(float), best)

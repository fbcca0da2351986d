"""AxisScaler, against plain NumPy and scikit-learn's own checks."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sktucker import TuckerHOOI
from sktucker.metrics import holdout_scorer, reconstruction_scorer
from sktucker.preprocessing import AxisScaler

UNITS = np.array([1e-12, 1.0, 1e9])[:, None, None]
X = (np.random.default_rng(0).standard_normal((40, 3, 6, 5)).cumsum(2) + 100) * UNITS


@parametrize_with_checks([AxisScaler(), AxisScaler(with_mean=False)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("with_mean", [True, False])
@pytest.mark.parametrize("axis, within", [(1, (2, 3)), ((1, -1), (2,)), ((), (1, 2, 3))], ids=str)
def test_each_slice_is_divided_by_its_spread_where_it_is_observed(axis, within, with_mean):
    holed = np.where(np.random.default_rng(1).random(X.shape) < 0.2, np.nan, X)
    given, mean = holed.copy(), np.nanmean(holed, 0)
    spread = np.sqrt(np.nanmean((holed - mean) ** 2, (0, *within), keepdims=True))
    scaler = AxisScaler(axis, with_mean=with_mean)
    scaled = scaler.fit_transform(given)
    assert_allclose(scaled, (holed - mean * with_mean) / spread, rtol=1e-9)
    assert_allclose(scaler.inverse_transform(scaled), holed)
    assert_array_equal(given, holed)


def test_flat_rows_are_scaled_as_by_standard_scaler():
    flat = X[:, 1].reshape(40, -1)
    assert_allclose(AxisScaler().fit_transform(flat), StandardScaler().fit_transform(flat))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_constant_and_empty_slices_stay_unscaled(dtype):
    data = np.random.default_rng(0).standard_normal((3000, 4, 50)).astype(dtype)
    data[:, 0], data[:, 1], data[:, 2] = np.linspace(0.1, 1e5, 50), np.nan, 1e5 + data[:, 2]
    scaler = AxisScaler().fit(data)
    assert_allclose(scaler.scale_.ravel(), [1, 1, 1, 1], rtol=0.02)
    assert scaler.scale_[2] != 1 and scaler.scale_[0] == scaler.scale_[1] == 1
    scaled = scaler.transform(data)
    assert scaled.dtype == dtype and abs(scaled[:, 0]).max() < 1e-6


def test_labels_reach_the_tucker_step_and_new_samples_are_matched_to_them():
    dims, coords = ("batch", "variable", "time", "place"), {"variable": ["p", "t", "h"]}
    labelled = xr.DataArray(X, coords, dims, attrs={"valid_min": 0})
    pipeline = make_pipeline(AxisScaler(), TuckerHOOI(3)).fit(labelled)
    assert pipeline[-1].to_xarray()["variable"].values.tolist() == ["p", "t", "h"]
    turned = labelled.isel(variable=[2, 0, 1]).transpose("batch", "place", "variable", "time")
    xr.testing.assert_allclose(pipeline[0].transform(turned), pipeline[0].transform(labelled))
    for scorer in (reconstruction_scorer, holdout_scorer()):
        assert scorer(pipeline, turned) == pytest.approx(scorer(pipeline, X))


def test_files_dask_masks_and_integers(tmp_path):
    counts = np.random.default_rng(0).integers(0, 200, (70, 4, 1000), np.uint8)
    expected = AxisScaler().fit_transform(counts.astype(float))
    np.save(tmp_path / "X.npy", counts)
    lazy = AxisScaler().fit_transform(da.from_array(counts, chunks=(20, 4, 1000)))
    assert isinstance(lazy, da.Array)
    for given in (counts, np.load(tmp_path / "X.npy", mmap_mode="r"), np.ma.array(counts)):
        assert_allclose(AxisScaler().fit_transform(given), expected, atol=1e-12)
    assert_allclose(lazy.compute(), expected, atol=1e-12)


def test_pytorch_stays_pytorch():
    given = pytest.importorskip("torch").from_numpy(X)
    scaled = AxisScaler().fit_transform(given)
    assert type(scaled) is type(given)
    assert_allclose(scaled.numpy(), AxisScaler().fit_transform(X))


def test_bad_input_is_refused_and_leaves_no_half_fitted_scaler():
    for axis in (0, 4, -4, "time", 1.0):
        with pytest.raises(ValueError, match="axis must be among the axes 1 to 3"):
            (scaler := AxisScaler(axis)).fit(X)
        assert not hasattr(scaler, "n_features_in_")
    with pytest.raises(TypeError, match="no sparse X"):
        AxisScaler().fit(scipy.sparse.eye(3))
    with pytest.raises(ValueError, match="fitted on samples of shape"):
        AxisScaler().fit(X).transform(X[:, :2])


def test_a_list_of_labelled_samples_and_an_axis_by_name():
    samples = [xr.DataArray(x, {"variable": list("pth")}, ("variable", "time", "place")) for x in X]
    pipeline = make_pipeline(AxisScaler("variable"), TuckerHOOI(3)).fit(samples)
    assert pipeline[-1].to_xarray()["variable"].values.tolist() == ["p", "t", "h"]
    mixed = [samples[0][::-1].T, *samples[1:]]
    assert_allclose(pipeline.transform(mixed), pipeline.transform(X), atol=1e-10)


def test_tables_are_made_only_of_flat_rows():
    pipeline = make_pipeline(AxisScaler(), TuckerHOOI(3)).fit(X).set_output(transform="pandas")
    for codes in (pipeline.transform(X), pipeline.fit_transform(X)):
        assert codes.columns.tolist() == pipeline.get_feature_names_out().tolist()
    assert pipeline[0].fit_transform(X[:, 0, 0]).columns.tolist() == ["x0", "x1", "x2", "x3", "x4"]


def test_a_small_spread_is_told_from_none_where_sums_are_in_float32():
    jax = pytest.importorskip("jax")
    noise = np.random.default_rng(0).standard_normal((20000, 1, 2))
    pressures = np.float32(101325.3 + noise * [[30], [0]])
    was_double = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        scales = AxisScaler().fit(jax.numpy.asarray(pressures)).scale_
    finally:
        jax.config.update("jax_enable_x64", was_double)
    assert_allclose(scales.ravel(), [30, 1], rtol=0.02)

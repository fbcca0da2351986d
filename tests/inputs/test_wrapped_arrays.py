"""Objects that hold an array give its values, or say what to pass instead."""

import os
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import ColumnTransformer

from sktucker import IncrementalTucker, TuckerHOSVD
from sktucker._inputs.containers import as_data
from sktucker.io import load, save
from sktucker.metrics import reconstruction_error

X = np.random.default_rng(0).random((12, 6, 5))
CODES = TuckerHOSVD(2).fit_transform(X)


def stand_in(module, **members):
    return type("StandIn", (), {"__module__": module, **members})()


def pages(self, index):
    return [object()] * len(X)


class Rectilinear:
    """Like a Zarr array whose chunks differ in length."""

    shape, dtype, read_chunk_sizes = X.shape, X.dtype, ((2, 10), (6,), (1, 4))
    __getitem__ = X.__getitem__

    @property
    def chunks(self):
        raise NotImplementedError


@pytest.mark.parametrize(
    "given",
    [
        Rectilinear(),
        stand_in("tifffile", shape=X.shape, dtype=X.dtype, __getitem__=pages, asarray=X.copy),
        [stand_in("tifffile", shape=each.shape, asarray=each.copy) for each in X],
        stand_in("nibabel", shape=X.shape, dataobj=X, get_fdata=X.copy),
        stand_in("iris.cube", core_data=X.copy),
        stand_in("pint", magnitude=X, units="K"),
    ],
)
def test_a_holder_gives_its_values(given):
    assert_allclose(TuckerHOSVD(2).fit_transform(given), CODES)


def test_backed_anndata_stays_sparse():
    matrix = scipy.sparse.csr_matrix(X[0])
    backed = stand_in("anndata._core", shape=matrix.shape, to_memory=matrix.copy)
    for given in backed, stand_in("anndata._core", obs=[], X=backed):
        assert len(as_data(given).values) == matrix.nnz
        assert reconstruction_error(given, X[0]) == 0


@pytest.mark.parametrize("masks", [False, True])
def test_scipys_netcdf_variables_keep_their_holes(tmp_path, masks):
    data = xr.DataArray(X, name="v", attrs={"_FillValue": X[0, 0, 0]})
    data.to_netcdf(tmp_path / "a.nc", engine="scipy")
    with scipy.io.netcdf_file(tmp_path / "a.nc", mmap=False, maskandscale=masks) as file:
        assert reconstruction_error(file.variables["v"], X + 1) ** 2 == pytest.approx(X.size - 1)


def test_a_gpu_array_is_refused_with_the_cure():
    for given in stand_in("cupy"), [stand_in("other", __cuda_array_interface__={})]:
        with pytest.raises(TypeError, match=r"CuPy.*X\.get\(\)"):
            TuckerHOSVD(2).fit(given)


def test_a_negative_view_of_pytorch_is_read():
    view = pytest.importorskip("torch").tensor(-1j * X).conj().imag
    assert view.is_neg()
    for given in view, [X[0], *view[1:]]:
        assert_allclose(as_data(given), X)


@pytest.mark.exhaustive
def test_dask_with_query_planning_is_read():
    script = """
import dask.array as da, numpy as np, sktucker
X = np.random.default_rng(0).random((12, 6, 5))
codes = [sktucker.TuckerHOSVD(2).fit_transform(each) for each in (X, da.from_array(X, 4))]
assert np.allclose(*codes)
"""
    environment = {**os.environ, "DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)


def test_an_object_array_of_matrices_is_stacked():
    cells = np.empty(len(X), object)
    cells[:] = list(X)
    assert_array_equal(as_data(cells[:, None]), X)
    assert_array_equal(as_data(cells.reshape(3, 4)), X.reshape(3, 4, 6, 5))


@pytest.mark.parametrize("column", ["image", ["image"]])
def test_a_column_of_images_can_be_picked(tmp_path, column):
    table = pd.DataFrame({"image": list(X), "age": np.arange(len(X))})
    both = ColumnTransformer([("t", TuckerHOSVD(2), column)], remainder="passthrough")
    result = both.set_output(transform="pandas").fit(table).transform(table)
    assert list(result.columns) == ["t__tuckerhosvd0", "t__tuckerhosvd1", "remainder__age"]
    assert_allclose(result.to_numpy()[:, :2], CODES)
    save(both.named_transformers_["t"], tmp_path / "model.npz")
    assert_allclose(load(tmp_path / "model.npz").transform(X), CODES)
    with pytest.raises(ValueError, match="Pass that column alone"):
        TuckerHOSVD(2).fit(table)


def test_a_column_of_arrays_in_polars_is_stacked():
    table = pytest.importorskip("polars").DataFrame({"image": X})
    for given in table, table["image"]:
        model = TuckerHOSVD(2).fit(given)
        assert_allclose(model.transform(given), CODES)
        assert len(model.get_feature_names_out(["image"])) == 2


def test_a_table_of_numbers_still_needs_all_its_names():
    with pytest.raises(ValueError, match="input_features"):
        TuckerHOSVD(2).fit(pd.DataFrame(X[0])).get_feature_names_out(["a"])


def test_a_palette_gets_a_warning():
    image = pytest.importorskip("PIL.Image")
    greys = [image.fromarray((each * 255).astype("u1")) for each in X]
    for given in greys[0].quantize(8), [*greys[:2], greys[2].quantize(8)]:
        with pytest.warns(UserWarning, match=r"palette.*convert\('L'\)"):
            TuckerHOSVD(2).fit(given)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        TuckerHOSVD(2).fit(greys)


class Quantity(np.ndarray):
    """Like astropy's."""


@pytest.fixture(params=["xarray", "list", "quantity", "hdf5"])
def in_units(request, tmp_path):
    def make(units):
        if request.param == "quantity":
            quantity = X.view(Quantity)
            quantity.unit = units
            return quantity
        if request.param == "hdf5":
            dataset = file.create_dataset(str(len(file)), data=X)
            dataset.attrs["units"] = np.bytes_(units)
            return dataset
        data = xr.DataArray(X, attrs={"units": units})
        return list(data) if request.param == "list" else data

    with h5py.File(tmp_path / "units.h5", "w") as file:
        yield make


def test_other_units_get_a_warning(in_units, tmp_path):
    save(IncrementalTucker(2).fit(in_units("m s-1")), tmp_path / "model.npz")
    model = load(tmp_path / "model.npz")
    for method in model.transform, model.score, model.partial_fit:
        with pytest.warns(UserWarning, match="units 'knots', but fit saw 'm s-1'"):
            method(in_units("knots"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for given in X, xr.DataArray(X), in_units("m s**-1"):
            model.transform(given)


def test_samples_in_different_units_get_a_warning():
    with pytest.warns(UserWarning, match="units 'degC', but its first sample has 'K'"):
        as_data([xr.DataArray(X[0], attrs={"units": units}) for units in ("K", "degC")])

"""Holes that a container declares are treated as NumPy's masks are."""

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from sktucker import IncrementalTucker, RobustTucker, TuckerCV, TuckerHOOI
from sktucker._inputs.containers import as_data
from sktucker._inputs.declared_holes import declared_fills
from sktucker.datasets import make_tucker
from sktucker.metrics import holdout_scorer, reconstruction_error, reconstruction_scorer
from sktucker.theory import distortion

FIELD = make_tucker((12, 8, 7), 2, random_state=0)
FIELD = 288 + 5 * FIELD / abs(FIELD).max()
HOLES = np.random.default_rng(0).random(FIELD.shape) < 0.1
FILLED, MASKED = np.where(HOLES, -9999.0, FIELD), np.ma.MaskedArray(FIELD, HOLES)
DIMS = ("time", "y", "x")


def labelled(values=FILLED, **attrs):
    return xr.DataArray(values, {"y": np.arange(8) * 2.0}, DIMS, attrs=attrs)


def read(X):
    data = as_data(X)
    return data.compute() if isinstance(data, da.Array) else data[...]


def mask_of(X):
    return np.ma.getmaskarray(read(X))


def write_netcdf(path, values, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        for dim, length in zip(DIMS, values.shape, strict=True):
            file.createDimension(dim, length)
        fill = attrs.pop("_FillValue", None)
        variable = file.createVariable("v", values.dtype, DIMS, fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = values
    return path


class Image:
    """Like astropy's NDData, which is no array."""

    def __init__(self, data, mask):
        self.data, self.mask = data, mask


class Masked(np.ndarray):
    """Like astropy's Masked."""

    unmasked = property(np.asarray)

    @staticmethod
    def of(values, mask):
        array = values.view(Masked)
        array.mask = mask
        return array


DECLARING = ["memory", "variable", "dask", "sparse", "list", "lazy", "netcdf", "hdf5", "zarr"]


@pytest.fixture(params=[*DECLARING, "image", "images", "subclass"])
def holed(request, tmp_path):
    kind, X = request.param, labelled(_FillValue=-9999.0)
    if kind == "lazy":
        path = write_netcdf(tmp_path / "a.nc", FILLED, _FillValue=-9999.0)
        with xr.open_dataset(path, mask_and_scale=False) as file:
            yield file["v"]
    elif kind == "netcdf":
        with netCDF4.Dataset(write_netcdf(tmp_path / "a.nc", FILLED, _FillValue=-9999.0)) as file:
            file.set_auto_mask(False)
            yield file["v"]
    elif kind == "hdf5":
        with h5py.File(write_netcdf(tmp_path / "a.nc", FILLED, _FillValue=-9999.0)) as file:
            yield file["v"]
    elif kind == "zarr":
        stored = zarr.array(FILLED, chunks=(5, 4, 7))
        stored.attrs["_FillValue"] = -9999.0
        yield stored
    else:
        yield {
            "memory": lambda: X,
            "variable": lambda: X.variable,
            "dask": lambda: X.chunk({"time": 6}),
            "sparse": lambda: X.copy(data=sparse.COO.from_numpy(FILLED)),
            "list": lambda: list(X),
            "image": lambda: Image(FILLED, HOLES),
            "images": lambda: list(map(Image, FILLED, HOLES)),
            "subclass": lambda: Masked.of(FILLED, HOLES),
        }[kind]()


def test_the_values_stay_under_the_mask(holed):
    assert_array_equal(read(holed).mask, HOLES)
    assert_array_equal(read(holed).data, FILLED)


@pytest.mark.matrix("memory", "sparse", "dask", "netcdf", "zarr")
def test_holes_are_imputed_and_left_out_of_metrics(holed):
    model = TuckerHOOI(3, missing="impute", random_state=0).fit(MASKED)
    assert_allclose(model.impute(holed), model.impute(MASKED))
    assert_allclose(model.transform(holed), model.transform(MASKED), atol=1e-6)
    assert reconstruction_scorer(model, holed) == pytest.approx(model.score(MASKED))
    assert holdout_scorer()(model, holed) > -0.01
    assert reconstruction_error(holed, FIELD + 1) == pytest.approx(np.sqrt((~HOLES).sum()))


@pytest.mark.matrix("hdf5")
@pytest.mark.parametrize("holed", ["memory", "hdf5", "images"], indirect=True)
def test_fits_leave_holes_out(holed):
    assert_allclose(TuckerHOOI(3, missing="impute").fit(holed).reconstruct(), FIELD, atol=0.1)
    assert not RobustTucker(3).fit(holed).outlier_mask(holed)[HOLES].any()


@pytest.mark.parametrize("holed", DECLARING, indirect=True)
def test_a_refusal_names_the_fill(holed):
    assert declared_fills(holed).values == (-9999.0,)
    stream = IncrementalTucker(2).fit(FIELD)
    for call in TuckerHOOI(2).fit, TuckerCV().fit, stream.partial_fit, stream.score:
        with pytest.raises(ValueError, match=r"_FillValue=-9999\.0.*missing='impute'"):
            call(holed)
    with pytest.raises(ValueError, match=r"_FillValue=-9999\.0"):
        distortion(holed, 0.5)


def test_holes_follow_the_alignment():
    X = labelled(_FillValue=-9999.0)
    model = TuckerHOOI(3, missing="impute").fit(X)
    order = [3, 1, 0, 2, 7, 6, 4, 5]
    moved = X.isel(y=order).transpose("time", "x", "y")
    for each in moved, moved.chunk(), list(moved):
        assert_allclose(model.impute(each), model.impute(X)[:, order].transpose(0, 2, 1))


@pytest.mark.parametrize(
    ("dtype", "held", "attrs", "is_hole"),
    [
        ("f4", 1e20, {"_FillValue": 1e20}, True),
        ("f8", 1e20, {"_FillValue": np.float32(1e20)}, True),
        ("f8", np.float32(1e20), {"missing_value": 1e20}, True),
        (">f4", -9, {"missing_value": [-8, -9]}, True),
        ("f4", -999.9, {"missing_value": "-999.9f"}, True),
        ("i2", -99, {"missing_value": np.array([b"-99"])}, True),
        ("f8", -9999, {"_FillValue": "AAAAAICHw8A="}, True),
        ("u1", 255, {"nodata": 255.0}, True),
        ("u1", 255, {"_FillValue": np.int8(-1), "_Unsigned": "true"}, True),
        ("i1", -1, {"_FillValue": 255, "_Unsigned": "true"}, True),
        ("i1", -2, {"valid_range": np.int8([0, -6]), "_Unsigned": "true"}, True),
        ("i1", -7, {"valid_range": np.int8([0, -6]), "_Unsigned": "true"}, False),
        ("f8", -99, {"valid_min": 0}, True),
        ("i2", 999, {"valid_max": np.array([100.0])}, True),
        ("u1", 255, {"valid_range": [-1000, 100]}, True),
        ("f4", 50.7, {"valid_max": 50.7, "valid_min": -1e300}, False),
        ("f8", 50.1, {"valid_max": np.float32(50.1)}, False),
        ("u1", 255, {"_FillValue": -1}, False),
        ("i2", 0, {"_FillValue": np.nan, "missing_value": 0.5}, False),
        ("f4", 0, {"_FillValue": 1e-300, "missing_value": "none"}, False),
        ("i8", 2**62, {"_FillValue": 2**62 + 1}, False),
        ("f8", 7, {"_FillValue": None, "valid_range": [5, 0]}, False),
    ],
)
def test_attributes_are_read_in_the_dtype_of_the_data(dtype, held, attrs, is_hole):
    values = np.array([[1, 2, 3], [4, held, 5]], dtype)
    data = as_data(xr.DataArray(values, attrs=attrs))
    meant = np.uint8 if "_Unsigned" in attrs else values.dtype
    assert data.dtype == meant and np.ma.isMaskedArray(data) == is_hole
    assert_array_equal(np.ma.getmaskarray(data), [[0, 0, 0], [0, is_hole, 0]])


@pytest.mark.parametrize("scale", [np.float32(0.01), -0.01])
def test_a_packed_range_masks_what_netcdf4_masks(tmp_path, scale):
    packed = np.random.default_rng(0).integers(-20, 21, FIELD.shape).astype("i2")
    packed[HOLES], packed[0, 0, :2] = -32767, (-3000, 3000)
    attrs = {"scale_factor": scale, "add_offset": type(scale)(288), "_FillValue": -32767}
    path = write_netcdf(tmp_path / "a.nc", packed, valid_range=np.int16([-20, 20]), **attrs)
    with netCDF4.Dataset(path) as file:
        truth = file["v"][:]
        assert declared_fills(file["v"]) is None
        file.set_auto_mask(False)
        assert_array_equal(mask_of(file["v"]), truth.mask)
    for options in {}, {"chunks": {}}, {"mask_and_scale": False}:
        with xr.open_dataset(path, **options) as file:
            assert_array_equal(np.ma.masked_invalid(read(file["v"])).mask, truth.mask)


def test_a_float_range_beside_packed_integers_is_in_true_units():
    packed = np.int16([[-500, 0, 500, 30000]])
    attrs = {"scale_factor": 0.01, "add_offset": 288.0, "valid_range": [283.0, 293.0]}
    raw = xr.DataArray(packed, attrs=attrs)
    for X in raw, xr.decode_cf(raw.to_dataset(name="v"))["v"]:
        assert_array_equal(mask_of(X), [[0, 0, 0, 1]])


@pytest.mark.parametrize("attrs", [{"valid_range": [200, 350]}, {"valid_min": 0}])
@pytest.mark.parametrize("wrap", [lambda X: X, lambda X: X.chunk({"time": 5})])
def test_a_range_left_by_arithmetic_hides_nothing(attrs, wrap):
    with pytest.warns(UserWarning, match="range is ignored"):
        assert not mask_of(wrap(labelled(FIELD - FIELD.mean(0), **attrs))).any()


def test_measurements_outside_the_range_are_hidden_with_a_warning():
    top = np.quantile(FIELD, 0.95)
    with pytest.warns(UserWarning, match="valid_max.*taken as missing"):
        assert_array_equal(mask_of(labelled(FIELD, valid_max=top)), top < FIELD)


def test_what_declares_no_hole_is_left_alone(tmp_path):
    assert as_data(labelled(FIELD, _FillValue=-9999.0, valid_min=0)) is FIELD
    assert type(as_data(pd.DataFrame(FIELD[0]))) is np.ndarray
    assert type(as_data(labelled().assign_coords(mask=(DIMS, HOLES)))) is np.ndarray
    stored = zarr.array(FILLED, fill_value=-9999.0)
    assert as_data(stored) is stored and declared_fills(stored) is None
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("v", data=FILLED, fillvalue=-9999.0)
        assert as_data(dataset) is dataset


def test_a_list_of_masked_arrays_keeps_its_fill_value():
    samples = [np.ma.masked_equal(each, -9999) for each in FILLED.astype("i2")]
    assert as_data(samples).fill_value == -9999 and declared_fills(samples) is None


def test_a_range_in_packed_units_hides_nothing_once_the_packing_is_lost():
    X = labelled(FIELD - 190, valid_range=np.array([0, 100], "u1"))
    assert 0 < (X > 100).mean() < 1 / 3
    with pytest.warns(UserWarning, match="that range is ignored"):
        assert not mask_of(X).any()
    assert_array_equal(mask_of(labelled(valid_range=np.array([0, 400], "i2"))), HOLES)


def test_the_markers_of_raster_readers():
    assert_array_equal(mask_of(labelled(nodatavals=(-9999.0,) * len(FIELD))), HOLES)

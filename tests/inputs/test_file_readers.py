"""A file means the same values and holes, whichever reader opens it."""

import io
from contextlib import ExitStack

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sktucker import TuckerHOSVD, compress, decompress
from sktucker._inputs.containers import as_data

RNG = np.random.default_rng(0)
COUNTS = RNG.integers(0, 220, (6, 5, 4))
HOLES = RNG.random(COUNTS.shape) < 0.1
PACKING = {"scale_factor": np.float32(0.1), "add_offset": np.float32(-7.3)}

# The stored dtype, the value at the holes, and the attributes that declare it.
DECLARATIONS = {
    "fill": ("i2", -9999, {"_FillValue": np.int16(-9999)}),
    "two": ("i2", -9999, {"_FillValue": np.int16(-1), "missing_value": np.int16(-9999)}),
    "text": ("i2", -9999, {"missing_value": "-9999"}),
    "wider": ("f4", 1e20, {"missing_value": np.float64(1e20)}),
    "nodata": ("i2", -9999, {"nodata": -9999.0}),
    "float nodata": ("f4", -9999, {"nodata": -9999.0}),
    "range": ("i2", 999, {"valid_range": np.int16([0, 220])}),
    "maximum": ("i2", 999, {"valid_max": np.int16(220)}),
    "unsigned": ("i1", None, {"_Unsigned": "true"}),
    "unsigned fill": ("i1", 255, {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
    "unsigned missing": ("i1", 255, {"_Unsigned": "true", "missing_value": np.int8(-1)}),
    "unsigned nodata": ("i1", 255, {"_Unsigned": "true", "nodata": 255}),
    "unsigned range": ("i1", 255, {"_Unsigned": "true", "valid_range": np.int8([0, -36])}),
}
UNPACKING = ["netcdf", "netcdf unmasked", "xarray", "xarray dask", "scipy"]
RAW = ["netcdf raw", "xarray raw", "xarray raw dask", "scipy raw", "h5py", "h5py view", "list"]


def write(path, format, values, attrs):
    attrs = dict(attrs)
    with netCDF4.Dataset(path, "w", format=format) as file:
        for dim, length in zip("tyx", values.shape, strict=True):
            file.createDimension(dim, length)
        fill = attrs.pop("_FillValue", None)
        variable = file.createVariable("v", values.dtype, tuple("tyx"), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = values


@pytest.fixture
def opened(tmp_path):
    def open_with(reader, values, attrs):
        path, unpacks = tmp_path / "a.nc", reader in UNPACKING
        write(path, "NETCDF3_CLASSIC" if "scipy" in reader else "NETCDF4", values, attrs)
        if "netcdf" in reader:
            variable = stack.enter_context(netCDF4.Dataset(path))["v"]
            variable.set_auto_scale(unpacks)
            variable.set_auto_mask(reader == "netcdf")
            return variable
        if "scipy" in reader:
            file = scipy.io.netcdf_file(path, mmap=False, maskandscale=unpacks)
            return stack.enter_context(file).variables["v"]
        if "h5py" in reader:
            dataset = stack.enter_context(h5py.File(path))["v"]
            return dataset.astype("f4") if "view" in reader else dataset
        options = {"mask_and_scale": unpacks, "chunks": {"t": 4} if "dask" in reader else None}
        array = stack.enter_context(xr.open_dataset(path, **options))["v"]
        return list(array) if reader == "list" else array

    with ExitStack() as stack:
        yield open_with


def round_trip(X, folder, error=0):
    compress(X, folder / "a.npz", error=error)
    return decompress(folder / "a.npz")


def read(X):
    data = as_data(X)
    data = data.compute() if isinstance(data, da.Array) else data[...]
    return np.ma.filled(data.astype(float), np.nan)


@pytest.mark.filterwarnings("ignore:.*(not used since|multiple fill values)")
@pytest.mark.parametrize("is_packed", [False, True])
@pytest.mark.parametrize("declaration", DECLARATIONS)
@pytest.mark.parametrize("reader", [*UNPACKING, *RAW])
def test_every_reader_gives_the_declared_values(opened, reader, declaration, is_packed):
    dtype, marker, attrs = DECLARATIONS[declaration]
    stored = COUNTS if marker is None else np.where(HOLES, marker, COUNTS)
    X = opened(reader, stored.astype(dtype), attrs | (PACKING if is_packed else {}))
    truth = COUNTS if marker is None else np.where(HOLES, np.nan, COUNTS)
    is_unpacked = is_packed and reader in UNPACKING
    assert_allclose(read(X), truth * 0.1 - 7.3 if is_unpacked else truth, atol=1e-5)


def test_a_packed_marker_does_not_hide_the_same_unpacked_value(opened):
    attrs = {"nodata": 0, "scale_factor": 0.5, "add_offset": -5.0}
    X = opened("xarray", np.int16([[[0, 10, 1]]]), attrs)
    assert_array_equal(read(X), [[[np.nan, 0, -4.5]]])


def test_a_view_that_clips_a_marker_keeps_the_values_that_it_then_equals(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = np.int16([[-9999, 0, -3, 300]])
        file["v"].attrs["_FillValue"] = -9999
        assert_array_equal(read(file["v"].astype("u1")), [[np.nan, 0, 0, 255]])


@pytest.mark.parametrize("reader", ["h5py", "xarray raw", "xarray raw dask"])
def test_unsigned_values_are_fitted_and_compressed(opened, reader, tmp_path):
    X = opened(reader, COUNTS.astype("i1"), {"_Unsigned": "true"})
    assert_allclose(TuckerHOSVD(2).fit_transform(X), TuckerHOSVD(2).fit_transform(COUNTS))
    back = round_trip(X, tmp_path)
    assert_array_equal(back, COUNTS)
    assert not np.ma.isMaskedArray(back)


def test_compression_gives_the_fill_value_the_sign_of_the_data(opened, tmp_path):
    stored = np.where(HOLES, 255, COUNTS).astype("i1")
    X = opened("xarray raw", stored, DECLARATIONS["unsigned fill"][2])
    back = round_trip(X, tmp_path)
    assert_array_equal(back.values == back.attrs["_FillValue"], HOLES)


@pytest.mark.parametrize("reader", ["netcdf", "scipy"])
def test_compression_keeps_the_mask_of_a_reader_that_masks(opened, reader, tmp_path):
    X = opened(reader, np.where(HOLES, -9999, COUNTS).astype("i2"), {"nodata": -9999})
    assert_array_equal(round_trip(X, tmp_path, 0.1).mask, HOLES)


def test_unsigned_in_a_spelling_that_xarray_ignores(opened):
    X = opened("xarray", COUNTS.astype("i1"), {"_Unsigned": "True"})
    assert_array_equal(read(X), COUNTS)


def test_such_a_spelling_gets_a_warning_once_xarray_has_unpacked(opened):
    X = opened("xarray", COUNTS.astype("i1"), {"_Unsigned": "True", "scale_factor": 0.5})
    with pytest.warns(UserWarning, match="_Unsigned.*negative floats"):
        as_data(X)


def test_unsigned_integers_that_were_cast_as_signed_get_a_warning():
    with pytest.warns(UserWarning, match="_Unsigned.*negative floats"):
        as_data(xr.DataArray(COUNTS.astype("i1"), attrs={"_Unsigned": "true"}).astype("f4"))


def tiff(values, nodata):
    file, tag = io.BytesIO(), ("GDAL_NODATA", "s", 0, nodata, False)
    tifffile.imwrite(file, values, photometric="minisblack", extratags=[tag])
    return tifffile.TiffFile(io.BytesIO(file.getvalue()))


TIFF_PARTS = {
    "file": lambda file: file,
    "series": lambda file: file.series[0],
    "pages": lambda file: file.pages,
    "list of pages": lambda file: list(file.pages),
}


@pytest.mark.parametrize("part", TIFF_PARTS)
def test_a_tiff_has_the_holes_that_its_tag_declares(part):
    with tiff(np.where(HOLES, -9999, COUNTS).astype("i2"), "-9999") as file:
        assert_array_equal(read(TIFF_PARTS[part](file)), np.where(HOLES, np.nan, COUNTS))
        with pytest.raises(ValueError, match="masked entries"):
            TuckerHOSVD(2).fit(TIFF_PARTS[part](file))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["-9999,0", "-999,9", "-3,4028234663852886e+38"])
def test_a_decimal_comma_marks_one_value(text):
    values = np.float32([[float(text.replace(",", ".")), 0, 9, -3]])
    assert_array_equal(read(tiff(values, text)), [[np.nan, 0, 9, -3]])
    bounded = xr.DataArray([[-9, 0.7, 1.2, 99]], attrs={"valid_range": "0,5 1,5"})
    assert_array_equal(read(bounded), [[np.nan, 0.7, 1.2, np.nan]])


@pytest.mark.parametrize(("text", "holes"), [("254,0", [1, 0, 0]), ("254,255", [1, 1, 0])])
def test_a_comma_that_may_part_two_markers_gets_a_warning(text, holes):
    with pytest.warns(UserWarning, match="decimal comma, or two numbers"):
        values = read(xr.DataArray(np.uint8([[254, 255, 0]]), attrs={"missing_value": text}))
    assert_array_equal(np.isnan(values), [holes])


class Envi:
    """Like an image of Spectral Python, whose dtype is text."""

    shape, dtype, __getitem__ = COUNTS.shape, "<f8", COUNTS.__getitem__


class Raw:
    """Like MNE's, which gives the times with the values."""

    __len__ = COUNTS.__len__

    def __getitem__(self, index):
        return COUNTS[index], np.arange(4)


@pytest.mark.parametrize("hold", [lambda X: X, lambda X: [X, X], lambda X: [COUNTS, X]])
def test_an_object_that_is_no_array_is_refused_with_the_cure(hold, tmp_path):
    write(tmp_path / "a.nc", "NETCDF4", COUNTS, {})
    model = TuckerHOSVD(2).fit(COUNTS)
    with netCDF4.Dataset(tmp_path / "a.nc") as netcdf, h5py.File(tmp_path / "a.h5", "w") as hdf5:
        for X in Envi(), Raw(), {"X": COUNTS}, iter(COUNTS), xr.Dataset(), netcdf, hdf5:
            for call in TuckerHOSVD(2).fit, model.transform, lambda X: round_trip(X, tmp_path):
                with pytest.raises(TypeError, match=f"{type(X).__name__}. Pass the array"):
                    call(hold(X))

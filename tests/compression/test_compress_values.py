"""compress takes the data for what it is: its dtype, its holes and its range."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import Spy, tiny_pieces

import sktucker
from sktucker import compress, decompress

T, Y, Z = np.ogrid[:30, :24, :20]
F = 288 + 8 * np.sin(T / 9 + Y / 7) * np.cos(Z / 5) + 3 * np.sin(Y * Z / 60)
LAND = np.broadcast_to((Y < 8) & (Z > 11), F.shape)
LARGE = 2**60 + np.arange(12).reshape(4, 3)
DIMS = ("t", "y", "x")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "small.npz"


def error_of(back, truth):
    truth = np.asarray(truth, np.longdouble)
    return float(np.sqrt(np.mean((np.asarray(back) - truth) ** 2)) / truth.std())


@pytest.mark.exhaustive
@pytest.mark.parametrize("error", [0, 0.01])
@pytest.mark.parametrize("chunks", [15, -1])
def test_dask_delivers_floats_where_it_declares_integers(path, error, chunks):
    netcdf = pytest.importorskip("netCDF4")
    packing = {"dtype": "i2", "scale_factor": 1e-7, "_FillValue": -32767}
    values = xr.DataArray(np.where(LAND & (T > 20), np.nan, (F - 280) * 1e-4), name="v")
    values.to_netcdf(path.with_suffix(".nc"), encoding={"v": packing})
    with netcdf.Dataset(path.with_suffix(".nc")) as file:
        truth = file["v"][:]
        model = compress(da.from_array(file["v"], chunks=chunks, lock=True), path, error=error)
    back = decompress(path)
    assert back.dtype == truth.dtype and back.fill_value == truth.fill_value
    assert_array_equal(back.mask, truth.mask)
    assert 0.9 * error <= error_of(back.compressed(), truth.compressed()) <= error
    assert model.relative_error_ == pytest.approx(error_of(back.compressed(), truth.compressed()))


@pytest.mark.parametrize("error", [0, 0.01])
def test_chunks_of_several_dtypes(path, error):
    def lazy(first, declared):
        def deliver(chunk, block_id):
            return chunk if block_id[0] else chunk.astype(first)

        return da.from_array(F, 10).map_blocks(deliver, meta=np.empty((0, 0, 0), declared))

    truth = np.concatenate([F[:10].astype("i2"), F[10:]])
    compress(lazy("i2", "f8"), path, error=error)
    assert error_of(decompress(path), truth) <= error
    with pytest.raises(ValueError, match=r"chunks of X differ in dtype.*one dtype"):
        compress(lazy("i2", "i2"), path, error=error)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.DataFrame(LARGE).astype("Int64"),
        lambda: pd.DataFrame(LARGE).astype({0: "uint64"}),
        lambda: pd.DataFrame(LARGE).astype(object),
        lambda: pd.DataFrame(LARGE).astype(pd.SparseDtype("int64", 0)),
        lambda: pytest.importorskip("polars").DataFrame(LARGE),
        lambda: scipy.sparse.csr_array(LARGE),
        lambda: pytest.importorskip("sparse").COO.from_numpy(LARGE),
        lambda: LARGE.astype(object),
        lambda: [LARGE[0].astype("u8"), *LARGE[1:]],
        lambda: da.from_array(LARGE, 2),
        lambda: Spy(LARGE),
    ],
    ids=range(11),
)
@pytest.mark.parametrize("error", [0, 0.01])
def test_integers_beyond_float64(path, make, error):
    compress(make(), path, error=error)
    assert decompress(path).tolist() == LARGE.tolist()


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_large_integers_beside_a_hole(path, library):
    columns = {"a": [2**60 + 1, None, 3], "b": [4, 5, 2**55 + 1]}
    if library == "pandas":
        table = pd.DataFrame({name: pd.array(each, "Int64") for name, each in columns.items()})
    else:
        table = pytest.importorskip("polars").DataFrame(columns)
    compress(table, path, error=0)
    assert decompress(path).T.tolist() == list(columns.values())


@pytest.mark.parametrize("make", [pd.DataFrame, lambda columns: list(columns.values())])
def test_what_no_dtype_holds_is_refused_or_kept_within_the_error(path, make):
    mixed = make({"a": [2**60 + 1, 2**61, 5], "b": [0.5, 1e17, 2.5]})
    with pytest.raises(ValueError, match=r"integers above 2\*\*53.*allow a larger error"):
        compress(mixed, path, error=0)
    assert not path.exists()
    compress(mixed, path, error=0.1)
    assert error_of(decompress(path), np.asarray(mixed, float)) <= 0.1


@pytest.mark.parametrize("error", [0, 1e-17, 0.01])
def test_long_doubles(path, error):
    data = F.astype(np.longdouble) / 3
    data[0, 0, 0] = np.nan
    compress(data, path, error=error)
    back = decompress(path)
    assert back.dtype == np.longdouble and np.isnan(back[0, 0, 0])
    assert error_of(back[1:], data[1:]) <= error * 1.05
    assert np.nanmin(data) <= np.nanmin(back) and np.nanmax(back) <= np.nanmax(data)


@pytest.mark.skipif(np.finfo(np.longdouble).minexp > -2000, reason="no wider than float64 here")
def test_long_doubles_below_float64_are_refused(path):
    with pytest.raises(ValueError, match="Scale X up"):
        compress(F.astype(np.longdouble) * np.longdouble("1e-400"), path)


@pytest.mark.parametrize("huge", [1e36, -1e300, 1.7e308])
@pytest.mark.parametrize("where", [np.s_[0, 0, 0], np.s_[5:]], ids=["one", "most"])
def test_the_model_of_an_exact_file_with_huge_values(path, huge, where):
    data = F.copy()
    data[where] = huge
    for model in (compress(data, path, error=0), sktucker.load(path)):
        assert_allclose(model.reconstruct(), data, rtol=1e-12)


@pytest.mark.parametrize("error", [0, 0.5])
@pytest.mark.parametrize("dtype", ["bool", "u1", "f2"])
def test_scattered_entries_keep_their_dtype(path, dtype, error):
    compress((F > 288).astype(dtype), path, error=error)
    index = ([0, 29, 7, *range(20)], [1, 5, 23, *range(20)], [0, 19, 3, *range(20)])
    assert decompress(path, index).dtype == dtype
    assert_array_equal(decompress(path, index), decompress(path)[index])


@pytest.mark.matrix("0-i2-hdf5", "0.02-f4-memory")
@pytest.mark.parametrize("kind", ["memory", "dask", "hdf5"])
@pytest.mark.parametrize("dtype", ["f8", "f4", "i2"])
@pytest.mark.parametrize("error", [0, 0.02])
def test_declared_fills_come_back_as_they_came(path, kind, dtype, error):
    data = np.where(LAND, -9999, 50 * F).astype(dtype)
    data[3, 10:14], data[20:, 20, 0] = -8888, np.nan if dtype != "i2" else -8888
    attrs = {"_FillValue": -9999, "missing_value": -8888}
    given = xr.DataArray(
        da.from_array(data, (16, 24, 20)) if kind == "dask" else data, None, DIMS, "v", attrs
    )
    if kind == "hdf5":
        given = pytest.importorskip("h5py").File(path.with_suffix(".h5"), "w")
        given = given.create_dataset("v", data=data, chunks=(7, 24, 20))
        given.attrs.update(attrs)
    compress(given, path, error=error)
    back, is_hole = decompress(path), ~(data > 0)
    assert type(back) is (np.ndarray if kind == "hdf5" else xr.DataArray) and back.dtype == dtype
    assert_array_equal(np.asarray(back)[is_hole], data[is_hole])
    assert error_of(np.asarray(back)[~is_hole], data[~is_hole]) <= error
    assert_allclose(decompress(path, np.s_[2:25:3, 20]), back[2:25:3, 20], rtol=1e-6)


@pytest.mark.parametrize("dtype, marker", [("i2", 0), ("f2", 3.0)])
def test_no_valid_entry_comes_back_as_a_marker(path, dtype, marker):
    data = (F - 288).astype(dtype)
    data[data == marker] += 1
    data[LAND] = marker
    compress(xr.DataArray(data, attrs={"_FillValue": marker}), path, error=0.3)
    back = decompress(path).values
    assert_array_equal(back == marker, LAND)
    assert error_of(back[~LAND], data[~LAND]) <= 0.3


@pytest.mark.parametrize("error", [0, 0.02])
@pytest.mark.parametrize("dtype, fill", [("i2", -32767), ("f2", -999.0), ("f8", np.nan)])
@pytest.mark.parametrize("mask", [LAND, LAND & (T > 20), False], ids=["land", "late", "none"])
@pytest.mark.matrix
def test_a_masked_array_keeps_its_fill_value(path, error, dtype, fill, mask):
    data = np.ma.array((50 * F).astype(dtype), mask=mask, fill_value=fill)
    compress(data, path, error=error)
    assert_array_equal(decompress(path).fill_value, fill)
    assert_array_equal(decompress(path, 25).filled()[data.mask[25]], fill)
    assert_array_equal(np.ma.getmaskarray(decompress(path)), data.mask)


def test_what_xarray_decoded_is_written_again(path):
    given = xr.DataArray(np.where(LAND, np.nan, F), {"crs": 0}, DIMS, "v")
    given.encoding = {"grid_mapping": "crs", "_FillValue": -9999.0, "source": "a.nc", "zlib": True}
    compress(given, path)
    assert decompress(path, 3).encoding == {"grid_mapping": "crs", "_FillValue": -9999.0}
    decompress(path).to_netcdf(path.with_suffix(".nc"))
    with xr.open_dataset(path.with_suffix(".nc"), decode_cf=False) as raw:
        assert raw["v"].attrs["grid_mapping"] == "crs"
        assert_array_equal(raw["v"] == -9999, LAND)


@pytest.mark.matrix
@pytest.mark.parametrize("fills", [[-9999], [9.96921e36], [0], [-9999, -8888], [-9999, 9999]])
@pytest.mark.parametrize("wrap", [np.asarray, Spy])
def test_an_undeclared_fill_gets_a_warning(path, fills, wrap):
    data = np.where(LAND, np.resize(fills, F.shape), 288 + (F - 288) / 2)
    with tiny_pieces(2000), pytest.warns(UserWarning, match=f"{LAND.sum()} entries.*mask them"):
        compress(wrap(data), path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        compress(data, path, rmse=0.1)
        compress(data, path, error=0)
        compress(np.ma.masked_array(data, LAND), path)


@pytest.mark.parametrize("seed", range(3))
def test_an_undeclared_fill_beside_a_long_tail(path, seed):
    rain = np.random.default_rng(seed).lognormal(1.5, 1.2, F.shape)
    with pytest.warns(UserWarning, match="equal to -999, far outside"):
        compress(np.where(LAND, -999, rain), path)


@pytest.mark.parametrize("error", [0, 0.01])
def test_values_outside_a_valid_range_come_back_exactly(path, error):
    data = xr.DataArray(F - 283, attrs={"valid_min": 0.0})
    with pytest.warns(UserWarning, match="taken as missing"), tiny_pieces(2000):
        compress(data, path, error=error)
        back, part = decompress(path).values, decompress(path, np.s_[[21, 2], ::5])
    assert_array_equal(back[F < 283], data.values[F < 283])
    assert_allclose(part, back[[21, 2], ::5], atol=1e-10)
    assert error_of(back[F >= 283], data.values[F >= 283]) <= error


def test_packed_data_keeps_the_meaning_of_its_valid_range(path):
    given = xr.DataArray(F, name="v", attrs={"valid_range": np.array([0, 254], "u1")})
    packing = {"dtype": "u1", "scale_factor": 0.125, "add_offset": 272.0, "_FillValue": 255}
    given.to_netcdf(path.with_suffix(".nc"), encoding={"v": packing})
    compress(xr.load_dataarray(path.with_suffix(".nc")), path)
    assert sktucker.TuckerHOSVD(8).fit(decompress(path)).relative_error_ < 0.01
    decompress(path).to_netcdf(path.with_suffix(".again"))
    with pytest.importorskip("netCDF4").Dataset(path.with_suffix(".again")) as file:
        assert file["v"].dtype == "u1" and not np.ma.is_masked(file["v"][:])
        assert error_of(file["v"][:], F) < 0.02


def test_a_fill_value_inside_the_range_is_avoided_unless_the_data_has_it(path):
    odd = np.ma.array(2 * np.rint(F - 288).astype("i2") + 1, mask=LAND, fill_value=0)
    compress(odd, path, error=0.2)
    assert_array_equal(decompress(path).filled() == 0, LAND)
    compress(np.ma.array(odd - 1, fill_value=0), path, error=0.2)
    assert (decompress(path).compressed() == 0).any()


def test_data_without_a_fill_gets_no_warning(path):
    rng, spiked = np.random.default_rng(0), F.copy()
    spiked[3, 4, 5] = 9999
    background = (rng.random(F.shape[1:]) < 0.1) * (20 + rng.standard_normal(F.shape))
    heavy = rng.lognormal(0, 3, F.shape) * (rng.random(F.shape) < 0.01)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for data in (F, 255 * LAND, background, heavy, spiked, rng.poisson(0.01, F.shape)):
            compress(data, path)


@pytest.mark.matrix
@pytest.mark.parametrize("dtype", ["f8", "f4", "f2", "i4"])
@pytest.mark.parametrize("holes", [False, True])
def test_values_stay_within_their_range(path, dtype, holes):
    data = (20 * np.minimum(np.maximum(F - 289, 0) ** 2, 50.1)).astype(dtype)
    given = np.ma.array(data, mask=LAND) if holes else data
    compress(Spy(given), path, error=0.05)
    back = decompress(path)
    assert back.min() == 0 and back.max() == given.max()
    assert 0.045 <= error_of(*map(np.ma.compressed, (back, given))) <= 0.05
    assert np.load(path)["format_version"] == 3


def test_an_exact_file_with_nothing_new_stays_in_version_2(path):
    compress(F, path, error=0)
    assert np.load(path)["format_version"] == 2


def ball():
    return ((np.indices((40, 50, 60)) - 20) ** 2).sum(0) < 200


def tries_of(X, path, capsys, error):
    compress(X, path, error=error, verbose=1)
    return [line for line in capsys.readouterr().out.splitlines() if "allowed error" in line]


@pytest.mark.parametrize("error", [0.001, 0.01, 0.05])
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64])
def test_the_search_stops_when_finer_rounding_cannot_help(path, capsys, dtype, error):
    tries = tries_of(X := ball().astype(dtype), path, capsys, error)
    assert 0 < len(tries) == len(set(tries)) <= 4
    assert_array_equal(decompress(path), X)


def test_the_search_stops_when_the_error_jumps_over_its_goal(path, capsys):
    X = np.zeros((40, 50, 60), np.uint8)
    X[5:20, 10:30, 20:50], X[25:35, 5:15, 5:40] = 1, 3
    assert len(tries_of(X, path, capsys, 0.05)) < 30  # That is two searches to their ends.
    assert error_of(decompress(path), X) <= 0.05

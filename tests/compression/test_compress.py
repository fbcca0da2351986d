"""compress and decompress: the promise, the size, and what comes back."""

import json
import math
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import scipy.sparse
import scipy.spatial
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from peak_memory import peak_bytes
from sklearn import config_context
from sklearn.base import clone
from sklearn.datasets import load_digits
from support import Spy

import sktucker
from sktucker import compress, decompress
from sktucker._compression.compressed import DTYPES
from sktucker.datasets import make_tucker

X = make_tucker((50, 30, 24), 20, decay=1, noise=0.05, random_state=0)
X = X / X.std()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "small.npz"


def rmse(X, back):
    difference = np.ma.masked_invalid(np.ma.asarray(X, np.longdouble) - back).compressed()
    unit = abs(difference).max(initial=0) or 1
    return float(unit * np.sqrt(np.mean((difference / unit) ** 2))) if difference.size else 0.0


def spread(X):
    values = np.ma.masked_invalid(np.ma.asarray(X, np.longdouble)).compressed()
    return rmse(values, values.mean())


def in_range(values, X):
    return values.clip(np.nanmin(X), np.nanmax(X))


def assert_promise(X, path, error, given=None):
    model = compress(X if given is None else given, path, error=error)
    back = decompress(path)
    assert back.shape == X.shape and back.dtype == X.dtype
    assert rmse(X, back) <= error * spread(X)
    has_bytes_to_save = np.load(path)["values"].size > 100
    assert rmse(X, back) >= 0.9 * error * spread(X) * has_bytes_to_save
    assert model.relative_error_ == pytest.approx(
        rmse(X, back) / (spread(X) or 1), rel=1e-3, abs=1e-14
    )
    return back


@pytest.mark.matrix
@pytest.mark.parametrize("error", [0.9, 0.1, 0.002, 1e-9])
@pytest.mark.parametrize("kind", ["decay", "exact", "noise", "offset", "matrix", "vector", "5-D"])
def test_the_error_is_just_below_the_request(path, kind, error):
    rng = np.random.default_rng(0)
    data = {
        "decay": X,
        "exact": make_tucker((50, 30, 24), 3, random_state=0),
        "noise": rng.standard_normal((20, 20, 20)),
        "offset": X + 288,
        "matrix": X.reshape(50, -1),
        "vector": np.cumsum(rng.standard_normal(5000)),
        "5-D": X.reshape(50, 5, 6, 4, 6),
    }[kind]
    assert_promise(data, path, error)


@pytest.mark.matrix
@pytest.mark.parametrize("dtype", ["u1", "i2", "i8", "f2", "f4", ">f4"])
@pytest.mark.parametrize("wanted", [0.2, 0.6, 5])
def test_the_error_is_that_of_the_dtype(path, dtype, wanted):
    data = (128 + 60 * X).clip(0, 255).astype(dtype)
    compress(data, path, rmse=wanted)
    back = decompress(path)
    assert back.dtype == np.dtype(dtype).newbyteorder("=")
    assert 0.9 * wanted <= rmse(data, back) <= wanted


def test_booleans_and_the_ends_of_a_range(path):
    assert_promise(X > 0, path, 0.3)
    ends = np.where(X > 0, np.iinfo("i8").max, np.iinfo("i8").min)
    assert_promise(ends, path, 0.1)


@pytest.mark.matrix
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("error", [0, 0.3])
def test_every_dtype_comes_back(path, dtype, error):
    compress(data := (20 * X).clip(0, 100).astype(dtype), path, error=error)
    assert decompress(path).dtype == decompress(path, 3).dtype == data.dtype
    assert rmse(data, decompress(path)) <= error * spread(data)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "u1"])
@pytest.mark.parametrize("error", [0, 1e-20, 1e-12])
def test_an_error_below_the_precision(path, dtype, error):
    data = (100 + 20 * X).astype(dtype) + np.array(2**60 * (dtype == "i8"), dtype)
    compress(data, path, error=error)
    assert rmse(data, back := decompress(path)) <= error * spread(data)
    assert error > 1e-16 or np.array_equal(back, data)
    assert path.stat().st_size < data.nbytes + 4096
    assert_allclose(sktucker.load(path).reconstruct(), data, rtol=1e-6, atol=0.5)


@settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    shape=st.lists(st.sampled_from([1, 2, 5, 17]), max_size=4).map(tuple),
    scale=st.sampled_from([0, 1, 1e-300, 1e300]),
    level=st.sampled_from([0, 0.1, 1e6]),
    error=st.sampled_from([3, 0.3, 0.01, 1e-7, 1e-17]),
    hole_fraction=st.sampled_from([0, 0, 0.3, 1]),
    seed=st.integers(0, 9),
)
def test_round_trips(path, shape, scale, level, error, hole_fraction, seed):
    rng = np.random.default_rng(seed)
    data = level * (scale or 1) + scale * np.asarray(rng.standard_normal(shape))
    data = np.where(rng.random(shape) < hole_fraction, np.nan, data)
    compress(data, path, error=error)
    back = decompress(path)
    assert np.shape(back) == shape
    assert_array_equal(np.isnan(back), np.isnan(data))
    assert np.isnan(data).all() or rmse(data, back) <= error * spread(data)


@pytest.mark.matrix("masked integers", "no mask", "nan", "masked", "netCDF")
@pytest.mark.parametrize("kind", ["nan", "masked", "masked integers", "no mask", "dask", "netCDF"])
def test_holes_come_back(path, kind):
    is_hole = np.random.default_rng(0).random(X.shape) < 0.1
    is_hole[:, :9, :7] = is_hole[3] = True
    is_hole &= kind != "no mask"
    data = (100 * X).astype("i2") if kind == "masked integers" else X + 288
    data = np.where(is_hole, np.nan, data) if kind == "nan" else np.ma.array(data, mask=is_hole)
    given = da.from_array(data, 20, asarray=False) if kind == "dask" else data
    if kind == "netCDF":
        file = pytest.importorskip("netCDF4").Dataset(path.with_suffix(".nc"), "w")
        given = file.createVariable("X", "f8", [file.createDimension(f"n{n}", n) for n in X.shape])
        given[:] = data
    back = assert_promise(data, path, 0.02, given=given)
    assert isinstance(back, np.ma.MaskedArray) == (kind != "nan")
    found = np.isnan if kind == "nan" else np.ma.getmaskarray
    assert_array_equal(found(back), is_hole)
    assert_array_equal(
        found(decompress(path, np.s_[40:2:-3, [1, 20], 5])), is_hole[40:2:-3, [1, 20], 5]
    )


def test_holes_cost_little_more_than_their_mask(path):
    compress(X, path, rmse=0.1)
    whole, holed = path.stat().st_size, X.copy()
    holed[:, 5:15, 8:14] = np.nan
    compress(holed, path, rmse=0.1)
    assert path.stat().st_size < 1.2 * whole


INDEXES = [
    3,
    -1,
    np.s_[5:9],
    np.s_[..., 2],
    np.s_[1, 2, 3],
    np.s_[[4, 1], ::2],
    np.s_[:, 3, [0, 5]],
]


@pytest.mark.parametrize(
    "index", [*INDEXES, np.s_[[0, 1], [2, 3]], np.s_[None, 2], X > 1], ids=range(10)
)
@pytest.mark.parametrize("error", [0.05, 0])
def test_a_part_is_that_part_of_the_whole(path, index, error):
    compress(X, path, error=error)
    assert_allclose(decompress(path, index), decompress(path)[index], atol=1e-12)


def test_parts_of_a_vector(path):
    compress(np.arange(100.0), path)
    for index in (7, np.s_[3:9], [1, 5], np.s_[..., 4], np.s_[None, [1, 2, 3]]):
        assert_allclose(decompress(path, index), decompress(path)[index])
        assert decompress(path, index).shape == decompress(path)[index].shape
    with pytest.raises(IndexError):
        decompress(path, 100)


def test_labels_come_back(path):
    coords = {
        "time": pd.date_range("2001", periods=50),
        "y": ("y", np.arange(30.0), {"units": "m"}),
    }
    coords |= {"area": (("y", "x"), X[0]), "height": 2.0}
    data = xr.DataArray(X.astype("f4"), coords, ("time", "y", "x"), "core", {"units": "K", "n": 3})
    model = compress(data, path)
    for index in (..., *INDEXES):
        part = decompress(path, index)
        xr.testing.assert_identical(part, data[index].copy(data=part.values))
        assert_allclose(part, data.values[index], atol=0.1)
    assert type(decompress(path, np.s_[2, :, [0, 5]])) is np.ndarray
    assert model.to_xarray()["time_factor"].dims == ("time", "time_component")
    assert_allclose(model.transform(data.transpose("time", "x", "y")), model.transform(data))


@pytest.mark.parametrize("kind", ["file", "memmap", "dask", "sparse", "torch", "list", "fortran"])
def test_whatever_fit_takes(path, kind):
    data = (X * (abs(X) > 1)).reshape(50, -1) if kind == "sparse" else X
    np.save(path.with_suffix(".npy"), X)
    given = {
        "file": lambda: Spy(X),
        "memmap": lambda: np.load(path.with_suffix(".npy"), mmap_mode="r"),
        "dask": lambda: da.from_array(X, (13, 15, 24)),
        "sparse": lambda: scipy.sparse.csr_array(data),
        "torch": lambda: pytest.importorskip("torch").tensor(X, requires_grad=True),
        "list": X.tolist,
        "fortran": lambda: np.asfortranarray(X),
    }[kind]()
    with config_context(working_memory=0.1):
        assert_promise(data, path, 0.05, given=given)


@pytest.mark.matrix
@pytest.mark.parametrize("dtype", ["bool", "i2", "f4"])
@pytest.mark.parametrize("error", [0, 0.3])
@pytest.mark.parametrize("kind", ["pandas", "polars", "sparse", "sparse vector"])
def test_tables_and_sparse_arrays_keep_their_dtype(path, kind, error, dtype):
    data = (50 * X * (X > 1)).reshape(50, -1).astype(dtype)
    data = data.ravel() if kind == "sparse vector" else data
    given = {
        "pandas": lambda: pd.DataFrame(data),
        "polars": lambda: pytest.importorskip("polars").DataFrame(data),
        "sparse": lambda: scipy.sparse.csr_array(data),
        "sparse vector": lambda: pytest.importorskip("sparse").COO.from_numpy(data),
    }[kind]()
    compress(given, path, error=error)
    back = decompress(path)
    assert back.dtype == data.dtype and rmse(data, back) <= error * spread(data)


def test_memory_of_a_file_and_of_a_part(path):
    big = make_tucker((1500, 70, 60), 8, noise=0.003, random_state=0)
    with config_context(working_memory=8):
        assert peak_bytes(lambda: compress(Spy(big), path, error=0.02)) < 8 * 2**20 < big.nbytes / 5
    assert peak_bytes(lambda: decompress(path, 7)) < 2**20
    assert 0.9 * 0.02 <= rmse(big, decompress(path)) / big.std() <= 0.02


@pytest.mark.exhaustive
def test_a_large_core_is_held_at_most_four_times(path):
    noise = np.random.default_rng(0).standard_normal((100, 150, 150))
    with config_context(working_memory=8):
        assert peak_bytes(lambda: compress(Spy(noise), path, error=0.1)) < 4 * noise.nbytes + 2**23
    assert peak_bytes(lambda: sktucker.load(path)) < 4 * noise.nbytes


@pytest.mark.exhaustive
@pytest.mark.parametrize("noise", [0.005, 0.009])
def test_noise_below_the_request_is_never_held(path, noise):
    big = make_tucker((1500, 70, 60), 8, noise=noise, random_state=0)
    with config_context(working_memory=8):
        assert peak_bytes(lambda: compress(Spy(big), path, error=0.01)) < 8 * 2**20 < big.nbytes / 5
    assert 0.9 * 0.01 <= rmse(big, decompress(path)) / big.std() <= 0.01


@pytest.mark.exhaustive
def test_a_few_strong_fibres_among_noise_keep_their_factors(path):
    assert_promise(make_tucker((200, 200, 200), 10, noise=0.0098, random_state=0), path, 0.01)
    assert max(rank or 200 for rank in stored(path)[0]["ranks"]["tuple"]) < 20


def test_noise_that_rounding_to_integers_doubles(path):
    data = np.random.default_rng(0).integers(100, 102, (40, 40, 40), "u1")
    data[:, ::2] += 50
    compress(data, path, rmse=0.66)
    assert 0.9 * 0.66 <= rmse(data, decompress(path)) <= 0.66


def test_a_long_axis_that_cannot_fit_is_refused(path, monkeypatch):
    monkeypatch.setattr("sktucker._passes.memory._most_memory", lambda: 10**7)
    monkeypatch.setattr("sktucker._thresholds.MODEST_SIZE", 100)
    noise = np.random.default_rng(0).standard_normal((700, 30, 30))
    with pytest.raises(MemoryError, match=r"core of shape \(700, 30, 30\).*Allow a larger"):
        compress(noise, path)
    with pytest.raises(MemoryError, match=r"all 700 components.*Allow a larger error"):
        sktucker.TuckerHOSVD(0.9999, sequential=True).fit(noise)


@pytest.mark.exhaustive
def test_a_large_sample_is_built_in_pieces(path):
    data = make_tucker((2, 150, 150, 150), 2, random_state=0).astype("f4")
    assert_promise(data, path, 0.01)
    assert peak_bytes(lambda: decompress(path, 1)) < 1.3 * data[1].nbytes


def test_a_core_that_cannot_fit_is_refused(path, monkeypatch):
    monkeypatch.setattr("sktucker._passes.memory._most_memory", lambda: 10**5)
    monkeypatch.setattr("sktucker._thresholds.MODEST_SIZE", 100)
    with pytest.raises(MemoryError, match="Allow a larger error"):
        compress(X, path, error=1e-6)
    assert not list(path.parent.iterdir())


def test_the_file_is_a_model(path, capsys):
    model = compress(X + 5, path, error=0.05, verbose=1)
    assert "of the allowed error" in capsys.readouterr().out
    loaded, back = sktucker.load(path), decompress(path)
    for each in (model, loaded):
        assert_allclose(in_range(each.reconstruct(), X + 5), back, atol=1e-10)
        assert each.reconstruction_error_ == pytest.approx(np.linalg.norm(X + 5 - back))
    assert_allclose(loaded.transform(X + 5), model.transform(X + 5), atol=1e-9)
    assert_allclose(
        pickle.loads(pickle.dumps(sktucker.load(path))).transform(X), loaded.transform(X)
    )
    assert clone(loaded).fit(X).rank_ == loaded.rank_
    assert_allclose(model.fit(X**2).transform(X), clone(model).fit(X**2).transform(X), atol=1e-9)
    assert np.load(path)["format_version"] == 3
    assert path.stat().st_size - np.load(path)["values"].size < 4096
    sktucker.save(loaded, path)
    assert np.load(path)["format_version"] == 1
    assert_allclose(in_range(sktucker.load(path).reconstruct(), X + 5), back, atol=1e-10)
    with pytest.raises(ValueError, match="holds a saved model"):
        decompress(path)


def test_real_data_is_far_smaller_than_a_saved_model(path, air):
    assert_promise(air, path, 0.02)
    assert air.nbytes / path.stat().st_size > 110


@pytest.mark.parametrize(
    "options, message",
    [
        ({"error": 0.1, "rmse": 1}, "not both"),
        ({"error": -1}, "error must be"),
        ({"rmse": np.nan}, "rmse must be"),
        ({"verbose": "yes"}, "verbose"),
    ],
)
def test_bad_options(path, options, message):
    with pytest.raises(ValueError, match=message):
        compress(X, path, **options)


def test_a_failure_keeps_the_earlier_file(path):
    compress(X, path)
    before = path.read_bytes()
    for bad, message in ((X * np.inf, "infinity"), (X * 1j, "Complex"), (X[:0], "empty")):
        with pytest.raises(ValueError, match=message):
            compress(bad, path)
    with pytest.raises(FileNotFoundError, match="create the folder"):
        compress(X, path / "inner.npz")
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_large_integers_that_are_equal_as_floats(path):
    compress(data := 2**60 + np.arange(100), path, error=0)
    assert_array_equal(decompress(path), data)


@pytest.mark.exhaustive
def test_a_mask_that_shows_only_in_later_chunks(path):
    data = np.ma.masked_greater((100 * X).astype("i2"), 150)
    chunks = da.from_array(data, 20, asarray=False, meta=np.empty((0, 0, 0), "i2"))
    compress(chunks.map_blocks(lambda block: block, meta=np.empty((0, 0, 0), "i2")), path)
    assert_array_equal(decompress(path).mask, data.mask)


def stored(path):
    """Return a file's header and the size of its values."""
    with np.load(path) as file:
        return json.loads(file["sktucker"].item()), file["values"].size


def on_a_background(shape=(200, 40, 30)):
    """Noisy recordings at a tenth of the places, and exact zeros elsewhere."""
    rng = np.random.default_rng(0)
    return (rng.random(shape[1:]) < 0.1) * (20 + rng.standard_normal(shape))


def gaussian_bytes(count, spread, rmse):
    """Shannon's least size for so many independent normal values."""
    return count * math.log2(spread / rmse) / 8


def test_an_empty_background_costs_little(path):
    data = on_a_background()
    assert_promise(data, path, 0.002)
    header, size = stored(path)
    assert header["ranks"]["tuple"][1:] == [None, None]
    # Factors would spread the noise over all the entries, with a third of its size in each.
    assert size < 0.4 * gaussian_bytes(data.size, 1 / 3, 0.002 * data.std())


def test_noise_pays_for_no_factors(path):
    data = np.random.default_rng(0).standard_normal((150, 150))
    assert_promise(data, path, 0.01)
    assert stored(path)[1] < 1.15 * gaussian_bytes(data.size, 1, 0.01)


def test_a_smooth_field_is_near_the_entropy_of_its_cosines(path):
    noise = np.random.default_rng(0).standard_normal((200, 200))
    data = scipy.ndimage.gaussian_filter(noise, 1.5)
    assert_promise(data, path, 0.01)
    # The filter's gains are the spreads of the cosines' weights.
    gains = np.exp(-((1.5 * np.pi * np.arange(200) / 200) ** 2) / 2)
    spreads = np.outer(gains, gains) / (0.01 * data.std())
    assert stored(path)[1] < 1.2 * np.log2(spreads.clip(1)).sum() / 8


@pytest.mark.parametrize("shape", [(5000,), (20, 20, 20)])
@pytest.mark.parametrize("error", [0.5, 0.7])
def test_many_equal_entries_still_use_up_the_error(path, shape, error):
    assert_promise(np.random.default_rng(0).poisson(0.5, shape).astype(float), path, error)


def labelled_regions():
    centres = np.random.default_rng(0).random((200, 2)) * 600
    return scipy.spatial.KDTree(centres).query(np.indices((600, 600)).T)[1].astype("u1")


@pytest.mark.matrix("u1-0.01", "f8-0.0001", "regions-0.1")
@pytest.mark.parametrize(
    "kind, error", [("u1", 0.01), ("f8", 0.01), ("f8", 1e-4), ("regions", 0.1), ("regions", 0.01)]
)
def test_few_levels_take_no_more_than_their_exact_file(path, kind, error):
    data = labelled_regions() if kind == "regions" else load_digits().images.astype(kind)
    compress(data, path, error=0)
    exact = stored(path)[1]
    compress(data, path, error=error)
    assert stored(path)[1] <= exact and rmse(data, decompress(path)) <= error * data.std()


def noisy_integers():
    data = make_tucker((60, 50, 40), 5, noise=0.1, random_state=0)
    return np.rint(data * 100 / data.std()).astype("i2")


@pytest.mark.parametrize("wanted", [1e-6, 0.1, 0.3, 0.6, 2])
def test_integers_take_few_tries(path, capsys, wanted):
    compress(data := noisy_integers(), path, rmse=wanted, verbose=1)
    assert capsys.readouterr().out.count("of the allowed error") <= 4
    assert 0.9 * wanted * (wanted > 0.01) <= rmse(data, decompress(path)) <= wanted


@pytest.mark.matrix("factors")
@pytest.mark.parametrize("kind", ["factors", "background", "noise"])
def test_slabs_with_parts_holes_and_labels(path, monkeypatch, kind):
    noise = np.random.default_rng(0).standard_normal(X.shape)
    data = {"factors": X, "background": on_a_background(X.shape), "noise": noise}[kind].copy()
    data[5:9, 3:6] = np.nan
    compress(data, path, error=0.005)
    in_one = decompress(path)
    monkeypatch.setattr("sktucker._compression.quantized._SLAB_SIZE", 5000)
    monkeypatch.setattr("sktucker._thresholds.PIECE_SIZE", 2000)
    labelled = xr.DataArray(data, {"t": np.arange(50) / 2}, ("t", "y", "x"))
    model = compress(labelled, path, error=0.005)
    assert stored(path)[0]["n_slabs"] > 2
    whole = decompress(path)
    assert 0.9 * 0.005 <= rmse(data, whole.values) / spread(data) <= 0.005
    assert_array_equal(np.isnan(whole), np.isnan(in_one))
    for index in INDEXES:
        xr.testing.assert_allclose(decompress(path, index), whole[index], atol=1e-10)
    for each in (model, sktucker.load(path)):
        assert_allclose(
            np.where(np.isnan(data), np.nan, in_range(each.reconstruct(), data)), whole, atol=1e-10
        )
        assert all(np.allclose(f.T @ f, np.eye(f.shape[1])) for f in each.factors_)


def test_small_integers_are_never_held_whole_as_floats(path):
    data = make_tucker((1000, 70, 60), 8, noise=0.01, random_state=0)
    data = (128 + 20 * data / data.std()).clip(0, 255).astype("u1")
    compress(data, path, error=0.1)
    assert peak_bytes(lambda: decompress(path)) < 3 * data.nbytes


def test_requests_that_allow_no_wrong_integer_cost_the_same(path):
    data, sizes = noisy_integers(), []
    for wanted in (1e-9, 1e-6, 1e-3):
        compress(data, path, rmse=wanted)
        assert_array_equal(decompress(path), data)
        sizes.append(stored(path)[1])
    assert max(sizes) < 1.01 * min(sizes)


def test_room_for_a_whole_number_of_wrong_integers_ends_the_search(path, capsys):
    # This allows exactly 12 wrong entries, and the margin for rounding takes away the last one.
    compress(data := noisy_integers(), path, rmse=0.01, verbose=1)
    assert capsys.readouterr().out.count("of the allowed error") < 10
    assert np.count_nonzero(decompress(path) != data) == 11


@pytest.mark.exhaustive
def test_a_search_that_cannot_fit_is_refused_before_it_takes_the_memory(path, monkeypatch):
    rng, limit = np.random.default_rng(0), 2 * 10**7
    data = rng.standard_normal((2000, 150)) @ rng.standard_normal((150, 2000))
    monkeypatch.setattr("sktucker._passes.memory._most_memory", lambda: limit)
    monkeypatch.setattr("sktucker._thresholds.MODEST_SIZE", 100)

    def refused():
        with pytest.raises(MemoryError, match=r"components of an axis.*larger error"):
            compress(Spy(data), path)

    with config_context(working_memory=8):
        assert peak_bytes(refused) < limit

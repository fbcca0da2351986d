"""Labels reach `to_xarray` whole, also through files and pickles of any release."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from labelled import INDEXES, LAT, NAMES, X, field, rich, stacked
from numpy.testing import assert_allclose, assert_array_equal

import sktucker
from sktucker import IncrementalTucker, TuckerHOOI, TuckerHOSVD

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


def datasets(data, path):
    model = TuckerHOOI(3, center=True).fit(data)
    sktucker.save(model, path)
    pickled = pickle.dumps(model)
    assert b"sktucker._" not in pickled
    loaded = sktucker.load(path)
    return [m.to_xarray() for m in (model, loaded, loaded.truncate(2), pickle.loads(pickled))]


def assert_same_coords(parts, data):
    xr.testing.assert_identical(parts.coords.to_dataset(), data.coords.to_dataset())


@pytest.mark.parametrize("kind", sorted(INDEXES.keys() - {"decimals"}))
def test_an_index_comes_back_as_it_was(kind, path):
    data = field(x=INDEXES[kind])
    for parts in datasets(data, path):
        pd.testing.assert_index_equal(parts.indexes["x"], data.indexes["x"], exact=True)
        assert parts.x.dtype == data.x.dtype
        assert_allclose(xr.dot(data, parts["x_factor"]), X @ parts["x_factor"].values)


def test_other_coordinates_attributes_and_units_come_back(path):
    for parts in datasets(rich(), path):
        assert_same_coords(parts, rich())
        assert parts["core"].attrs == parts["mean"].attrs == {"units": "K"}
        assert parts["x_factor"].attrs == {} and type(parts.lat.attrs["step"]) is np.float32
        assert list(parts.time.dt.day) == [30] * 12 and parts.time.dt.calendar == "360_day"


def test_a_dataset_can_be_written_as_netcdf(path):
    parts = datasets(rich(), path)[1]
    parts.to_netcdf(path.with_suffix(".nc"))
    xr.testing.assert_identical(xr.load_dataset(path.with_suffix(".nc")), parts)


def test_stacked_axes_unstack(path):
    by_time = rich().stack(p=("x", "time")).transpose("p", "y").drop_vars(["lat", "lon"])
    for data in (stacked(), stacked()[:, 3:], by_time):
        for parts in datasets(data, path):
            assert_same_coords(parts, data)
            assert_same_coords(parts.unstack("p"), data.unstack("p"))
    xr.testing.assert_allclose(
        datasets(stacked(), path)[1]["mean"].unstack(), stacked().unstack().mean("time")
    )


def test_coordinates_along_the_samples(path):
    cube = field(lat=(("time", "y"), X[..., 0]), error=(("time", "y", "x"), X))
    assert_same_coords(datasets(cube, path)[1], cube.drop_vars("error"))
    parts = datasets(list(rich()), path)[1]
    assert_array_equal(parts["axis_0_factor"].time, rich().time.values)
    assert parts.height.shape == () and parts["core"].units == "K"
    stream = IncrementalTucker(2).partial_fit(rich().assign_coords(run=1))
    stream.partial_fit(rich().assign_coords(run=2))
    assert_same_coords(stream.to_xarray(), rich().drop_vars("time"))


def test_what_a_file_cannot_hold_does_not_stop_it(path):
    data = field(x=("x", INDEXES["decimals"], {"units": "m", "convert": lambda x: x}))
    parts = datasets(data, path)[1]
    assert parts.x.attrs == {"units": "m"} and parts.x[1] == "0.25"


@pytest.mark.matrix
@pytest.mark.parametrize(
    "name, ours",
    [("core", "core_"), ("mean", "mean_"), ("x_factor", "x_factor_"), ("x_component", "core")],
)
@pytest.mark.parametrize("has_index", [True, False])
def test_a_dimension_keeps_its_name(name, ours, has_index, path):
    data = (field(y=NAMES) if has_index else field()).rename(y=name)
    parts, plain = datasets(data, path)[1], datasets(field(), path)[1]
    assert len(parts.data_vars) == 5 and parts[f"{name}_factor"].dims[0] == name
    assert_array_equal(parts[name], data[name])
    assert_array_equal(parts[ours], plain[ours.rstrip("_")])
    assert len(set(parts["core_" if name == "core" else "core"].dims) - set(data.dims)) == 3


@pytest.mark.parametrize("name", ["core", "mean", "x_factor", "x_component"])
def test_another_coordinate_gives_way(name, path):
    parts = datasets(field(**{name: (("y", "x"), LAT)}), path)[1]
    xr.testing.assert_identical(parts.drop_vars(f"{name}_"), datasets(field(), path)[1])
    assert_array_equal(parts.coords[f"{name}_"], LAT)


def test_the_labels_of_release_0_2_still_match():
    """Never regenerate these fixtures: they stand for what users have stored."""
    folder = FIXTURES / "labels-of-0.2"
    models = [(file.stem, sktucker.load(file)) for file in folder.glob("*.npz")]
    models += joblib.load(folder / "estimators.joblib").items()
    assert len(models) == 9
    for kind, model in models:
        data = stacked() if kind == "stacked" else field(x=INDEXES[kind])
        for given in (data, data[..., ::-1]):
            assert_allclose(model.transform(given), model.transform(data.values), atol=1e-12)
        assert data.dims[-1] in model.truncate(1).to_xarray().indexes


@pytest.mark.parametrize("make", [rich, stacked])
def test_stored_coordinates_open(make):
    """Never regenerate these fixtures either."""
    stem, data = FIXTURES / "coordinates" / make.__name__, make()
    for model in (
        sktucker.load(stem.with_suffix(".npz")),
        joblib.load(stem.with_suffix(".joblib")),
    ):
        assert_same_coords(model.to_xarray(), data)
        assert_allclose(model.transform(data[..., ::-1]), model.transform(data.values), atol=1e-12)


def rewrite(path, edit):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays["sktucker"].item())
    edit(header, arrays)
    np.savez(path, **arrays | {"sktucker": np.array(json.dumps(header).encode())})


@pytest.mark.parametrize("kind", INDEXES)
def test_a_file_still_holds_the_key_that_release_0_2_reads(kind, path):
    data = field(x=INDEXES[kind])
    sktucker.save(TuckerHOSVD(2).fit(data), path)
    rewrite(path, lambda header, _: header.pop("coordinates"))
    model = sktucker.load(path)
    assert_allclose(model.transform(data[..., ::-1]), model.transform(X), atol=1e-12)


@pytest.mark.exhaustive
def test_loading_and_saving_need_no_extra(path):
    data = rich().assign_coords(x=INDEXES["periods"]).stack(p=("y", "x"))
    sktucker.save(TuckerHOSVD(2).fit(data), path)
    script = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("xarray", "pandas", "cftime"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
import pickle, numpy, sktucker
model = pickle.loads(pickle.dumps(sktucker.load(sys.argv[1]).truncate(1)))
assert model.transform(numpy.ones((3, 36))).shape == (3, 1)
sktucker.save(model, sys.argv[1])
"""
    subprocess.run([sys.executable, "-c", script, path], check=True)
    assert_same_coords(sktucker.load(path).to_xarray(), data)


def values_of(header):
    return header["coordinates"]["dict"]["coords"][0]["dict"]["values"]["dict"]


def setting(**changes):
    return lambda header, _: values_of(header).update(changes)


def changing(change):
    def edit(header, arrays):
        name = values_of(header)["array"]["array"]
        arrays[name] = change(arrays[name])

    return edit


@pytest.mark.parametrize(
    "kind, edit",
    [
        ("float", changing(lambda array: array[1:])),
        ("float", setting(kind="pickle")),
        ("float", setting(array=3)),
        ("float", lambda header, _: header["coordinates"]["dict"]["dims"].pop()),
        ("float", lambda header, _: header.update(coordinates=[1])),
        ("categorical", changing(lambda array: array + 50)),
        ("360_day", changing(lambda array: array + 50)),
        ("360_day", changing(lambda array: array[:, :3])),
        ("360_day", setting(calendar="lunar")),
        ("periods", setting(freq="often")),
        ("intervals", setting(closed="ajar")),
        ("zoned", setting(zone="dateutil/Europe/Paris")),
        ("mixed", setting(items=[1, 2])),
    ],
)
def test_damaged_labels_are_refused(kind, edit, path):
    sktucker.save(TuckerHOSVD(2).fit(field(x=INDEXES[kind])), path)
    rewrite(path, edit)
    with pytest.raises(ValueError, match="damaged or inconsistent"):
        sktucker.load(path)

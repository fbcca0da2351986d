"""Masks, labels and column types mean what they mean in their own libraries."""

import datetime
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from support import MAIN, assert_same_model, each, noisy

import sktucker
from sktucker import IncrementalTucker, RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD, plot
from sktucker.metrics import holdout_scorer, reconstruction_error, reconstruction_scorer

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:TuckerCV chose")

X = noisy((30, 10, 10)) + 1
HOLED = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
COORDS = {
    "time": pd.date_range("2020", periods=30),
    "lat": np.linspace(-4.3, 50.1, 10),
    "lon": list("abcdefghij"),
}
FIELD = xr.DataArray(X, COORDS, list(COORDS))


class Subclass(xr.DataArray):
    __slots__ = ()


SHUFFLED = [3, 0, 9, 1, 2, 8, 7, 4, 6, 5]
REARRANGED = {
    "transposed": lambda field: field.transpose("time", "lon", "lat"),
    "samples last": lambda field: field.transpose("lat", "lon", "time"),
    "flipped": lambda field: field.isel(lat=slice(None, None, -1)),
    "shuffled": lambda field: field.isel(lat=SHUFFLED, lon=SHUFFLED[::-1]).T,
    "float32 grid": lambda field: field.assign_coords(lat=field.lat.astype("f4")),
    "other samples": lambda field: field.rename(time="member").drop_vars("member"),
    "subclass": lambda field: Subclass(field.transpose("time", "lon", "lat")),
    "lazy": lambda field: field.chunk(time=10).isel(lon=SHUFFLED).T,
}


@pytest.fixture
def netcdf(tmp_path):
    with netCDF4.Dataset(tmp_path / "data.nc", "w") as file:
        for name, length in zip(COORDS, X.shape, strict=True):
            file.createDimension(name, length)
        file.createVariable("all", "f8", list(COORDS), fill_value=-9999)[:] = np.ma.masked_invalid(
            HOLED
        )
        for at, sample in enumerate(np.ma.masked_invalid(HOLED)):
            file.createVariable(f"s{at}", "f8", ("lat", "lon"), fill_value=-9999)[:] = sample
        yield file


def test_netcdf_variables_keep_their_masks(netcdf):
    expected = TuckerHOOI(4, missing="impute").fit(HOLED)
    samples = [netcdf[f"s{at}"] for at in range(30)]
    for given in (samples, tuple(samples), netcdf["all"]):
        assert_same_model(TuckerHOOI(4, missing="impute").fit(given), expected)
        with pytest.raises(ValueError, match="masked entries"):
            TuckerHOOI(4).fit(given)
    nested = TuckerHOOI(2, missing="impute").fit([samples[:15], samples[15:]])
    assert_same_model(nested, TuckerHOOI(2, missing="impute").fit(HOLED.reshape(2, 15, 10, 10)))


def test_a_scratch_copy_keeps_the_mask(netcdf):
    with config_context(working_memory=0.01), pytest.raises(ValueError, match="masked entries"):
        TuckerHOSVD((4, None, None)).fit(netcdf["all"])


@pytest.mark.matrix
@each(MAIN)
@pytest.mark.parametrize("change", REARRANGED)
def test_the_same_labels_in_another_order_are_put_right(make, change):
    model, given = make(3, center=True).fit(FIELD), REARRANGED[change](FIELD)
    assert type(model.transform(FIELD)) is np.ndarray
    assert_allclose(model.transform(given), model.transform(X), atol=1e-12)
    assert_allclose(model.score_samples(given), model.score_samples(X))
    assert model.score(given) == pytest.approx(model.score(X))


@pytest.mark.matrix("shuffled", "other samples", "lazy")
@pytest.mark.parametrize("change", REARRANGED)
def test_everything_that_takes_new_data_aligns_it(change):
    rearrange, model = REARRANGED[change], TuckerHOOI(3, missing="impute").fit(FIELD)
    filled = FIELD.copy(data=model.impute(HOLED))
    assert_allclose(model.impute(rearrange(FIELD.copy(data=HOLED))), rearrange(filled).values)
    given = rearrange(FIELD)
    assert holdout_scorer()(model, given) == pytest.approx(holdout_scorer()(model, X))
    assert reconstruction_scorer(make_pipeline(model), given) == pytest.approx(model.score(X))
    shown = plot.plot_reconstruction(model, given, 2)[0]
    assert_array_equal(shown.images[0].get_array(), X[2])
    plt.close(shown.figure)
    stream = IncrementalTucker(3).partial_fit(FIELD).partial_fit(given)
    assert_same_model(stream, IncrementalTucker(3).fit(np.concatenate([X, X])))


def test_errors_and_lists_align_too():
    assert reconstruction_error(FIELD, REARRANGED["shuffled"](FIELD)) == 0
    samples = [sample.T if at % 2 else sample for at, sample in enumerate(FIELD)]
    model = TuckerHOOI(3, missing="impute").fit(samples)
    assert_same_model(model, TuckerHOOI(3).fit(X))
    turned = [sample.isel(lat=SHUFFLED).T for sample in FIELD]
    for given in (turned, REARRANGED["shuffled"](FIELD)):
        assert model.score(given) == pytest.approx(model.score(X))
    assert_array_equal(model.impute(turned), np.stack(turned))


@pytest.mark.parametrize(
    "given, message",
    [
        (FIELD.rename(lat="y"), r"dimensions \('time', 'y', 'lon'\)"),
        (FIELD.assign_coords(lat=FIELD.lat + 0.01), "other 'lat' coordinates"),
        (FIELD.assign_coords(lon=np.arange(10)), "other 'lon' coordinates"),
    ],
)
def test_other_labels_warn_and_go_by_position(given, message):
    model = TuckerHOSVD(3).fit(FIELD)
    with pytest.warns(UserWarning, match=f"{message}.*by position"):
        assert model.score(given) == model.score(X)
    assert model.fit(X).score(given) == model.score(X)


def test_stored_models_keep_their_labels(tmp_path):
    days = [datetime.date(2020, 1, day) for day in range(1, 11)]
    text = np.array(COORDS["lon"], "T" if hasattr(np.dtypes, "StringDType") else object)
    for field in (FIELD, FIELD.assign_coords(lon=days), FIELD.assign_coords(lon=text)):
        model, given = TuckerHOOI(3).fit(field), REARRANGED["shuffled"](field)
        sktucker.save(model, tmp_path / "model.npz")
        for stored in (sktucker.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
            assert stored.score(given) == pytest.approx(model.score(X))


def test_the_stored_labelled_fixture_opens():
    """Never regenerate it: it stands for what users have stored."""
    model = sktucker.load(Path(__file__).parents[1] / "fixtures" / "labelled.npz")
    assert model.score(REARRANGED["shuffled"](FIELD)) == pytest.approx(-model.relative_error_)


DAY = datetime.date(2020, 1, 1)


@pytest.mark.parametrize(
    "given",
    [
        pl.DataFrame({"day": [DAY] * 2, "x": [1.0, 2.0]}),
        pl.DataFrame({"at": [datetime.datetime(2020, 1, 1)] * 2, "x": [1.0, 2.0]}),
        pl.DataFrame({"for": [datetime.timedelta(1)] * 2, "x": [1.0, 2.0]}),
        pl.DataFrame({"hour": [datetime.time(1)] * 2, "x": [1.0, 2.0]}),
        [pl.DataFrame({"day": [DAY] * 2, "x": [1.0, 2.0]})] * 3,
        pd.DataFrame({"day": [DAY] * 2, "x": [1.0, 2.0]}),
        pd.DataFrame({"day": pd.Categorical(pd.date_range("2020", periods=2)), "x": [1.0, 2.0]}),
        np.array([[np.datetime64(DAY), 1.0]] * 2, object),
    ],
)
def test_dates_are_not_numbers(given):
    with pytest.raises(ValueError, match="dates or durations"):
        TuckerHOSVD(1).fit(given)


def test_absent_values_of_tables_are_holes():
    flat, model = HOLED.reshape(30, -1), TuckerHOOI(3, missing="impute", sample_shape=(10, 10))
    objects, expected = np.where(np.isnan(flat), pd.NA, flat), model.fit(flat).impute(flat)
    tables = pd.DataFrame(objects), pd.DataFrame(flat).astype("Float64")
    for given in (objects, objects.tolist(), *tables, pl.DataFrame(flat, nan_to_null=True)):
        assert_allclose(model.fit(given).impute(given), expected)
    with pytest.raises(ValueError, match="NaN in sample 0"):
        TuckerHOOI(3).fit(objects)


@pytest.mark.parametrize("kind", [TuckerHOOI, RandomizedTuckerHOOI])
def test_a_warm_start_may_come_from_other_samples(kind):
    earlier = TuckerHOOI(4).fit(X[:20]).factors_
    warm, cold = (
        kind(4, init=init, random_state=0).fit(X) for init in (earlier, [None, *earlier[1:]])
    )
    assert_same_model(warm, cold, atol=0)


def test_scorers_see_through_a_frozen_estimator():
    model = TuckerHOOI(3).fit(X)
    for frozen in (FrozenEstimator(model), make_pipeline(FrozenEstimator(model))):
        assert holdout_scorer()(frozen, X) == holdout_scorer()(model, X)
        assert reconstruction_scorer(frozen, X) == pytest.approx(model.score(X))


def test_reconstruct_takes_masks_over_several_axes():
    model, mask = TuckerHOSVD(4, center=True).fit(X), np.isnan(HOLED)
    whole = model.reconstruct()
    for index in (
        mask,
        mask[..., 0],
        np.s_[:, mask[0]],
        np.s_[..., mask[1]],
        np.s_[mask[..., 0], 2],
        mask & False,
    ):
        assert_allclose(model.reconstruct(index), whole[index])
    with pytest.raises(IndexError, match=r"mask of shape \(10, 10\) does not match"):
        model.reconstruct(mask[0])


def test_tables_with_the_same_columns_in_another_order_are_put_right():
    tables = [pd.DataFrame(sample, columns=COORDS["lon"]) for sample in X]
    mixed = [table.iloc[:, SHUFFLED] if at % 2 else table for at, table in enumerate(tables)]
    assert_same_model(TuckerHOSVD(3).fit(mixed), TuckerHOSVD(3).fit(X))
    assert reconstruction_error(tables[1], mixed[1]) == 0

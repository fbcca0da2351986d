"""New data is matched by its labels, and a warning says when they cannot decide."""

import pickle

import cftime
import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from labelled import INDEXES, LAT, LON, NAMES, SHUFFLED, X, field, rich, stacked
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same_model

import sktucker
from sktucker import IncrementalTucker, TuckerHOOI, TuckerHOSVD, plot
from sktucker.metrics import holdout_scorer, reconstruction_error

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FLIP = slice(None, None, -1)
COUNT = np.arange(6)
NAMED = field(name=("x", NAMES))
NUMBERED = NAMED.assign_coords(x=COUNT)
CURVED = field(lat=(("y", "x"), LAT), lon=(("y", "x"), LON))
OFFSETS = np.indices((6, 6)) - 2.5
POLAR = field(lat=(("y", "x"), 90 - np.hypot(*OFFSETS)), lon=(("y", "x"), np.arctan2(*OFFSETS)))
GRID = field(y=COUNT, x=COUNT)
FINE = 300 + 0.01 * COUNT
DAYS = np.arange("2020-01-01", "2020-01-07", dtype="M8[D]")


def mixed(data):
    return data.isel(x=SHUFFLED)


def relabelled(before, after):
    return field(x=before), mixed(field(x=after))


def as_float32(data):
    return data.assign_coords({name: at.astype("f4") for name, at in data.coords.items()})


SAME = {
    "names": (NAMED, mixed(NAMED)),
    "names and a count": (NUMBERED, mixed(NUMBERED)),
    "names and a new count": (NUMBERED, mixed(NUMBERED).assign_coords(x=COUNT)),
    "names and a count from one": (NUMBERED, mixed(NUMBERED).assign_coords(x=COUNT + 1)),
    "names made the index": (NUMBERED, mixed(NAMED).set_index(x="name")),
    "the index made names": (field(x=NAMES), mixed(NAMED)),
    "names and a changed measure": (
        NAMED.assign_coords(depth=("x", FINE)),
        mixed(NAMED.assign_coords(depth=("x", -FINE))),
    ),
    "an index and a changed flag": (
        field(x=NAMES, ok=("x", COUNT < 3)),
        mixed(field(x=NAMES, ok=("x", COUNT >= 3))),
    ),
    "unique only together": (
        both := field(a=("x", list("aabbcc")), b=("x", [0.5, 1.5] * 3)),
        mixed(both),
    ),
    "a repeated index with names": (both := NAMED.assign_coords(x=list("aabbcc")), mixed(both)),
    "repeats in the same order": (
        field(x=[5.1] * 3 + [7] * 3),
        as_float32(field(x=[5.1] * 3 + [7] * 3)),
    ),
    "unhashable": (both := field(tags=("x", pd.Series([[n] for n in NAMES]).values)), mixed(both)),
    "curved, flipped": (CURVED, CURVED.isel(y=FLIP)),
    "curved, shuffled": (CURVED, as_float32(mixed(CURVED).isel(y=SHUFFLED[::-1])).T),
    "curved, counted anew": (
        CURVED.assign_coords(GRID.coords),
        CURVED.isel(y=FLIP, x=FLIP).assign_coords(GRID.coords),
    ),
    "curved, computed anew": (CURVED, CURVED.assign_coords(lat=CURVED.lat / 3 * 3 + 1e-9)[:, FLIP]),
    "polar": (POLAR, POLAR.isel(y=FLIP, x=FLIP)),
    "a grid of names": (both := field(well=(("y", "x"), LAT.astype(str))), mixed(both)[:, FLIP]),
    "levels swapped": (GRID.stack(p=("y", "x")), GRID.stack(p=("x", "y"))),
    "levels swapped and rounded": (
        stacked(),
        as_float32(stacked().unstack().drop_vars("x")).assign_coords(x=NAMES).stack(p=("x", "y")),
    ),
    "levels reset": (GRID.stack(p=("y", "x")), GRID.stack(p=("x", "y")).reset_index("p")),
    "levels renamed": (stacked(), stacked().isel(p=FLIP).rename(y="row", x="column")),
    "counted levels": (CURVED.stack(p=("y", "x")), CURVED.isel(y=FLIP).stack(p=("x", "y"))),
    "descending": (
        field(x=INDEXES["float"]),
        field()[..., FLIP].assign_coords(x=np.linspace(0.7, -0.3, 6)),
    ),
    "far float32": relabelled(5e6 + 3.1 * COUNT, (5e6 + 3.1 * COUNT).astype("f4")),
    "float32 arithmetic": relabelled(FINE, np.nextafter(FINE.astype("f4"), np.float32(0))),
    "integers as floats": relabelled(COUNT * 10, COUNT * 10.0),
    "datetime units": relabelled(DAYS.astype("M8[s]"), DAYS.astype("M8[ns]")),
    "time zones": relabelled(INDEXES["zoned"], INDEXES["zoned"].tz_convert("Asia/Tokyo")),
    "categories as text": relabelled(INDEXES["categorical"], NAMES),
    "other categories": relabelled(INDEXES["categorical"], pd.CategoricalIndex(NAMES)),
    "bins computed anew": relabelled(
        INDEXES["intervals"], pd.IntervalIndex.from_breaks(np.linspace(0.9, 0, 7)[::-1], "left")
    ),
    "other scalars": (NAMED.assign_coords(run=1), mixed(NAMED).assign_coords(run=2)),
}


def stored(model, folder):
    sktucker.save(model, folder / "model.npz")
    return model, sktucker.load(folder / "model.npz"), pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("case", SAME)
def test_the_same_entries_are_found(case, tmp_path):
    seen, given = SAME[case]
    for model in stored(TuckerHOSVD(3).fit(seen), tmp_path):
        assert_allclose(model.transform(given), model.transform(seen.values), atol=1e-12)


@pytest.mark.matrix
@pytest.mark.parametrize("kind", INDEXES)
@pytest.mark.parametrize("is_index", [True, False])
def test_every_kind_of_label_is_matched(kind, is_index, tmp_path):
    seen = field(x=INDEXES[kind])
    seen = seen if is_index else field(label=seen.x.variable.to_base_variable())
    for model in stored(TuckerHOSVD(3).fit(seen), tmp_path):
        for given in (seen, mixed(seen)):
            assert_allclose(model.transform(given), model.transform(X), atol=1e-12)


@pytest.mark.matrix("levels swapped", "curved, flipped")
@pytest.mark.parametrize("case", ["names", "curved, flipped", "levels swapped", "descending"])
def test_every_path_aligns(case):
    seen, given = SAME[case]
    model = TuckerHOOI(2, missing="impute").fit(seen)
    assert model.score(given) == pytest.approx(model.score(seen.values))
    assert model.score(list(given)) == pytest.approx(model.score(seen.values))
    assert holdout_scorer()(model, given) == pytest.approx(holdout_scorer()(model, seen.values))
    assert reconstruction_error(seen, given) == reconstruction_error(seen[0], given[0]) == 0
    assert_array_equal(model.impute(given), given.values)
    stream = IncrementalTucker(2).partial_fit(seen).partial_fit(given)
    assert_same_model(stream, IncrementalTucker(2).fit(np.concatenate([seen, seen])))
    assert_same_model(TuckerHOOI(2).fit([*seen[:5], *given[5:]]), TuckerHOOI(2).fit(seen))
    shown = plot.plot_reconstruction(model, given, 2)[0]
    drawn = shown.images[0].get_array() if shown.images else shown.lines[0].get_ydata()
    assert_array_equal(drawn, seen[2])
    plt.close(shown.figure)


FAR = INDEXES["float32"]
OTHER = {
    "one cell in float32": (field(x=FAR), field(x=FAR + 1), "other 'x'"),
    "one cell of float64": (field(x=FAR.astype("f8") + 0.1), field(x=FAR + 1), "other 'x'"),
    "one place": (field(a=("x", FAR[[0] * 6])), field(a=("x", FAR[[1] * 6])), "other 'a'"),
    "a small shift": (field(x=1e9 + COUNT), field(x=1e9 + COUNT + 0.01), "other 'x'"),
    "the fine end": (
        field(x=INDEXES["logarithmic"]),
        field(x=INDEXES["logarithmic"] + 1e-7),
        "other 'x'",
    ),
    "a curved grid": (CURVED, CURVED.assign_coords(lon=CURVED.lon + 0.9), "other 'lon'"),
    "other stations": (
        NUMBERED,
        NUMBERED.assign_coords(name=("x", list("abcdef"))),
        "other 'name'",
    ),
    "unrelated labels": (NAMED, field(code=("x", list("abcdef"))), r"by \['code'\]"),
    "a conflict": (
        NAMED.assign_coords(x=FINE),
        field(x=FINE, name=("x", NAMES[::-1])),
        "'name' and 'x' coordinates that disagree",
    ),
    "repeats": (field(a=("x", list("aabbcc"))), field(a=("x", list("abcabc"))), "some repeat"),
    "calendars": (
        field(x=INDEXES["noleap"]),
        field(x=[cftime.Datetime360Day(year, 1, 1) for year in range(6)]),
        "other 'x'",
    ),
    "periods": (field(x=INDEXES["periods"]), field(x=INDEXES["periods"].asfreq("D")), "other 'x'"),
    "closed ends": (
        field(x=INDEXES["intervals"]),
        field(x=INDEXES["intervals"].set_closed("right")),
        "other 'x'",
    ),
}


@pytest.mark.parametrize("case", OTHER)
def test_other_entries_warn_and_go_by_position(case, tmp_path):
    seen, given, message = OTHER[case]
    for model in stored(TuckerHOSVD(3).fit(seen), tmp_path):
        with pytest.warns(UserWarning, match=f"{message}.*by position"):
            assert_array_equal(model.transform(given), model.transform(X))


@pytest.mark.parametrize(
    "seen, given, message",
    [
        (field(x=list("aabbcd")), field(x=list("aabbcd"))[..., [5, 2, 0, 3, 1, 4]], "some repeat"),
        (NAMED.assign_coords(x=FINE), mixed(NAMED).assign_coords(x=-FINE), "in order by 'name'"),
        (NUMBERED, mixed(NAMED).assign_coords(x=COUNT[::-1]), "disagree.*in order by 'name'"),
    ],
)
def test_doubtful_labels_warn_and_give_the_likeliest_order(seen, given, message):
    model = TuckerHOSVD(3).fit(seen)
    with pytest.warns(UserWarning, match=message):
        assert_allclose(model.transform(given), model.transform(X), atol=1e-12)


def test_stacked_rows_and_whole_samples_match_each_other():
    whole = CURVED.assign_coords(x=NAMES)
    forms = whole, whole.stack(p=("y", "x")), mixed(whole).T, whole[:, FLIP].stack(p=("x", "y")).T
    for seen in forms[:2]:
        model = TuckerHOOI(3, sample_shape=(6, 6), missing="impute").fit(seen)
        for given in forms:
            assert_allclose(model.transform(given), model.transform(X), atol=1e-12)
            assert_array_equal(model.impute(given), given.values)
    with pytest.warns(UserWarning, match="no whole grid"):
        model.fit(whole).transform(forms[1].roll(p=1, roll_coords=True))


def test_names_that_are_no_strings(tmp_path):
    try:
        seen = xr.DataArray(X, {"depth": ((0,), FINE), "name": ((1j,), NAMES)}, (2, 0, 1j))
    except TypeError:
        pytest.skip("this xarray takes only strings")
    for model in stored(TuckerHOSVD(3).fit(seen), tmp_path):
        assert_allclose(model.transform(seen[:, FLIP, SHUFFLED].T), model.transform(X), atol=1e-12)
        parts = model.to_xarray()
        assert parts["0_factor"].dims[0] == "0" and list(parts["1j_factor"]["name"]) == NAMES


def test_lists_of_any_depth_and_mix():
    model = TuckerHOSVD(3).fit(NAMED)
    partly = [X[0], *(sample.T for sample in mixed(NAMED)[1:])]
    thin = [each.copy(data=sparse.COO(each.values)).T for each in mixed(NAMED)]
    column = np.fromiter(mixed(NAMED), object)
    for given in (partly, thin, column):
        assert_allclose(model.transform(given), model.transform(X), atol=1e-12)
    nested = TuckerHOSVD(3).fit([list(sample) for sample in NAMED])
    for given in ([list(sample) for sample in mixed(NAMED)], mixed(NAMED)):
        assert_allclose(nested.transform(given), nested.transform(X), atol=1e-12)


def test_lazy_data_stays_lazy():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    indexed = CURVED.assign_coords(y=FINE, x=NAMES)
    for seen, given in (
        (NAMED, mixed(NAMED.copy(data=NAMED.chunk(time=4).data))),
        (indexed, mixed(indexed.chunk(time=4))),
    ):
        model = TuckerHOSVD(3).fit(seen)
        with dask.config.set(scheduler=refuse):
            codes = model.transform(given)
        assert_allclose(codes.compute(), model.transform(X), atol=1e-12)


def test_the_model_and_the_data_share_nothing():
    seen = rich().copy(deep=True)
    model = TuckerHOSVD(3).fit(seen)
    model.transform(mixed(seen))
    xr.testing.assert_identical(seen, rich())
    expected = model.to_xarray().copy(deep=True)
    for changed in (seen, model.to_xarray()):
        changed.lat.values[:] = 0
        changed.y.attrs["range"][:] = 0
    xr.testing.assert_identical(model.to_xarray(), expected)

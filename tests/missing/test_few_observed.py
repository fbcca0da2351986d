"""Most entries missing, and holes in the estimators other than TuckerHOOI."""

import dask.array as da
import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from support import Spy, multiply
from tensorly.decomposition import tucker

import sktucker
from sktucker import NonNegativeTucker, TuckerCV, TuckerHOOI, TuckerHOSVD
from sktucker.datasets import make_tucker


def keep(X, fraction, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) > fraction, np.nan, X)


def rms_in_holes(filled, X, holed):
    return np.sqrt(np.mean((filled - X)[np.isnan(holed)] ** 2))


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The holes leave")
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("seed", [0, 1])
def test_temperatures_from_one_entry_in_a_hundred(air, center, seed):
    holed = keep(air, 0.01, seed)
    model = TuckerHOOI((4, 10, 10), missing="impute", center=center).fit(holed)
    for filled in (model.impute(holed), model.reconstruct()):
        assert rms_in_holes(filled, air, holed) < 1.2


@pytest.mark.matrix("0-False", "1-True")
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_mean_of_three_observations_is_shrunk(center, seed):
    T = make_tucker((60, 30, 30), 4, random_state=seed)
    T /= T.std()
    holed = keep(T + 0.1 * np.random.default_rng(9).standard_normal(T.shape), 0.05, seed + 1)
    model = TuckerHOOI(4, missing="impute", center=center).fit(holed)
    assert rms_in_holes(model.impute(holed), T, holed) < 0.2


@pytest.mark.matrix("0.3")
@pytest.mark.parametrize("fraction", [0.7, 0.3, 0.05])
def test_no_worse_than_masked_tensorly(air, fraction):
    X = air[:80].astype(float)
    holed = keep(X, fraction)
    theirs = tucker(np.nan_to_num(holed), [6] * 3, mask=~np.isnan(holed), tol=1e-5, random_state=0)
    ours = TuckerHOOI(6, missing="impute").fit(holed).reconstruct()
    assert rms_in_holes(ours, X, holed) <= rms_in_holes(tl.tucker_to_tensor(theirs), X, holed)


def parts(seed=0):
    rng = np.random.default_rng(seed)
    return multiply(rng.random((3, 3, 3)), [rng.random((n, 3)) ** 3 for n in (40, 16, 14)])


@pytest.mark.matrix("(None, 3, 3)")
@pytest.mark.parametrize("rank", [3, (None, 3, 3), 0.9999], ids=str)
def test_non_negative_parts_are_recovered(rank, tmp_path):
    X = parts()
    holed = keep(X, 0.6)
    holed[:, 3, 4] = np.nan
    model = NonNegativeTucker(rank, missing="impute").fit(holed)
    filled, seen = model.impute(holed), ~np.isnan(holed)
    assert filled.min() >= 0 and rms_in_holes(filled, X, holed) < 0.03 * X.std()
    assert_array_equal(filled[seen], X[seen])
    error = np.linalg.norm((model.reconstruct() - X)[seen])
    assert model.reconstruction_error_ == pytest.approx(error)
    assert model.relative_error_ == pytest.approx(error / np.linalg.norm(X[seen]))
    sktucker.save(model, tmp_path / "model.npz")
    assert_allclose(sktucker.load(tmp_path / "model.npz").impute(holed), filled)


def test_non_negative_fills_of_data_that_dips_below_zero():
    holed = keep(parts() - 0.05, 0.6)
    assert (
        NonNegativeTucker(3, missing="impute").fit(holed).impute(holed)[np.isnan(holed)].min() >= 0
    )


@pytest.mark.matrix("IL2")
@pytest.mark.filterwarnings("ignore:The holes leave")
@pytest.mark.parametrize("name", ["IL2", "kinetic"])
def test_non_negative_fit_of_hidden_fibres_beats_filling_with_the_mean(name):
    if name == "IL2":
        X = tl.datasets.load_IL2data().tensor
    else:
        data = tl.datasets.load_kinetic()
        X = np.where(data.missing_values_position, np.nan, data.tensor)
    hidden = (np.random.default_rng(0).random((*X.shape[:-1], 1)) < 0.3) & ~np.isnan(X)
    holed = np.where(hidden, np.nan, X)

    def error(model):
        return np.linalg.norm((model.reconstruct() - X)[hidden])

    ours = error(NonNegativeTucker(4, missing="impute").fit(holed))
    two_steps = NonNegativeTucker(4).fit(TuckerHOOI(4, missing="impute").fit(holed).impute(holed))
    from_mean = NonNegativeTucker(4).fit(np.nan_to_num(holed, nan=np.nanmean(holed)))
    assert ours <= 1.002 * error(two_steps) and ours < 0.7 * error(from_mean)


@pytest.mark.matrix("0-0-(100, 20, 18)-(3, 3, 3)-30-0.1")
@pytest.mark.parametrize(
    "shape, rank, max_rank, noise",
    [
        ((120, 30, 24), (4, 3, 5), 12, 0.3),
        ((100, 20, 18), (3, 3, 3), 30, 0.1),
        ((120, 30, 24), (None, 3, 5), (None, 10, 10), 0.5),
        ((60, 16, 14), (3, 2, 4), 8, 0),
    ],
    ids=str,
)
@pytest.mark.parametrize("seed, offset", [(0, 0), (1, 0), (3, 288)])
def test_the_search_finds_planted_ranks(shape, rank, max_rank, noise, seed, offset):
    holed = keep(make_tucker(shape, rank, noise=noise, random_state=seed) + offset, 0.7, seed)
    holed[:, 5:10, 6:11] = np.nan
    model = TuckerCV(max_rank, missing="impute", center=bool(offset)).fit(holed)
    assert model.rank_ == rank
    direct = TuckerHOOI(rank, missing="impute", center=bool(offset)).fit(holed)
    assert_allclose(model.impute(holed), direct.impute(holed))


@pytest.mark.matrix("file-TuckerCV", "masked-NonNegativeTucker", "tiny-NonNegativeTucker")
@pytest.mark.parametrize("kind", [NonNegativeTucker, TuckerCV])
@pytest.mark.parametrize("container", ["masked", "file", "dask", "torch", "tiny", "float32"])
def test_other_containers(kind, container):
    holed = keep(parts() + 0.01 * np.random.default_rng(1).standard_normal((40, 16, 14)), 0.7)
    given = {
        "masked": lambda: np.ma.masked_invalid(holed),
        "file": lambda: Spy(holed),
        "dask": lambda: da.from_array(holed, 20),
        "torch": lambda: pytest.importorskip("torch").tensor(holed),
        "tiny": lambda: holed * 1e-200,
        "float32": lambda: holed.astype("f4"),
    }[container]()
    rank = 3 if kind is NonNegativeTucker else 6
    model, expected = (kind(rank, missing="impute").fit(each) for each in (given, holed))
    assert model.relative_error_ == pytest.approx(expected.relative_error_, rel=0.05)


@pytest.mark.parametrize("kind", [NonNegativeTucker, TuckerCV, TuckerHOSVD])
def test_a_refusal_names_the_estimators_that_take_holes(kind):
    with pytest.raises(
        ValueError, match=r"TuckerHOOI, TuckerCV or NonNegativeTucker.*RobustTucker"
    ):
        kind(3).fit(keep(parts(), 0.9))


@pytest.mark.parametrize("kind", [NonNegativeTucker, TuckerCV])
def test_bad_settings_and_files_that_older_versions_read(kind, tmp_path):
    with pytest.raises(ValueError, match="missing"):
        kind(3, missing="drop").fit(parts())
    with pytest.raises(ValueError, match="no observed entry"):
        kind(3, missing="impute").fit(parts() * np.nan)
    noise = np.random.default_rng(0).normal(0, 0.01, parts().shape)
    sktucker.save(kind(4).fit(parts() + noise), tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as file:
        assert b"missing" not in file["sktucker"].item()

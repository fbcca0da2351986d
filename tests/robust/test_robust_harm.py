"""RobustTucker does no harm to clean data, and finds outliers whatever the data's structure."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spoiled_data import FAULTS, NOISES, STRUCTURES, clean_data, spoil

from sktucker import RobustTucker, TuckerHOOI
from sktucker.datasets import make_tucker

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def excess(truth, X, rank, reference=None, **params):
    """Return the robust error over that of a plain fit; check that all methods agree on X."""
    plain = TuckerHOOI(rank, missing="impute", **params).fit(X if reference is None else reference)
    model = RobustTucker(rank, **params).fit(X)
    mask = model.outlier_mask(X)
    assert mask.mean() == pytest.approx(model.outlier_fraction_, abs=0.005)
    assert np.array_equal(model.impute(X) != X, mask)
    rebuilt = model.reconstruct(), model.inverse_transform(model.transform(X))
    # Exact data is fitted only as far as `tol` asks.
    least = max(rms(plain.reconstruct() - truth), 1e-4 * truth.std())
    return max(rms(each - truth) for each in rebuilt) / least


@pytest.mark.matrix
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_clean_data_of_any_structure(structure, noise, center):
    assert excess(*clean_data(structure, noise, 0), center=center) <= 1.1


@pytest.mark.parametrize(
    "cases", [range(3), pytest.param(range(3, 60), marks=pytest.mark.exhaustive)], ids=str
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_spoiled_data_is_fitted_as_if_the_outliers_were_holes(cases):
    """A few fits of a flexible model keep some wrong flags, as the manual's limits say."""
    ratios = []
    for case in cases:
        T, X, rank = clean_data(STRUCTURES[case % 5], NOISES[case // 5 % 5], case)
        spoiled, is_hit = spoil(X, FAULTS[case % 4], [0.05, 0.15, 0.25][case % 3], case)
        ratios.append(excess(T, spoiled, rank, np.where(is_hit, np.nan, X)))
    assert np.count_nonzero(np.array(ratios) > 1.25) <= len(ratios) // 10, ratios


@pytest.mark.matrix("dimmed", "crossed")
@pytest.mark.parametrize("kind", ["two classes", "dimmed", "still", "8 bits", "crossed"])
def test_videos_of_a_face(faces, kind):
    A, B = faces[0, ::2, ::2], faces[37, ::2, ::2]
    others = {"two classes": B, "dimmed": 0.3 * A}.get(kind, A)
    T = np.stack([A] * 80 + [others] * 40)
    noise = np.random.default_rng(0).standard_normal(T.shape)
    X = reference = T + 0.01 * noise
    if kind == "8 bits":
        X = reference = np.round((T := np.round(255 * T)) + 0.2 * noise)
    if kind == "crossed":
        X, reference = T.copy(), T
        for frame in range(len(X)):
            X[frame, 20:26, frame // 3 : frame // 3 + 6] = 1.2
    assert excess(T, X, (1 + (kind == "two classes"), None, None), reference) <= 1.1


@pytest.mark.exhaustive
def test_one_warm_year(air):
    X = air.astype(float)
    X[100] += 15
    assert excess(X, X, 10) <= 1.1


@pytest.mark.exhaustive
def test_a_fifth_of_all_entries_at_a_fill_value(air):
    is_hit = np.random.default_rng(0).random(air.shape) < 0.2
    assert excess(air, np.where(is_hit, 220, air), 10, np.where(is_hit, np.nan, air)) <= 1.25


def test_a_large_patch_in_new_samples(air):
    model, later = RobustTucker(10).fit(air[:200]), air[200:].copy()
    clean = rms(model.inverse_transform(model.transform(later)) - later)
    later[:, 5:21, 8:25] = 220
    assert model.outlier_mask(later)[:, 5:21, 8:25].all()
    assert rms(model.inverse_transform(model.transform(later)) - air[200:]) < 1.05 * clean


def test_a_spoiled_new_sample_of_a_rare_class():
    T, X, rank = clean_data(STRUCTURES[0], "normal", 0)
    spoiled, is_hit = spoil(X[-3:], "patches", 0.15, 0)
    filled = RobustTucker((rank[0], None, None)).fit(X).impute(spoiled)
    assert rms((filled - T[-3:])[is_hit]) < 0.02


def test_a_share_keeps_a_minority_class():
    T, X, _ = clean_data(STRUCTURES[0], "none", 0)
    assert_allclose(RobustTucker(1 - 1e-9).fit(X).reconstruct(), T, atol=1e-3)


def test_a_sample_of_nothing_but_outliers_gets_a_warning():
    X = make_tucker((60, 24, 20), 3, noise=0.01, random_state=0) + 5
    ruined, rng = X.copy(), np.random.default_rng(0)
    ruined[7] = 1e5 * rng.standard_normal(X[0].shape)
    with pytest.warns(UserWarning, match=r"nearly all outliers: 1 on axis 0 \(first: 7"):
        model = RobustTucker(4).fit(ruined)
    X[0] = 1e5 * rng.standard_normal(X[0].shape)
    with pytest.warns(UserWarning, match="Some samples are nearly all outliers"):
        model.transform(X[:2])

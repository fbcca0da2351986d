"""TuckerCV on data with holes, at every level of noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

from sktucker import TuckerCV
from sktucker.datasets import make_tucker

slow = pytest.mark.exhaustive


def punch(X, pattern):
    X, rng = X.copy(), np.random.default_rng(0)
    if pattern == "one":
        X.flat[777] = np.nan
    elif pattern == "dead":
        X[(slice(None), *[3] * (X.ndim - 1))] = np.nan
    elif pattern == "block":
        X[: len(X) // 3, : X.shape[1] // 3] = np.nan
    else:
        X[rng.random(X.shape) < pattern] = np.nan
    return X


@slow
@pytest.mark.parametrize("shape", [(60, 20, 18), (120, 40)], ids=str)
@pytest.mark.parametrize(
    "noise, decay, offset, center, dtype, pattern",
    [
        (0, 3, 0, False, "f4", "one"),
        (1e-6, 3, 288, True, "f8", "dead"),
        (1e-4, 3, 288, False, "f8", 0.02),
        (1e-2, 3, 0, True, "f8", "one"),
        (0.3, 0, 288, False, "f4", "dead"),
    ],
)
def test_few_holes_do_not_change_the_choice(shape, noise, decay, offset, center, dtype, pattern):
    X = (make_tucker(shape, 6, decay=decay, noise=noise, random_state=0) + offset).astype(dtype)
    model = TuckerCV(10, center=center, missing="impute")
    assert model.fit(X).rank_ == model.fit(punch(X, pattern)).rank_


def test_one_hole_changes_neither_the_curves_nor_the_error():
    X = make_tucker((60, 20, 18), 6, decay=3, noise=1e-4, random_state=0)
    holed = punch(X, "one")
    whole, model = TuckerCV(10).fit(X), TuckerCV(10, missing="impute").fit(holed)
    assert model.rank_ == whole.rank_ == (6, 6, 6)
    assert model.relative_error_ == pytest.approx(1e-4, rel=0.05)
    assert_allclose(model.cv_errors_, whole.cv_errors_, rtol=0.02)
    assert_array_equal(holed, punch(X, "one"))


@pytest.mark.matrix("(60, 20, 18)-(4, 2, 5)-3-0.0001-block")
@pytest.mark.parametrize(
    "shape, rank, decay, noise, pattern",
    [
        ((120, 40), (5, 5), 3, 1e-6, 0.2),
        ((60, 20, 18), (4, 2, 5), 3, 1e-4, "block"),
        pytest.param((60, 20, 18), (6, 6, 6), 3, 0, 0.3, marks=slow),
        pytest.param((60, 20, 18), (6, 6, 6), 3, 1e-6, "block", marks=slow),
        pytest.param((60, 20, 18), (4, 2, 5), 0, 1e-6, "block", marks=slow),
        pytest.param((80, 30, 24), (4, 3, 5), 2, 1e-3, 0.9, marks=slow),
        pytest.param((80, 20, 18), (None, 4, 5), 3, 1e-4, 0.2, marks=slow),
    ],
    ids=str,
)
def test_many_holes_do_not_hide_weak_components(shape, rank, decay, noise, pattern):
    X = make_tucker(shape, rank, decay=decay, noise=noise, random_state=0)
    limits = tuple(each and 10 for each in rank)
    assert TuckerCV(limits, missing="impute").fit(punch(X, pattern)).rank_ == rank


def test_folds_that_hide_structure_are_noticed_despite_a_hole():
    X = np.concatenate([make_tucker((20, 20, 18), 2, random_state=seed) for seed in range(3)])
    X += np.random.default_rng(0).normal(0, 0.05, X.shape)
    with pytest.warns(UserWarning, match="hold out structure"):
        TuckerCV(10, cv=KFold(3), missing="impute").fit(punch(X, "one"))


def test_an_empty_sample_among_few_holes():
    X = make_tucker((60, 20, 18), (4, 2, 5), noise=0.01, random_state=0)
    X[7] = np.nan
    with pytest.warns(UserWarning, match="no observed entry"):
        assert TuckerCV(8, missing="impute").fit(X).rank_ == (4, 2, 5)

"""Truncated models against the data that they never saw again."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from support import (
    BATCH,
    EVERY,
    assert_orthonormal,
    assert_same_model,
    but,
    each,
    model_error,
    noisy,
)

import sktucker
from sktucker import (
    IncrementalTucker,
    NonNegativeTucker,
    RandomizedTuckerHOOI,
    RobustTucker,
    TuckerHOOI,
    TuckerHOSVD,
)

X = noisy(rank=5) + 0.5


@pytest.mark.matrix
@each(BATCH | {"refined": RandomizedTuckerHOOI(variant="RE", n_refine=1, random_state=0)})
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(
    "fitted, wanted, used",
    [
        (5, 3, (3, 3, 3)),
        (5, 5, (5, 5, 5)),
        (5, (5, 2, 1), (2, 2, 1)),
        ((None, 5, 2), 3, (None, 3, 2)),
        ((None, 4, 4), (3, 4, 2), (3, 4, 2)),
    ],
    ids=str,
)
def test_errors_are_true_and_parameters_refit(make, center, fitted, wanted, used, tmp_path):
    sktucker.save(make(fitted, center=center).fit(X), tmp_path / "model.npz")
    model = sktucker.load(tmp_path / "model.npz")
    before = copy.deepcopy(vars(model))
    small = model.truncate(wanted)
    assert_equal(vars(model), before)
    assert type(small) is type(model) and small.rank_ == used == clone(small).fit(X).rank_
    assert small.compression_ratio_ == clone(small).fit(X).compression_ratio_
    assert_orthonormal(small)
    for each_model in (small, small.truncate(1)):
        error = model_error(each_model, X)
        assert each_model.reconstruction_error_ == pytest.approx(error)
        norm = np.linalg.norm(X - center * X.mean(0))
        assert each_model.relative_error_ == pytest.approx(error / norm)
    sktucker.save(small, tmp_path / "model.npz")
    assert_equal(vars(sktucker.load(tmp_path / "model.npz")), vars(small))


@pytest.mark.matrix
@each(but(EVERY, "ttmts", "nonnegative", "robust"))
@pytest.mark.parametrize("rank", [6, (None, 6, 6)], ids=str)
def test_a_share_is_kept_with_small_ranks(make, rank):
    model = make(rank, center=True).fit(X)
    small = model.truncate(0.8)
    assert np.sum(small.score_samples(X) ** 2) <= 0.2 * np.sum((X - X.mean(0)) ** 2)
    assert max(small.rank_[1:]) <= 5 and (small.rank_[0] is None) == (model.rank_[0] is None)


def test_a_model_that_is_no_projection_of_its_data_cannot_truncate():
    assert not hasattr(NonNegativeTucker(), "truncate")
    spiked = X.copy()
    spiked[3, 4, 5] = 1000
    with pytest.raises(ValueError, match="holes or outliers"):
        RobustTucker(5).fit(spiked).truncate(3)


@pytest.mark.exhaustive
def test_faces_come_close_to_a_direct_fit(faces):
    wide = TuckerHOOI(60).fit(faces)
    for rank in (5, 15, 30):
        direct = TuckerHOOI(rank).fit(faces)
        assert wide.truncate(rank).relative_error_ < 1.001 * direct.relative_error_


@pytest.mark.matrix
@pytest.mark.parametrize("dtype, scale", [("f8", 1e-200), ("f8", 1e200), ("f4", 1)])
@pytest.mark.parametrize("noise", [0, 1e-3, 10])
def test_any_magnitude_and_closeness(dtype, scale, noise):
    data = noisy((300, 70, 60), noise=noise)
    small = TuckerHOOI(4).fit((data * scale).astype(dtype)).truncate(2)
    expected = np.linalg.norm(data - small.reconstruct() / scale)
    assert small.reconstruction_error_ / scale == pytest.approx(expected, rel=1e-4)


def test_a_stream_is_cut_as_if_fitted_so_and_goes_on():
    small = IncrementalTucker(5, center=True).fit(X[:20]).truncate((None, 3, 2))
    direct = IncrementalTucker((None, 3, 2), center=True).fit(X[:20])
    assert_same_model(small, direct)
    assert_same_model(small.partial_fit(X[20:]), direct.partial_fit(X[20:]))
    with pytest.raises(ValueError, match="Keep None"):
        direct.truncate((5, 3, 2))


def test_layout_and_output_settings_carry_over():
    model = TuckerHOSVD(4, sample_shape=(12, 10)).set_output(transform="pandas")
    small = model.fit(flat := X.reshape(40, -1)).truncate(2)
    codes = small.transform(flat)
    assert list(codes) == ["tuckerhosvd0", "tuckerhosvd1"]
    assert_allclose(small.inverse_transform(codes), codes @ small.components_.reshape(2, -1))


def test_what_the_model_does_not_hold_is_refused():
    model = TuckerHOOI(3).fit(X)
    for rank, message in ((4, "at most 3"), ((None, 2, 2), "axis 0"), (0.9999, "keeps 0.54")):
        with pytest.raises(ValueError, match=message):
            model.truncate(rank)
    with pytest.raises(NotFittedError):
        TuckerHOOI().truncate(2)
    holed = X.copy()
    holed[0, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"holes.*Fit again"):
        TuckerHOOI(3, missing="impute").fit(holed).truncate(2)

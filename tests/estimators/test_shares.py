"""A share as the rank: on some axes only, with an `init`, and where the mean fills it."""

import numpy as np
import pytest
from support import MAIN, but, each, model_error, noisy, only

from sktucker import IncrementalTucker, TuckerHOOI, TuckerHOSVD, load, save
from sktucker.datasets import make_tucker

X = make_tucker((40, 14, 12), (8, 3, 4), noise=0.05, random_state=0)


@each(but(MAIN, "cv", "incremental", "nonnegative"))
@pytest.mark.parametrize(
    "rank, expected", [((None, 0.99, 0.99), (None, 3, 4)), ((9, 0.99, None), (9, 3, None))]
)
def test_a_share_chooses_only_its_own_axes(make, rank, expected):
    model = make(rank).fit(X)
    assert model.rank_ == expected and model_error(model, X) ** 2 <= 0.01 * np.sum(X**2)
    assert [f if f is None else f.shape[1] for f in model.factors_] == list(expected)


@each(only("nonnegative"))
def test_a_non_negative_fit_leaves_the_samples_alone(make):
    model = make((None, 0.9, 0.9)).fit(abs(X))
    assert model.rank_[0] is None and model.relative_error_**2 <= 0.1


def test_streams_holes_matrices_and_files(tmp_path):
    assert IncrementalTucker((None, 0.99, 5)).fit(X).rank_ == (None, 3, 5)
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    model = TuckerHOOI((None, 0.99, 0.99), missing="impute").fit(holed)
    assert model.rank_ == (None, 3, 4)
    save(model, tmp_path / "model.npz")
    assert load(tmp_path / "model.npz").rank == (None, 0.99, 0.99)
    assert TuckerHOOI((None, 0.99)).fit(X.reshape(40, -1)).rank_ == (None, 8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("rank", [(None, 0.97, 0.97), (0.97, 60, None)], ids=str)
def test_ranks_beyond_the_first_width_on_a_big_tensor(rank):
    big = make_tucker((900, 110, 100), 50, decay=0.3, noise=0.05, random_state=0)
    model = TuckerHOOI(rank).fit(big)
    assert 0.015 < model.relative_error_**2 <= 0.03 and 32 < max(filter(None, model.rank_)) <= 60


@pytest.mark.parametrize("kind", [TuckerHOOI, TuckerHOSVD, IncrementalTucker])
def test_shares_that_cannot_be(kind):
    with pytest.raises(ValueError, match="unequal shares"):
        kind((None, 0.9, 0.95)).fit(X)
    with pytest.raises(ValueError, match=r"out of reach.*1 on axis 1"):
        kind((None, 1, 0.99)).fit(X)


@pytest.mark.filterwarnings("error::UserWarning")
@each(only("hooi", "hosvd", "RE*-srht-redrawn", "robust"))
@pytest.mark.parametrize("rank", [0.95, (None, 0.95, 0.95)], ids=str)
def test_a_mean_that_fills_the_share_gets_a_warning(make, rank):
    with pytest.warns(UserWarning, match="center=True"):
        make(rank).fit(X + 20)
    make(rank, center=True).fit(X + 20)
    make(rank).fit(X + 1)
    make(0.1).fit(X)


def test_a_share_starts_from_init():
    histories = [
        TuckerHOOI(0.6, init=i).fit(noisy(rank=8)).error_history_ for i in ("auto", "random")
    ]
    assert histories[1][0] > 1.001 * histories[0][0]


def test_a_sample_rank_above_the_number_of_samples_is_lowered():
    with pytest.warns(UserWarning, match="only 10 samples"):
        assert TuckerHOOI((60, 5, 5)).fit(X[:10]).rank_ == (10, 5, 5)


@each(only("hooi", "hosvd", "RE*-srht-redrawn"))
def test_a_fixed_rank_is_lowered_to_the_product_of_the_others(make):
    model = make((0.1, 12, 2)).fit(X)
    assert model.core_.shape == model.rank_ and model.rank_[1] == 2 * model.rank_[0] < 12

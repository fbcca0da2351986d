"""Large tensors whose axes are all too short to sketch."""

import itertools

import numpy as np
import pytest

from sktucker import RandomizedTuckerHOOI
from sktucker._solvers.plan import make_plan
from sktucker._tensors import Layout
from sktucker._thresholds import THIN_ROWS
from sktucker.datasets import make_tucker

EMBEDDINGS = ["srht", "gaussian", "countsketch"]


def test_every_planned_sketch_is_smaller_than_its_data():
    cases = itertools.product(range(2, 20), range(3, 23), [2, 12], [1, 2], [True, False])
    for length, n_axes, last, rank, low_accuracy in cases:
        shape = (*[length] * (n_axes - 1), last)
        plan = make_plan(
            shape, (rank,) * n_axes, Layout(n_axes - 1, False), low_accuracy=low_accuracy
        )
        if plan.sketch_axis is not None:
            n_segments = plan.sketch_rows // THIN_ROWS
            assert shape[plan.sketch_axis] / n_segments > THIN_ROWS, plan


@pytest.mark.parametrize("length", [2, 7, 8, 9, 15, 16, 17])
def test_a_share_is_sketched_only_if_that_shortens_an_axis(length, monkeypatch):
    monkeypatch.setattr("sktucker._solvers.plan._SMALL_SIZE", 1)
    X = make_tucker((length, length, 4), 2, noise=0.1, random_state=0)
    model = RandomizedTuckerHOOI(0.9, dr="auto", random_state=0).fit(X)
    assert model.sketch_size_ == (min(length, THIN_ROWS), length, 4)


def test_a_share_of_eight_short_axes():
    X = make_tucker((6,) * 8, 2, noise=0.1, random_state=0)
    model = RandomizedTuckerHOOI(0.9, dr="auto", random_state=0).fit(X)
    assert np.sum((X - model.reconstruct()) ** 2) <= 0.1 * np.sum(X**2)
    assert max(model.rank_) <= 2 and model.sketch_size_ == X.shape


@pytest.mark.parametrize("embedding", EMBEDDINGS)
@pytest.mark.parametrize("rank", [0.9, 2])
def test_every_method_fits_short_axes(embedding, rank, monkeypatch):
    monkeypatch.setattr("sktucker._solvers.plan._SMALL_SIZE", 100)
    X = make_tucker((5,) * 5, 2, noise=0.01, random_state=0)
    methods = itertools.product([0.5], ["RE", "RE*"], [False, True])
    for dr, variant, resample in [("auto", "RE*", "auto"), *methods]:
        model = RandomizedTuckerHOOI(
            rank, dr=dr, variant=variant, embedding=embedding, resample=resample, random_state=0
        ).fit(X)
        assert np.sum((X - model.reconstruct()) ** 2) <= 0.1 * np.sum(X**2)

"""Random orders, shapes, ranks, dtypes and layouts against the naive reference."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import (
    BATCH,
    EXACT,
    assert_orthonormal,
    each,
    model_error,
    naive_hosvd,
    projection_error,
    tiny_pieces,
)

from sktucker import TuckerHOOI, TuckerHOSVD

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.* fits X worse than"
)
seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@st.composite
def problems(draw, shares=True):
    shape = draw(st.lists(st.integers(1, 6), min_size=1, max_size=3))
    shape = (draw(st.integers(1, 40)), *shape)
    forms = [st.integers(1, 7), st.tuples(*(st.none() | st.integers(1, n) for n in shape))]
    rank = draw(st.one_of(*forms, *([st.floats(0.05, 0.999)] if shares else [])))
    values = np.random.default_rng(draw(st.integers(0, 99))).normal(2, 30, shape)
    X = values.astype(draw(st.sampled_from(["f8", "f4", ">f8", "i2"])))
    layout = draw(st.sampled_from([np.ascontiguousarray, np.asfortranarray, np.flip]))
    return layout(X), rank, draw(st.booleans()), draw(st.sampled_from([8, 100, 2**18]))


def slack(X):
    return (1e-4 if X.dtype == np.float32 else 1e-10) * (1 + np.linalg.norm(X.astype(float)))


@pytest.mark.matrix("hooi", "RE*-srht-redrawn")
@each(BATCH)
@seeded
@given(problems())
def test_reported_error_is_true_and_round_trip_is_a_projection(make, problem):
    X, rank, center, piece_size = problem
    with tiny_pieces(piece_size):
        model = make(rank, center=center).fit(X)
        codes = model.transform(X)
        rebuilt = model.inverse_transform(codes)
        assert_allclose(model.transform(rebuilt), codes, atol=slack(X))
    assert_orthonormal(model, atol=1e-5 if X.dtype == np.float32 else 1e-10)
    assert model.reconstruction_error_ == pytest.approx(model_error(model, X), abs=slack(X))
    assert np.linalg.norm(X - rebuilt) <= model.reconstruction_error_ + slack(X)
    if isinstance(rank, float):
        assert max(model.rank_) ** 2 <= np.prod(model.rank_)
        assert model.relative_error_**2 <= 1 - rank + 1e-5


@seeded
@given(problems(shares=False), st.booleans())
def test_hosvd_equals_naive_and_hooi_is_no_worse(problem, sequential):
    X, rank, center, piece_size = problem
    with tiny_pieces(piece_size):
        model = TuckerHOSVD(rank, sequential=sequential, center=center).fit(X)
        iterated = TuckerHOOI(rank, center=center).fit(X)
    centered = X.astype(float) - center * X.astype(float).mean(0)
    expected = projection_error(centered, naive_hosvd(centered, model.rank_, sequential))
    assert model.reconstruction_error_ == pytest.approx(expected, abs=slack(X))
    assert iterated.reconstruction_error_ <= expected + slack(X)


@pytest.mark.matrix("st-hosvd")
@each(EXACT)
@seeded
@given(problems(shares=False))
def test_sample_order_does_not_change_the_error(make, problem):
    X, rank, center, _ = problem
    errors = [make(rank, center=center).fit(each).reconstruction_error_ for each in (X, X[::-1])]
    assert errors[0] == pytest.approx(errors[1], abs=10 * slack(X))

"""Tensors whose structure misleads a sketch, against naive HOOI from a sequential HOSVD."""

import numpy as np
import pytest
from hard_tensors import LIMITS, excesses, flat_on_four_axes, hard_tensor, naive_hooi_error

from sktucker import RandomizedTuckerHOOI, TuckerHOOI


def assert_within_limits(rows):
    for (name, (_, most, worst)), column in zip(LIMITS.items(), np.transpose(rows), strict=True):
        assert (column > most).sum() <= len(column) // 40 and column.max() <= worst, (name, column)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "seeds",
    [
        range(2),
        range(2, 6),
        *(range(n, n + 40) for n in (300, 340, 380)),
    ],
    ids=str,
)
def test_structured_tensors(seeds):
    assert_within_limits([excesses(*hard_tensor(seed), seed) for seed in seeds])


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.exhaustive) for s in range(1, 6))]
)
def test_more_diagonal_blocks_than_the_rank(seed):
    rng = np.random.default_rng(seed)
    X = 0.01 * rng.standard_normal((1000, 100, 90))
    for block, height in enumerate(rng.uniform(0.7, 1.3, 11)):
        X[tuple(slice(n * block, n * (block + 1)) for n in (90, 9, 8))] += height
    assert_within_limits([excesses(X, (8, 8, 8), seed)])


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(8))
def test_a_flat_spectrum_on_four_axes(seed):
    X, ranks = flat_on_four_axes(seed)
    exact = TuckerHOOI(ranks).fit(X).reconstruction_error_
    auto = RandomizedTuckerHOOI(ranks, dr="auto", random_state=seed).fit(X).reconstruction_error_
    assert exact <= 1.01 * naive_hooi_error(X, ranks) and auto <= 1.015 * exact

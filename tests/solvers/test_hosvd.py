"""HOSVD against naive SVDs and pyttb."""

import pytest
from numpy.testing import assert_allclose
from support import (
    naive_hosvd,
    noisy,
)

from sktucker import TuckerHOSVD


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize(
    "shape, rank",
    [
        ((40, 12, 10), (5, 4, 3)),
        ((300, 40, 30), (6, 5, 4)),
        ((3000, 10, 10), (4, 3, None)),
        ((6, 500, 4), (3, 5, 2)),
        ((30, 6, 5, 4, 3), (None, 3, 3, 2, 2)),
    ],
)
def test_hosvd_matches_naive_svds(shape, rank, sequential):
    X = noisy(shape, 8)
    model = TuckerHOSVD(rank, sequential=sequential).fit(X)
    for factor, wanted in zip(model.factors_, naive_hosvd(X, rank, sequential), strict=True):
        if wanted is not None:
            assert_allclose(factor @ (factor.T @ wanted), wanted, atol=1e-8)


@pytest.mark.parametrize("sequential", [False, True])
def test_hosvd_matches_pyttb(sequential):
    pyttb = pytest.importorskip("pyttb")
    X, rank = noisy(rank=8), (5, 4, 3)
    theirs = pyttb.hosvd(pyttb.tensor(X), 0, 0, [1, 2, 0], sequential, ranks=rank).full().data
    assert_allclose(
        TuckerHOSVD(rank, sequential=sequential).fit(X).reconstruct(), theirs, atol=1e-9
    )

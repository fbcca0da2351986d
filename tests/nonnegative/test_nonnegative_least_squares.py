"""Non-negative least squares on factors, against SciPy on their Kronecker product."""

import functools
from unittest import mock

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import multiply, transposed

from sktucker import NonNegativeTucker
from sktucker._nonnegative.least_squares import solve_all


@pytest.mark.parametrize("ranks", [(7,), (9, 8), (5, 4, 3), (2, 1)], ids=str)
@pytest.mark.parametrize("kind", ["plain", "baseline", "repeated column"])
def test_the_misfit_is_scipys(ranks, kind):
    rng = np.random.default_rng(0)
    factors = [rng.random((30, rank)) ** 4 + 30 * (kind == "baseline") for rank in ranks]
    if kind == "repeated column":
        factors[0][:, 0] = factors[0][:, 1]
    matrices = [np.linalg.qr(f / np.linalg.norm(f, axis=0), mode="r") for f in factors]
    scales = np.array([1, 1e-150, 1e150, 0, -1, 1]).reshape(-1, *[1] * len(ranks))
    targets = multiply(rng.standard_normal((6, *ranks)) + 0.5, [None, *matrices])
    solved, matrix = solve_all(matrices, targets * scales), functools.reduce(np.kron, matrices)
    assert solved.min() >= 0
    for solution, target, scale in zip(solved, targets, scales.ravel(), strict=True):
        target = target.ravel() * np.sign(scale)
        misfit = np.linalg.norm(matrix @ solution.ravel() / (abs(scale) or 1) - target)
        assert misfit == pytest.approx(
            scipy.optimize.nnls(matrix, target, maxiter=10**5)[1], abs=1e-7
        )


def test_codes_of_faces_are_optimal_and_need_no_kronecker_product(faces):
    model = NonNegativeTucker((None, 20, 20), flatten=False).fit(faces[:80])
    with mock.patch("numpy.kron", side_effect=AssertionError):
        codes = model.transform(faces[80:140])
    gradient = multiply(multiply(codes, model.factors_) - faces[80:140], transposed(model.factors_))
    assert codes.min() == 0 and gradient.min() > -1e-10 and abs(gradient[codes > 0]).max() < 1e-10
    assert_allclose(model.transform(faces[80:81]), codes[:1], atol=1e-10)

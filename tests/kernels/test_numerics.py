"""The fast routes of the kernels, against plain NumPy."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktucker._kernels.products import squared_norm
from sktucker._kernels.spectral import block_lanczos_spectrum, orthonormalize

VIEWS = {
    "whole": lambda X: X,
    "tile": lambda X: X[3:40, 5:78],
    "strided": lambda X: X[::2, :, ::-3],
    "fortran slab": lambda X: np.asfortranarray(X)[7:30],
    "vector": lambda X: X[:, 0, 0],
    "empty": lambda X: X[:0],
}


def with_singular_values(values, length, seed=0):
    rng = np.random.default_rng(seed)
    left = np.linalg.qr(rng.standard_normal((length, len(values))))[0]
    return (left * values) @ np.linalg.qr(rng.standard_normal((len(values),) * 2))[0]


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("dtype, rel", [("f8", 1e-13), ("f4", 3e-7)])
def test_squared_norm_of_any_layout(view, dtype, rel):
    X = VIEWS[view]((288 + np.random.default_rng(0).standard_normal((50, 90, 101))).astype(dtype))
    assert squared_norm(X) == pytest.approx(math.fsum(X.astype("f8").ravel() ** 2), rel=rel)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("weakest", [1, 1e-2, 1e-4, 1e-7, 1e-10, 1e-20])
@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_orthonormalize_is_a_qr_at_any_condition(dtype, weakest, scale):
    matrix = with_singular_values(np.geomspace(1, weakest, 20), 600).astype(dtype)
    basis, atol = orthonormalize(matrix * scale), 30 * np.finfo(dtype).eps
    triangle = basis.T @ matrix
    assert basis.dtype == dtype and np.diag(triangle).min() > -atol
    assert_allclose(basis.T @ basis, np.eye(20), atol=atol)
    assert_allclose(basis @ np.triu(triangle), matrix, atol=atol)


@pytest.mark.matrix
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("decay", [0.1, 0.7, 2, 12])
def test_a_search_nears_the_best_energy_and_never_overstate_it(decay, seed):
    values = np.arange(1, 201.0) ** -decay
    matrix = with_singular_values(values, 300, seed)
    gram, total = matrix @ matrix.T, np.sum(values**2)
    start = np.linalg.qr(np.random.default_rng(9).standard_normal((300, 12)))[0]
    found = block_lanczos_spectrum(
        gram.__matmul__, orthonormalize(gram @ start), 10, total, 1e-3, 0.0
    )
    captured = np.sum((found.vectors.T @ matrix) ** 2)
    assert_allclose(found.vectors.T @ found.vectors, np.eye(10), atol=1e-12)
    assert found.retained <= captured + 1e-13
    assert total - captured <= 1.01 * np.sum(values[10:] ** 2) + 1e-13

"""Leading eigenvectors by ARPACK, for operators that cost less to apply than to orthogonalize."""

from __future__ import annotations

import inspect
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from .products import cancels
from .spectral import Spectrum

# More restarts indicate clustered eigenvalues, which block Lanczos handles better.
_MOST_RESTARTS = 100
_DEFLATED_TOL = 1e-3  # The deflated solve need only detect a larger eigenvalue.
_TIE_TOL = 1e-6  # Eigenvalues with a smaller relative difference count as equal.

Operator = Callable[[np.ndarray], np.ndarray]


def arpack_spectrum(gram_times: Operator, length: int, rank: int, total: float) -> Spectrum | None:
    """Find `rank` leading eigenvectors to machine precision, or return `None` if that fails.

    Single-vector Lanczos can miss a copy of a repeated eigenvalue, and count data often has
    those. So a second solve, of the deflated operator, checks that no larger one is left.
    """
    rng = np.random.default_rng(0)

    def solve(operator: Operator, count: int, tol: float) -> tuple[np.ndarray, np.ndarray]:
        # ARPACK's test of convergence is absolute below about 1e-11.
        matrix = LinearOperator((length,) * 2, lambda v: operator(v[:, None]) / total, dtype=float)
        seeding = {"rng": rng} if "rng" in inspect.signature(eigsh).parameters else {}
        guess = rng.standard_normal(length)
        values, vectors = eigsh(matrix, count, v0=guess, maxiter=_MOST_RESTARTS, tol=tol, **seeding)
        order = np.argsort(-values)
        return values[order] * total, vectors[:, order]

    def deflated(block: np.ndarray) -> np.ndarray:
        return gram_times(block) - vectors @ (energies[:, None] * (vectors.T @ block))

    if not total:
        return None
    try:
        energies, vectors = solve(gram_times, rank, 0)
        if cancels(energies[-1], total, vectors):
            return None
        next_eigenvalue = solve(deflated, 1, _DEFLATED_TOL)[0][0]
        if next_eigenvalue > energies[-1] * (1 + _TIE_TOL):
            return None
    except ArpackError:
        return None
    return Spectrum(vectors, energies, max(total - energies.sum(), 0.0))

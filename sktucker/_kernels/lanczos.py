"""Leading eigenvectors by ARPACK, for operators that are cheap beside the length of a vector."""

from __future__ import annotations

import inspect
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from .products import cancels
from .spectral import Spectrum

# ARPACK that needs more has met a cluster, which a block search handles better.
_MOST_RESTARTS = 100
_CHECK_TOL = 1e-3  # The second search need only tell whether anything stronger is left.
_SAME_EIGENVALUE = 1e-6  # What is stronger by less than this share is a tie, and no miss.

Operator = Callable[[np.ndarray], np.ndarray]


def lanczos_spectrum(gram_times: Operator, length: int, rank: int, total: float) -> Spectrum | None:
    """Find `rank` leading eigenvectors to rounding, or return `None` if that fails.

    One vector at a time can miss a copy of a repeated eigenvalue, and counts repeat often. So
    a second search makes sure that nothing stronger is left.
    """
    rng = np.random.default_rng(0)

    def search(operator: Operator, count: int, tol: float) -> tuple[np.ndarray, np.ndarray]:
        # ARPACK's test of convergence is absolute below about 1e-11.
        matrix = LinearOperator((length,) * 2, lambda v: operator(v[:, None]) / total, dtype=float)
        seeding = {"rng": rng} if "rng" in inspect.signature(eigsh).parameters else {}
        start = rng.standard_normal(length)
        values, vectors = eigsh(matrix, count, v0=start, maxiter=_MOST_RESTARTS, tol=tol, **seeding)
        order = np.argsort(-values)
        return values[order] * total, vectors[:, order]

    def outside(block: np.ndarray) -> np.ndarray:
        return gram_times(block) - vectors @ (energies[:, None] * (vectors.T @ block))

    if not total:
        return None
    try:
        energies, vectors = search(gram_times, rank, 0)
        if cancels(energies[-1], total, vectors):
            return None
        strongest_left = search(outside, 1, _CHECK_TOL)[0][0]
        if strongest_left > energies[-1] * (1 + _SAME_EIGENVALUE):
            return None
    except ArpackError:
        return None
    return Spectrum(vectors, energies, max(total - energies.sum(), 0.0))

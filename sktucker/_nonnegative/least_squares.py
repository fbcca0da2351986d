"""Non-negative least squares for many targets, with a Kronecker product as the matrix."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.optimize

from .._kernels.backend import roundoff
from .._kernels.products import Factors, expand, flatten_samples, project
from .._warnings import warn

_MOST_UNKNOWNS = 4096  # With more unknowns, the Kronecker product is too large to form.
_MOST_EXCHANGES = 1000  # The active-set method never needs so many steps for each unknown.
_RELAXATION = 1.8  # ADMM converges for any value below 2, and is usually fastest near this one.
# After so many steps of ADMM, the active-set method would have been as quick.
_STEPS_PER_UNKNOWN = 4
_MOST_STEPS = 1000  # A problem that has not converged by then is nearly singular.
_STEPS_PER_CHECK = 15  # A check costs about one step, so it comes only this often.
_KKT_TOL = 100  # The optimality conditions must hold to this multiple of the roundoff.


def solve_all(matrices: Sequence[np.ndarray], targets: np.ndarray) -> np.ndarray:
    """Minimize |Ax - b| over x >= 0 for each target b, with A the matrices' Kronecker product.

    Axis 0 counts the targets, and each further axis has one square matrix. ADMM solves all targets
    at once, one axis at a time. It is slow where the matrices are nearly singular, so an active-set
    method solves the targets that do not converge. That method is also faster for a single matrix.
    """
    solutions, sizes = np.zeros(targets.shape), abs(flatten_samples(targets)).max(axis=1, initial=0)
    # Skip targets that overflowed: the caller then repeats its pass on scaled data.
    rows = np.flatnonzero((sizes > 0) & (sizes < math.inf))
    if len(rows) and len(matrices) > 1:
        units = sizes[rows].reshape(-1, *[1] * len(matrices))
        solved, is_active = _admm(matrices, targets[rows] / units)
        solutions[rows], rows = solved * units, rows[is_active]
        if len(rows) and targets[0].size > _MOST_UNKNOWNS:
            warn(
                f"The coordinates of {len(rows)} sample(s) are only approximate, since some parts "
                "are nearly alike. Lower the ranks, or compress the sample axis."
            )
            return solutions
    if len(rows):
        matrix: np.ndarray = np.eye(1)
        for each in matrices:
            matrix = np.kron(matrix, each)
        for row in rows:
            solutions[row] = solve_one(matrix, targets[row].ravel()).reshape(targets.shape[1:])
    return solutions


def solve_one(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve for one target, exactly, by SciPy's active-set method."""
    size, width = abs(target).max(initial=0), matrix.shape[1]
    if not 0 < size < math.inf:
        return np.zeros(width)
    steps = _MOST_EXCHANGES * width
    return scipy.optimize.nnls(matrix, target / size, maxiter=steps)[0] * size


def _admm(matrices: Sequence[np.ndarray], targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Alternate a least-squares step with clipping. Also mark the unconverged targets.

    Each target stops on its own, so that no result depends on the other targets.
    """
    grams: Factors = [None, *(matrix.T @ matrix for matrix in matrices)]
    spectra = [np.linalg.eigh(gram) for gram in grams[1:]]
    eigenvectors = [None, *(vectors for _, vectors in spectra)]
    values = functools.reduce(np.multiply.outer, [values for values, _ in spectra])
    # The penalty parameter follows the geometric mean, which a baseline's eigenvalues hardly move.
    rho = math.exp(np.log(values.clip(roundoff(values))).mean()) / 2

    def ridge_step(right: np.ndarray) -> np.ndarray:
        return expand(project(right, eigenvectors) / (values + rho), eigenvectors)

    solutions, is_active = np.zeros(targets.shape), np.ones(len(targets), bool)
    rhs = project(targets, [None, *matrices])
    # The positive part of the state is the solution, and its negative part the multiplier.
    state = ridge_step(rhs)
    n_steps = min(_STEPS_PER_UNKNOWN * values.size, _MOST_STEPS)
    for _ in range(n_steps // _STEPS_PER_CHECK):
        for _ in range(_STEPS_PER_CHECK):
            state += _RELAXATION * (ridge_step(rhs + rho * abs(state)) - np.maximum(state, 0))
        solutions[is_active] = solution = np.maximum(state, 0)
        # At the optimum the gradient is zero where the solution is positive, and never negative.
        violations = abs(np.minimum(solution, expand(solution, grams) - rhs))
        is_unconverged = flatten_samples(violations).max(axis=1) > _KKT_TOL * roundoff(rhs)
        state, rhs, is_active[is_active.copy()] = (
            state[is_unconverged],
            rhs[is_unconverged],
            is_unconverged,
        )
        if not is_unconverged.any():
            break
    return solutions, is_active

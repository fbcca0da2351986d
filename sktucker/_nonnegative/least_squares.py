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

_MOST_UNKNOWNS = 4096  # The matrix of more would be too large to form, let alone to solve with.
_MOST_EXCHANGES = 1000  # The active-set method never needs so many steps for each unknown.
_RELAXATION = 1.8  # ADMM converges for any value below 2, and is usually fastest near this one.
# After so many steps of ADMM, the active-set method would have been as quick.
_STEPS_PER_UNKNOWN = 4
_MOST_STEPS = 1000  # What has not settled by then is nearly singular, and never will.
_STEPS_PER_CHECK = 15  # A check costs about one step, so it comes only this often.
_OPTIMAL = 100  # A gradient within this many roundings of the optimum's cannot come closer.


def solve_all(matrices: Sequence[np.ndarray], targets: np.ndarray) -> np.ndarray:
    """For each target, find the non-negative array that these square matrices take closest to it.

    Axis 0 counts the targets, and each further axis has one matrix. ADMM solves all targets at
    once, one axis at a time. It is slow where the matrices are nearly singular, so an active-set
    method finishes what it leaves. That is also the quicker way for a single matrix.
    """
    solutions, sizes = np.zeros(targets.shape), abs(flatten_samples(targets)).max(axis=1, initial=0)
    # A pass that overflows is run again, scaled.
    rows = np.flatnonzero((sizes > 0) & (sizes < math.inf))
    if len(rows) and len(matrices) > 1:
        units = sizes[rows].reshape(-1, *[1] * len(matrices))
        solved, is_open = _admm(matrices, targets[rows] / units)
        solutions[rows], rows = solved * units, rows[is_open]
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
    """Alternate a least-squares step with clipping. Also tell which targets did not settle.

    Each target stops on its own, so that no result depends on the other targets.
    """
    grams: Factors = [None, *(matrix.T @ matrix for matrix in matrices)]
    spectra = [np.linalg.eigh(gram) for gram in grams[1:]]
    turns = [None, *(vectors for _, vectors in spectra)]
    values = functools.reduce(np.multiply.outer, [values for values, _ in spectra])
    # The largest eigenvalues are a baseline's, which the least-squares step deals with exactly.
    weight = math.exp(np.log(values.clip(roundoff(values))).mean()) / 2

    def ridge_step(right: np.ndarray) -> np.ndarray:
        return expand(project(right, turns) / (values + weight), turns)

    solutions, is_open = np.zeros(targets.shape), np.ones(len(targets), bool)
    pull = project(targets, [None, *matrices])
    # The positive part of the state is the solution, and its negative part the multiplier.
    state = ridge_step(pull)
    n_steps = min(_STEPS_PER_UNKNOWN * values.size, _MOST_STEPS)
    for _ in range(n_steps // _STEPS_PER_CHECK):
        for _ in range(_STEPS_PER_CHECK):
            state += _RELAXATION * (ridge_step(pull + weight * abs(state)) - np.maximum(state, 0))
        solutions[is_open] = solution = np.maximum(state, 0)
        # At the optimum the gradient is zero where the solution is positive, and never negative.
        violations = abs(np.minimum(solution, expand(solution, grams) - pull))
        goes_on = flatten_samples(violations).max(axis=1) > _OPTIMAL * roundoff(pull)
        state, pull, is_open[is_open.copy()] = state[goes_on], pull[goes_on], goes_on
        if not goes_on.any():
            break
    return solutions, is_open

"""One non-negative sweep: ADMM and HALS on the factors, and projected gradient on the core.

The data is divided by its norm, and every factor has unit columns. For the model M the loss is
sqrt(|X - M|**2 + 2 * alpha * sum(core)), which without a penalty is the error. No step raises it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import cast_like, roundoff, to_float64
from .._kernels.maps import transpose_of
from .._kernels.products import (
    Factors,
    along,
    mode_product,
    only,
    squared_norm,
    unfold,
    without,
)
from .._solvers.momentum import Momentum, nesterov_weight
from .._solvers.stopping import Convergence
from .._tensors import Tensor, TuckerForm
from .._tensors.ranks import compressed_axes, ranks_of
from .model import orthonormal_form

# This many gradient steps nearly solve for the core, and cost about as much as the factors.
_CORE_STEPS = 15
_ADMM_STEPS = 15  # This many bring a factor close enough for one round of HALS to finish it.


class ProjectedProblem:
    """The products with the data that a sweep needs, from an oversampled projection in NumPy."""

    def __init__(self, X: Tensor, form: TuckerForm) -> None:
        norm, core = math.sqrt(X.squared_norm), form.core.to_array()
        outside = X.projection_error(core, form.factors) / norm
        # Losses are small differences of squares, so reorthonormalize the bases in float64.
        self.core, self.bases = orthonormal_form(
            to_float64(core) / norm, [to_float64(basis) for basis in form.factors]
        )
        self.total = squared_norm(self.core) + outside**2
        """The squared loss of a model of zeros: 1, up to the roundoff in the core."""

    def axes(self, factors: Factors) -> Iterator[int]:
        """Yield each axis with a factor, which the caller may replace before the next."""
        self._maps = [self._inside(axis, factor) for axis, factor in enumerate(factors)]
        self._done = self.core  # times the factors of the axes yielded so far
        for axis in compressed_axes(factors):
            yield axis
            projection = along(axis, self._inside(axis, factors[axis]), len(factors))
            self._done, self._maps[axis] = multiply_in_turn(self._done, projection), None

    def cross(self, core: np.ndarray, axis: int) -> np.ndarray:
        """Multiply the core's unfolding by the transposed one of the data on the other factors."""
        partial = multiply_in_turn(self._done, without(self._maps, axis))
        rows = unfold(core, axis) @ unfold(partial, axis).T
        return rows if self.bases[axis] is None else rows @ self.bases[axis].T

    def projection(self, factors: Factors) -> np.ndarray:
        """Multiply the data by all transposed factors, once `axes` has ended."""
        return self._done

    def _inside(self, axis: int, factor: np.ndarray | None) -> np.ndarray | None:
        basis = self.bases[axis]
        return None if factor is None else factor.T if basis is None else factor.T @ basis


class FullProblem:
    """The products of `ProjectedProblem`, from the full data, in two passes per sweep."""

    total = 1.0

    def __init__(self, X: Tensor) -> None:
        self._X, self._norm = X, math.sqrt(X.squared_norm)
        self.crosses: dict[int, np.ndarray] = {}
        """The results of `cross`. With the factors, they span the gradients."""

    def axes(self, factors: Factors) -> Iterator[int]:
        sizes = ranks_of(factors)
        self._last, self._partial = -1, self._X
        for axis, partial in self._X.times_all_but_each(lambda a: transpose_of(factors[a]), sizes):
            self._last, self._partial = axis, partial
            yield axis

    def cross(self, core: np.ndarray, axis: int) -> np.ndarray:
        self.crosses[axis] = to_float64(
            self._partial.cross(cast_like(core, self._X.template), axis)
        )
        return self.crosses[axis].T / self._norm

    def projection(self, factors: Factors) -> np.ndarray:
        return (
            to_float64(self._partial.projected(only(factors, self._last)).to_array()) / self._norm
        )


Problem = ProjectedProblem | FullProblem


@dataclass(frozen=True)
class Iterate:
    """A non-negative model."""

    core: np.ndarray
    factors: Factors
    loss: float = math.inf
    earlier_loss: float = math.inf
    """The loss before the sweep that gave this model."""


@dataclass(frozen=True)
class Sweeper:
    """The steps on one problem."""

    problem: Problem
    alpha: float
    rng: np.random.Generator

    def run(self, initial: Iterate, progress: Convergence, norm: float) -> Iterate:
        """Sweep until convergence, with momentum that restarts whenever the loss does not fall."""
        best = ahead = initial
        momentum = Momentum()
        while progress.running:
            new = self.sweep(ahead)
            if new.loss < best.loss:
                best, ahead = new, _extrapolated(best, new, momentum.next_weight(progress.errors))
            elif momentum.restart():
                ahead = best
                continue
            progress.record(best.loss * norm)
        return best

    def sweep(self, iterate: Iterate) -> Iterate:
        """Update every factor, and then the core."""
        core, factors, grams = iterate.core, list(iterate.factors), _grams(iterate.factors)
        penalty, earlier = 2 * self.alpha * core.sum(), None
        for axis in self.problem.axes(factors):
            core, columns = self._restart_unused_columns(core, factors[axis], axis)
            slices, images = unfold(core, axis), multiply_in_turn(core, without(grams, axis))
            targets, hessian = self.problem.cross(core, axis), slices @ unfold(images, axis).T
            if earlier is None:
                earlier = self._loss(np.vdot(columns, hessian @ columns - 2 * targets) + penalty)
            columns = _better_columns(columns, targets, hessian, self.alpha * slices.sum(1))
            lengths = np.sqrt(np.einsum("ij,ij->i", columns, columns))
            factors[axis] = np.divide(columns.T, lengths, factors[axis].copy(), where=lengths > 0)
            core = core * lengths.reshape((-1,) + (1,) * (core.ndim - 1 - axis))
            grams[axis] = factors[axis].T @ factors[axis]
        new = self._update_core(core, factors, grams)
        return replace(new, earlier_loss=new.loss if earlier is None else earlier)

    def with_new_core(self, factors: Factors, shape: tuple[int, ...]) -> Iterate:
        """Fit a first core to some factors, from zeros and from clipped least squares."""
        for _ in self.problem.axes(factors):
            pass
        grams = _grams(factors)
        inverses = [None if gram is None else np.linalg.pinv(gram) for gram in grams]
        solved = multiply_in_turn(self.problem.projection(factors), inverses)
        fits = [self._update_core(c, factors, grams) for c in (np.zeros(shape), solved.clip(0))]
        return min(fits, key=lambda fit: fit.loss)

    def _loss(self, change: float) -> float:
        """Return the loss whose square exceeds that of the zero model by `change`."""
        return math.sqrt(max(self.problem.total + change, 0))

    def _restart_unused_columns(
        self, core: np.ndarray, factor: np.ndarray, axis: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each unused column one random entry of the core, and return the columns as rows.

        Such a column restarts at zero, so the model is unchanged. Its update then fits the
        positive residual along that fibre.
        """
        columns, unused = (
            factor.T.copy(),
            np.flatnonzero(unfold(core, axis).sum(1) < roundoff(core)),
        )
        if len(unused):
            core, places = core.copy(), [self.rng.integers(0, n, len(unused)) for n in core.shape]
            columns[unused], core[(*places[:axis], unused, *places[axis + 1 :])] = 0, 1
        return core, columns

    def _update_core(self, core: np.ndarray, factors: Factors, grams: Factors) -> Iterate:
        target = self.problem.projection(factors) - self.alpha
        # The diagonal matrix of its row sums majorizes a non-negative Gram matrix, so their
        # inverses are safe step sizes.
        sizes = [None if gram is None else np.diag(1 / gram.sum(1)) for gram in grams]
        scaled = [None if g is None else size @ g for size, g in zip(sizes, grams, strict=True)]
        rhs = multiply_in_turn(target, sizes)
        first = core = ahead = np.maximum(core + rhs - multiply_in_turn(core, scaled), 0)
        for step in range(1, _CORE_STEPS):
            new = np.maximum(ahead + rhs - multiply_in_turn(ahead, scaled), 0)
            core, ahead = new, new + nesterov_weight(step) * (new - core)
        # Only the first step, which has no momentum, is sure not to raise the loss.
        losses = [
            self._loss(np.vdot(c, multiply_in_turn(c, grams) - 2 * target)) for c in (core, first)
        ]
        return self._absorbed(
            Iterate(core if losses[0] <= losses[1] else first, factors, min(losses))
        )

    def _absorbed(self, iterate: Iterate) -> Iterate:
        """Move the core into a factor that has a column for each of its fibres, as a matrix has.

        Such a core adds nothing to the model, and one that turns singular wastes a column.
        """
        core, factors = iterate.core, list(iterate.factors)
        square = [axis for axis in compressed_axes(factors) if core.shape[axis] ** 2 == core.size]
        if not square:
            return iterate
        axis = square[0]
        columns = factors[axis] @ unfold(core, axis)
        lengths = np.linalg.norm(columns, axis=0)
        factors[axis] = np.divide(columns, lengths, factors[axis].copy(), where=lengths > 0)
        loss = math.sqrt(max(iterate.loss**2 + 2 * self.alpha * (lengths.sum() - core.sum()), 0))
        diagonal = np.diag(lengths).reshape(np.moveaxis(core, axis, 0).shape)
        return Iterate(np.moveaxis(diagonal, 0, axis), factors, loss)


def _better_columns(
    columns: np.ndarray, targets: np.ndarray, hessian: np.ndarray, penalties: np.ndarray
) -> np.ndarray:
    """Improve a factor's columns, which are given as rows.

    HALS (hierarchical alternating least squares) never raises the loss, but is slow when the
    columns have a large common baseline. ADMM is insensitive to a baseline, but may raise the loss.
    So ADMM gives HALS a warm start, unless the result is worse.
    """
    proposal = _admm(columns, targets - penalties[:, None] * columns, hessian)
    new = _hals(proposal, targets, hessian, penalties)
    change = np.vdot(new - columns, hessian @ (new + columns) - 2 * targets)
    if penalties.any():
        change += 2 * penalties @ (np.linalg.norm(new, axis=1) - np.linalg.norm(columns, axis=1))
    return new if change < 0 else _hals(columns, targets, hessian, penalties)


def _admm(columns: np.ndarray, targets: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Solve for all columns at once, by alternating a least-squares step with clipping."""
    scales = np.sqrt(hessian.diagonal())[:, None]
    hessian, initial = hessian / scales / scales.T, columns * scales
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(values, np.finfo(float).eps)
    # The best penalty parameter is the geometric mean of the extreme eigenvalues. The largest is
    # the baseline's, and is left out because the least-squares step handles it exactly.
    rho = math.sqrt(values[0] * values[:-1].max(initial=values[0]))
    inverse = (vectors / (values + rho)) @ vectors.T
    constant = initial + inverse @ (targets / scales - hessian @ initial - rho * initial)
    # The positive part of the state is the solution, and its negative part the multiplier.
    state, inverse = initial, rho * inverse
    for _ in range(_ADMM_STEPS):
        state = constant + inverse @ abs(state) + np.minimum(state, 0)
    return np.maximum(state, 0) / scales


def _hals(
    columns: np.ndarray, targets: np.ndarray, hessian: np.ndarray, penalties: np.ndarray
) -> np.ndarray:
    """Solve for each column in turn, in place.

    A column's norm later moves into the core, so the core's L1 penalty acts on that norm.
    """
    inverses = 1 / hessian.diagonal()
    targets, hessian = targets * inverses[:, None], hessian * inverses[:, None]
    np.fill_diagonal(hessian, 0)
    rows = zip(columns, targets, hessian, (penalties * inverses).tolist(), strict=True)
    for column, target, coupling, penalty in rows:
        np.maximum(target - coupling @ columns, 0, out=column)
        if penalty:
            column *= 1 - penalty / max(math.sqrt(column @ column), penalty)
    return columns


def _extrapolated(old: Iterate, new: Iterate, weight: float) -> Iterate:
    def beyond(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return np.maximum(after + weight * (after - before), 0)

    pairs = zip(old.factors, new.factors, strict=True)
    factors = [None if f is None else unit_columns(beyond(before, f)) for before, f in pairs]
    return Iterate(beyond(old.core, new.core), factors)


def _grams(factors: Factors) -> list[np.ndarray | None]:
    return [None if factor is None else factor.T @ factor for factor in factors]


def unit_columns(factor: np.ndarray) -> np.ndarray:
    """Scale columns, none of them zero, to unit length."""
    return factor / np.sqrt(np.einsum("ij,ij->j", factor, factor))


def multiply_in_turn(tensor: np.ndarray, matrices: Factors) -> np.ndarray:
    """Multiply each axis of a small array by its matrix, in one BLAS call for each.

    Each product takes the first axis and puts it last, so the axes end in their order.
    """
    if any(matrix is None for matrix in matrices):  # cycling those axes would copy the array
        for axis, matrix in enumerate(matrices):
            tensor = tensor if matrix is None else mode_product(tensor, matrix, axis)
        return tensor
    for matrix in matrices:
        tensor = tensor.reshape(matrix.shape[1], -1).T @ matrix.T
    return tensor.reshape([len(matrix) for matrix in matrices])

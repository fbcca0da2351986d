"""TUCKER-TS and TUCKER-TTMTS of Malik and Becker (2018)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._kernels.backend import Array, cast_like
from .._kernels.least_squares import conjugate_gradients
from .._kernels.products import Factors, expand, mode_product, squared_norm, unfold
from .._kernels.spectral import orthonormalize, pseudo_inverse
from .._kernels.threads import single_threaded_blas
from .._model.decomposition import Decomposition
from .._model.projection import FeatureProjection
from .._solvers.rank_choice import hosvd_for
from .._solvers.stopping import Convergence, StoppingRule
from .._tensors import Tensor, tensor_of
from .._tensors.ranks import Ranks, core_shape, feasible_ranks
from .._tensors.targets import RanksOrTarget, Target
from .design import Design, core_operators
from .sketch import TensorSketch
from .sketching import take_sketches

_SOLVE_TOL = 0.01  # Low accuracy is enough, since each solve has the last core as a warm start.
_MOST_STEPS = 1000  # No such solve takes this many; the limit only rules out a hang.


def fit_tensorsketch(
    X: Tensor,
    ranks: Ranks,
    *,
    least_squares: bool,
    factor: float,
    stopping: StoppingRule,
    rng: np.random.Generator,
    check_size: Callable[[Sequence[int], int], None],
) -> Decomposition:
    """Fit by TUCKER-TS if `least_squares`, and else by TUCKER-TTMTS.

    `check_size` gets the ranks and the entries that their sketches take, and may refuse them.
    """
    full = core_shape(X.shape, feasible_ranks(X.shape, core_shape(X.shape, ranks)))
    size = math.prod(full)
    sizes = math.ceil(factor * size / min(full)), math.ceil(factor * size)
    check_size(full, _entries_needed(X.shape, full, *sizes))
    small, large = (TensorSketch.draw(X.shape, each, rng).beside(X.template) for each in sizes)
    result = _fit(X, full, small, large, least_squares, stopping)
    pairs = list(zip(result.factors, ranks, strict=True))
    left_alone = [f if rank is None else None for f, rank in pairs]
    return replace(
        result,
        core=expand(result.core, left_alone),
        projection=expand(result.projection, left_alone),
        factors=[None if rank is None else f for f, rank in pairs],
        sketch_size=sizes,
    )


def _entries_needed(shape: Sequence[int], ranks: Sequence[int], first: int, second: int) -> int:
    """Count the entries of the sketches and of the largest array built from them."""
    solved = [(n, rank) for n, rank in zip(shape, ranks, strict=True) if rank < n]
    most_columns = max((math.prod(ranks) // rank for _, rank in solved), default=0)
    return first * (sum(n for n, _ in solved) + 2 * most_columns) + second * (2 * ranks[0] + 1)


def _fit(
    X: Tensor,
    ranks: Sequence[int],
    small: TensorSketch,
    large: TensorSketch,
    least_squares: bool,
    stopping: StoppingRule,
) -> Decomposition:
    """Sketch in one pass, iterate on the sketches, and measure the error in another."""
    axes = [axis for axis, rank in enumerate(ranks) if rank < X.shape[axis]]
    *sketched, whole = take_sketches(X, [*((small, axis) for axis in axes), (large, None)])
    unfoldings, design_of = dict(zip(axes, sketched, strict=True)), core_operators(large, ranks)
    factors = [
        _leading(unfoldings[axis], rank) if axis in axes else cast_like(np.eye(rank), whole)
        for axis, rank in enumerate(ranks)
    ]
    progress = Convergence(X, stopping)
    core = _update_core(design_of(factors), whole, None, True)[0] if least_squares else None
    while progress.running:
        core, factors = _update_factors(small, unfoldings, core, factors, least_squares)
        core, error = _update_core(design_of(factors), whole, core, least_squares)
        if progress.improves(error):
            best = core, factors
        progress.record(error)
    core, factors = best
    exact = FeatureProjection(X, factors, min(progress.errors)).model(factors[0])
    constant_error = _constant_error(X.shape, large, whole)
    return progress.attach(replace(exact.with_core(core), constant_error=constant_error))


@single_threaded_blas()  # LAPACK makes many tiny calls of BLAS, which threads would slow down.
def _update_factors(
    sketch: TensorSketch,
    unfoldings: dict[int, Array],
    core: Array | None,
    factors: Factors,
    least_squares: bool,
) -> tuple[Array | None, list[Array]]:
    """Find each factor from its sketched unfolding. The core absorbs any change of basis."""
    factors = list(factors)
    for axis, unfolding in unfoldings.items():
        kronecker = sketch.kronecker(factors, skip=axis)
        if least_squares:
            solved = unfolding @ pseudo_inverse(unfold(core, axis) @ kronecker)
            factors[axis] = orthonormalize(solved)
            core = mode_product(core, factors[axis].T @ solved, axis)
        else:
            factors[axis] = _leading(unfolding @ kronecker.T, factors[axis].shape[1])
    return core, factors


def _update_core(
    design: Design, whole: Array, core: Array | None, least_squares: bool
) -> tuple[Array, float]:
    """Find the core from the sketch of the whole tensor; also return its error on that sketch."""
    if core is None or not least_squares:
        core = design.adjoint(whole)
    if least_squares:
        core = core + _correction(design, whole - design.forward(core))
    return core, math.sqrt(squared_norm((whole - design.forward(core))[None]))


def _constant_error(shape: Sequence[int], sketch: TensorSketch, whole: Array) -> float:
    """Estimate the relative error of the best constant, from the sketch of the whole tensor."""
    ones = cast_like(np.ones((max(shape), 1)), whole)
    constant = sketch.kronecker([ones[:length] for length in shape], skip=None)
    misfit = whole - (whole @ pseudo_inverse(constant)) @ constant
    return math.sqrt(squared_norm(misfit[None]) / (squared_norm(whole[None]) or 1.0))


@single_threaded_blas()
def _leading(matrix: Array, rank: int) -> Array:
    return tensor_of(matrix).leading_vectors(0, rank).vectors


def _correction(design: Design, residual: Array) -> Array:
    """Return the change of core that best explains a sketched residual."""
    target = design.adjoint(residual)

    def normal(row: Array) -> Array:
        return design.adjoint(design.forward(row.reshape(target.shape))).reshape(1, -1)

    solved = conjugate_gradients(normal, target.reshape(1, -1), _SOLVE_TOL, _MOST_STEPS)
    return solved.reshape(target.shape)


def at_hosvd_ranks(
    solve: Callable[[Ranks], Decomposition], X: Tensor, ranks: RanksOrTarget
) -> Decomposition:
    """Let a solver that needs ranks take a target too.

    An HOSVD chooses the ranks, and stands in for the solver's model if that misses the target.
    """
    if not isinstance(ranks, Target):
        return solve(ranks)
    pilot = hosvd_for(X, ranks, sequential=True)
    result = solve(ranks.ranks_from(X.shape, pilot.core.shape))
    return result.with_fallback(pilot, ranks.allowed(X.squared_norm))

"""TUCKER-TS and TUCKER-TTMTS of Malik and Becker (2018)."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence

import numpy as np

from .._kernels.backend import Array, like
from .._kernels.least_squares import conjugate_gradients
from .._kernels.products import flatten_samples, mode_product, squared_norm, unfold
from .._kernels.spectral import orthonormalize, pseudo_inverse
from .._sources import Gather, Source, computed_source
from .bases import axis_spectrum
from .progress import History, Stopping, stage
from .residuals import true_error
from .result import Decomposition
from .tensorsketch_operator import CoreOperator, TensorSketch

_CORE_TOL = 1e-2  # each solve starts from the last core, so the gains compound
_CORE_STEPS = 100


def sketch_dimensions(ranks: Sequence[int], factor: float) -> tuple[int, int]:
    """Return J1, for the unfoldings, and J2, for the whole tensor."""
    size = math.prod(ranks)
    return math.ceil(factor * size / min(ranks)), math.ceil(factor * size)


def entries_needed(shape: Sequence[int], ranks: Sequence[int], factor: float) -> int:
    """Count the entries of the sketches and of the largest array built from them."""
    first, second = sketch_dimensions(ranks, factor)
    solved = [(n, rank) for n, rank in zip(shape, ranks, strict=True) if rank < n]
    widest = max((math.prod(ranks) // rank for _, rank in solved), default=0)
    return first * (sum(n for n, _ in solved) + 2 * widest) + second * (2 * ranks[0] + 1)


def tucker_tensorsketch(
    source: Source,
    ranks: Sequence[int],
    factor: float,
    least_squares: bool,
    stopping: Stopping,
    rng: np.random.Generator,
) -> Decomposition:
    """Sketch in one pass, iterate on the sketches, and measure the error in another."""
    axes = [axis for axis, rank in enumerate(ranks) if rank < source.shape[axis]]
    with stage("embedding"):
        small, large = (
            TensorSketch.draw(source.shape, size, rng) for size in sketch_dimensions(ranks, factor)
        )
        unfoldings, whole = _sketch_data(source, small, large, axes)
        features = large.joint(skip=0)
    with stage("start"):
        factors = [
            _leading(unfoldings[axis], rank) if axis in axes else like(np.eye(rank), whole)
            for axis, rank in enumerate(ranks)
        ]

    def update_core(core: Array | None) -> tuple[Array, float]:
        with stage("core"):
            design = CoreOperator(large, features, factors)
            if core is None or not least_squares:
                core = design.adjoint(whole)
            if least_squares:
                core = core + _correction(design, whole - design.forward(core))
            return core, math.sqrt(squared_norm((whole - design.forward(core))[None]))

    history = History(source, stopping)
    core = update_core(None)[0] if least_squares else None
    while history.running:
        with stage("factors"):
            for axis in axes:
                kronecker = small.kronecker(factors, skip=axis)
                if least_squares:
                    solved = unfoldings[axis] @ pseudo_inverse(unfold(core, axis) @ kronecker)
                    factors[axis] = orthonormalize(solved)
                    core = mode_product(core, factors[axis].T @ solved, axis)
                else:
                    factors[axis] = _leading(unfoldings[axis] @ kronecker.T, ranks[axis])
        core, error = update_core(core)
        if history.improves(error):
            best = core, list(factors)
        history.add(error)
    with stage("finish"):
        return Decomposition(
            *best, true_error(source, *best), tuple(history.errors), history.converged
        )


def _sketch_data(
    source: Source, small: TensorSketch, large: TensorSketch, axes: list[int]
) -> tuple[dict[int, Array], Array]:
    """Return the (n_j, J1) sketch of each unfolding, and the J2 sketch of the whole."""
    features = small.joint(skip=0)

    def sketch(piece: Array, rows: slice) -> list[Array]:
        sketches = [
            features.apply(flatten_samples(piece), 1)
            if axis == 0
            else small.joint(axis, rows).apply(unfold(piece, axis), 1)
            for axis in axes
        ]
        return [*sketches, large.joint(None, rows).apply(piece.reshape(-1), 0)]

    combines = [Gather.STACK if axis == 0 else operator.add for axis in axes]
    *unfoldings, whole = source.scan(sketch, *combines, operator.add)
    return dict(zip(axes, unfoldings, strict=True)), whole


def _leading(matrix: Array, rank: int) -> Array:
    return axis_spectrum(computed_source(matrix), 0, rank).vectors


def _correction(design: CoreOperator, residual: Array) -> Array:
    """Return the change of core that best explains a sketched residual."""
    target = design.adjoint(residual)

    def normal(row: Array) -> Array:
        return design.adjoint(design.forward(row.reshape(target.shape))).reshape(1, -1)

    solved = conjugate_gradients(normal, target.reshape(1, -1), _CORE_TOL, _CORE_STEPS)
    return solved.reshape(target.shape)

"""The classic HOSVD of the feature axes, from batches that are seen once."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._kernels.backend import Array, as_float, cast_like, max_abs, roundoff
from .._kernels.products import Factors, fibres
from .._kernels.spectral import Spectrum, column_signs, root_spectrum, triangular_root
from .._tensors import DenseTensor, SparseTensor
from .._tensors.corners import Corners
from .._tensors.dense import merge_means
from .._tensors.ranks import ErrorBudget, Ranks, compressed_axes, core_shape, feasible_ranks
from .._tensors.targets import ErrorTarget, RanksOrTarget, Target


@dataclass(frozen=True)
class Summary:
    """All that the HOSVD needs from the samples so far, in the caller's units."""

    count: int
    mean: Array | None
    roots: Factors
    """Per axis, an R with R'R the scatter matrix, whose condition number is the square of R's."""


def summarize(X: DenseTensor | SparseTensor, ranks: Ranks, center: bool) -> Summary:
    """Summarize one batch along the axes that have a rank."""
    mean = X.mean() if center else None
    X = X if mean is None else X.centered(mean)
    roots: list[Array | None] = [None] * len(ranks)
    for axis in compressed_axes(ranks, 1):
        spectrum = X.all_vectors(axis, ranks[axis] or 0)
        vectors = as_float(spectrum.vectors, 64)
        roots[axis] = (vectors * cast_like(np.sqrt(spectrum.energies) * X.scale, vectors)).T
    return Summary(X.shape[0], mean, roots)


def merge(old: Summary, new: Summary) -> Summary:
    """Combine two summaries exactly."""
    count, mean, shift = old.count + new.count, None, None
    if new.mean is not None:
        old_mean = cast_like(old.mean, new.mean)
        _, mean = merge_means((old.count, old_mean), (new.count, new.mean))
        # The scatter between the two means, written as one more sample.
        shift = (new.mean - old_mean) * math.sqrt(old.count * new.count / count)
    roots = list(new.roots)
    for axis in compressed_axes(roots):
        between = [] if shift is None else [fibres(shift, axis - 1).T]
        roots[axis] = triangular_root(
            cast_like(old.roots[axis], roots[axis]), roots[axis], *between
        )
    return Summary(count, mean, roots)


def leading_factors(
    summary: Summary, shape: tuple[int, ...], ranks: RanksOrTarget
) -> tuple[Factors, list[np.ndarray | None]]:
    """Return each axis's factor and singular values, for ranks or a target."""
    axes = compressed_axes(summary.roots)
    scale = max((max_abs(summary.roots[axis]) for axis in axes), default=0.0) or 1.0
    spectra = {axis: root_spectrum(summary.roots[axis] / scale) for axis in axes}
    if isinstance(ranks, Target):
        ranks = _chosen_ranks(spectra, shape, ranks)
    ranks = feasible_ranks(shape, ranks)
    factors: list[Array | None] = [None] * len(shape)
    values: list[np.ndarray | None] = [None] * len(shape)
    for axis, spectrum in spectra.items():
        rank = ranks[axis] or 0
        spectrum = spectrum.leading(rank).padded(rank)
        factors[axis] = spectrum.vectors * column_signs(spectrum.vectors)
        values[axis] = np.sqrt(spectrum.energies) * scale
    return factors, values


def _chosen_ranks(spectra: dict[int, Spectrum], shape: tuple[int, ...], target: Target) -> Ranks:
    """Choose ranks by each axis's own discarded squared norm, since there is no core."""
    first, fixed = next(iter(spectra.values())), target.fixed
    free = {axis: each for axis, each in spectra.items() if axis in target.free}
    discarded = sum(spectra[axis].leading(fixed[axis] or 0).tail for axis in compressed_axes(fixed))
    target.require_attainable(discarded, first.retained, roundoff(first.vectors))
    if isinstance(target, ErrorTarget):
        budget = ErrorBudget(target.allowed(first.retained)).split(discarded, len(free))
        kept = {axis: len(budget.truncate(each).energies) for axis, each in free.items()}
        return target.ranks_from(shape, [kept.get(axis) for axis in range(len(shape))])
    corners = Corners.of_spectra(
        {axis: each.energies for axis, each in free.items()}, core_shape(shape, fixed)
    )
    chosen = target.best_corner(corners, discarded, first.retained, roundoff(first.vectors))
    return target.ranks_from(shape, chosen or ())

"""Compute the oversampled projection of a tensor, as its `Plan` says.

An *oversampled projection* is the data projected on factors that have a few extra columns beyond
their ranks. A factor's *width* is its rank plus those columns. The result is a small core that
contains nearly all that a model of the requested ranks could use.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import cast_like
from .._kernels.products import Factors, along, expand, only, without
from .._kernels.spectral import orthonormalize, recast
from .._tensors import Accuracy, Tensor, TuckerForm
from .._tensors.ranks import Ranks, compressed_axes
from ..embeddings._base import Embedding, draw_thin_map
from .hooi import factors_from_init, sweep
from .hosvd import truncate_axes
from .plan import Plan, is_big, stays_sparse

# The eigensolver's tolerance, as a fraction of the squared error. It can be loose because the extra
# columns make up for inaccurate vectors.
_LOOSE_TOL = 0.01
# Guessing a factor by a power step costs as much as the Gram matrix of an axis that is this many
# times as long as the factor's width.
_GUESS_COST = 6
# A gap below this fraction of the squared error is too small to fail the check of a sketch.
_SMALL_GAP = 0.02
# An HOSVD that retains this fraction of the squared norm of sparse data is assumed to have found
# its broad patterns.
_ENOUGH_RETAINED = 0.1


@dataclass(frozen=True)
class OversampledProjection:
    """An oversampled projection, with what `estimated_excess` needs to check it."""

    form: TuckerForm
    """The factors, with their extra columns last, and the projection on them."""
    error: float | None = None
    """The error of that projection, if the pass measured it."""
    gap: float = 0.0
    """The squared residual of a sketch's factors on the data, minus that on the sketch itself."""
    usable: float = 1.0
    """The fraction of the gap that better factors could remove. For pure noise it is near zero."""


def project_oversampled(
    X: Tensor,
    plan: Plan,
    embedding: Embedding,
    rng: np.random.Generator,
    measures_gap: bool = False,
) -> OversampledProjection:
    """Return the oversampled projection of X. With a sketch, that takes two passes."""
    if stays_sparse(X.shape, X.layout):
        return OversampledProjection(_by_sparse_sweeps(X, plan, rng))
    if plan.sketch_axis is None:
        return OversampledProjection(by_hosvd(X, plan.widths, plan.order))
    # A float32 sketch is safe if the gap or later sweeps would reveal any harm from it.
    may_round = is_big(X.shape) and not plan.by_power_step and (measures_gap or plan.may_round)
    sketch = make_sketch(X, plan, embedding, rng, may_round)
    if plan.by_power_step:
        fitted = by_hosvd(sketch, plan.widths)
        sketch_residual = sketch.projection_error(fitted.core.to_array(), fitted.factors)
        del sketch
        return by_power_step(X, fitted, sketch_residual)
    fitted = randomized_hosvd(
        sketch, tuple(without(plan.widths, plan.sketch_axis)), plan.order, rng
    )
    residual = (
        projection_residual(sketch, only(fitted.factors, *plan.learned)) if measures_gap else None
    )
    X = X.rounded(sketch.squared_norm - fitted.squared_norm) if plan.may_round else X
    factors, order = recast(fitted.factors, X.template), (plan.sketch_axis, *plan.order)
    del sketch, fitted

    def fit_rest(small: Tensor) -> TuckerForm:
        widths, initial = (
            tuple(without(plan.widths, *plan.learned)),
            without(factors, *plan.learned),
        )
        new = sweep(small, widths, initial, _low_accuracy(X.squared_norm), order)
        return TuckerForm.of(new.projection, new.factors)

    oversampled = project_on_learned(
        X, only(factors, *plan.learned), plan.ranks, residual, fit_rest
    )
    # A sketch with many fibres is not overfitted. A small gap then comes only from the uneven
    # weights that its few rows give the slices, and better factors would not remove it.
    return oversampled if plan.is_noisy else replace(oversampled, usable=0.0)


def _oversampled_sweep(X: Tensor, widths: Ranks, initial: Factors) -> TuckerForm:
    """Project on the factors that one HOOI sweep from `initial` finds at these widths."""
    pairs = zip(initial, widths, strict=True)
    factors = [None if factor is None else width and factor[:, :width] for factor, width in pairs]
    new = sweep(X, widths, factors, _low_accuracy(X.squared_norm))
    return TuckerForm.of(new.projection, new.factors)


def _low_accuracy(data_squared_norm: float = 0.0) -> Accuracy:
    """Return a loose tolerance for the eigensolver, for factors that have extra columns."""
    return Accuracy(_LOOSE_TOL, data_squared_norm)


def by_hosvd(X: Tensor, widths: Ranks, order: tuple[int, ...] = ()) -> TuckerForm:
    """Project on the factors of a sequential HOSVD, computed with a loose tolerance."""
    factors, core = truncate_axes(X, widths, _low_accuracy(), order=order)
    return TuckerForm.of(core, factors)


def make_sketch(
    X: Tensor, plan: Plan, embedding: Embedding, rng: np.random.Generator, may_round: bool = False
) -> Tensor:
    """Make the first pass, which replaces the slices of one axis by a few random sums of them."""
    assert plan.sketch_axis is not None
    length = X.shape[plan.sketch_axis]
    axis_map = draw_thin_map(embedding, length, plan.sketch_rows, rng)
    return X.embedded(along(plan.sketch_axis, axis_map, len(X.shape)), may_round)


def randomized_hosvd(
    X: Tensor, widths: Ranks, order: Sequence[int], rng: np.random.Generator
) -> TuckerForm:
    """Like `by_hosvd`, but without the Gram matrix of a long first axis.

    That axis's factor is guessed by a power step from random vectors, and solved last, from the
    projection on the other factors. On a long axis this is both faster and more accurate.
    """
    order = [axis for axis in order if widths[axis]]
    if len(order) <= 1 or X.shape[order[0]] <= _GUESS_COST * (widths[order[0]] or 0):
        return by_hosvd(X, widths, tuple(order))
    (first, *rest), accuracy = order, _low_accuracy(X.squared_norm)
    width = widths[first] or 0
    columns = cast_like(rng.standard_normal((X.shape[first], width)), X.template)
    image = X.cross(X.projected(along(first, columns, len(widths))).to_array(), first)
    guess = orthonormalize(image)
    on_guess = X.projected(along(first, guess, len(widths)))
    factors = truncate_axes(on_guess, widths, accuracy, order=rest)[0]
    del on_guess
    partial = X.projected(factors, uses=2)
    factors[first] = partial.leading_vectors(first, width, guess, accuracy).vectors
    return TuckerForm.of(partial.projected(only(factors, first)), factors)


def projection_residual(X: Tensor, bases: Factors) -> float:
    """Return the error of projecting on some bases."""
    return X.split(bases, math.sqrt(X.squared_norm))[1]


def project_on_learned(
    X: Tensor,
    bases: Factors,
    ranks: Ranks,
    sketch_residual: float | None,
    fit_rest: Callable[[Tensor], TuckerForm],
) -> OversampledProjection:
    """Project the data on the bases that were learned from its sketch, in one pass.

    The result is small, and `fit_rest` finds the remaining factors from it, free of sketching
    noise. If the residual of the bases on the sketch is given, the gap is measured too.
    """
    bases = recast(bases, X.template)
    small, residual = X.split(bases, sketch_residual or math.sqrt(X.squared_norm))
    rest = fit_rest(small)
    error = X.error_from_norm(rest.squared_norm)
    if error is None:  # Cancellation: measure the small tensor's residual, which takes no pass.
        error = math.hypot(residual, small.projection_error(rest.core.to_array(), rest.factors))
    form = TuckerForm(rest.core, TuckerForm(small, bases).lifted(rest.factors))
    if sketch_residual is None:
        return OversampledProjection(form, error)
    gap, usable = residual**2 - sketch_residual**2, 1.0
    if abs(gap) > _SMALL_GAP * error**2:
        # Assume that the other factors retain the same fraction of the bases' residual as of the
        # part of the data in the bases' extra columns.
        pairs = zip(bases, ranks, strict=True)
        at_ranks = [
            None if b is None else cast_like(np.eye(b.shape[1], rank), b) for b, rank in pairs
        ]
        retained, in_extra = (
            T.squared_norm - T.projected(at_ranks).squared_norm for T in (rest.core, small)
        )
        usable = retained / in_extra if 0 <= retained < in_extra else 1.0
    return OversampledProjection(form, error, gap, usable)


def by_power_step(X: Tensor, fitted: TuckerForm, sketch_residual: float) -> OversampledProjection:
    """Project many small samples by one power step from `fitted`, a model of their sketch."""
    form = power_step(X, fitted.core, without(fitted.factors, 0))
    # Sort the columns, since `estimated_excess` assumes that the last ones are the weakest.
    rotation = along(0, form.core.leading_vectors(0, form.core.shape[0]).vectors, len(X.shape))
    form = TuckerForm(form.core.projected(rotation), form.lifted(rotation))
    error = X.error_from_norm(form.squared_norm)
    # Every factor now comes from the data, so the gap matters only if it is large enough to be a
    # component that the sketch cancelled.
    return OversampledProjection(
        form, error, max((error or 0) ** 2 - sketch_residual**2, 0), usable=0.0
    )


def power_step(X: Tensor, cores: Tensor, features: Factors) -> TuckerForm:
    """Update the sample basis by one step of subspace iteration, and project X on it.

    The step multiplies the samples by the components that `cores` and the feature factors span.
    """
    rotation = along(0, cores.leading_vectors(0, cores.shape[0]).vectors, len(features))
    components = cast_like(expand(cores.projected(rotation).to_array(), features), X.template)
    basis, projected = X.power_step(0, components)
    return TuckerForm(projected, along(0, basis, len(features)))


def _by_sparse_sweeps(X: Tensor, plan: Plan, rng: np.random.Generator) -> TuckerForm:
    """Sweep from an HOSVD and, if that retains little, also from random positive vectors.

    A sketch of sparse data would be as large as the data. An HOSVD finds spikes and small blocks,
    but it ranks slices by their own norms, which on very sparse data say little. Positive vectors
    add the entries up, and so find broad patterns.
    """
    # The HOSVD is sequential, since axes solved independently can pick slices with no common entry.
    order = sorted(compressed_axes(plan.ranks), key=X.shape.__getitem__)
    if len(order) > 1 and order[-1] == 0:
        order.pop()  # A sweep solves the sample factor first, so it needs no initial guess.
    initial = truncate_axes(X, plan.ranks, _low_accuracy(X.squared_norm), order=order)[0]
    first = _oversampled_sweep(X, plan.widths, without(initial, 0))
    if first.squared_norm > _ENOUGH_RETAINED * X.squared_norm:
        return first
    pairs = zip(X.shape, without(plan.widths, 0), strict=True)
    positive = [width and rng.random((length, width)) for length, width in pairs]
    initial = without(
        _oversampled_sweep(
            X, plan.widths, factors_from_init(X, plan.widths, positive, rng)
        ).factors,
        0,
    )
    second = _oversampled_sweep(X, plan.widths, initial)
    return max(first, second, key=lambda form: form.squared_norm)

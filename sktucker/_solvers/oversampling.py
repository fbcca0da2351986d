"""Project a tensor on factors with spare columns, as its plan says.

The result is a small core that holds nearly all that a model of the wanted ranks could use.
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

# A search may leave this share of the squared error, as spare columns make up for it.
_ROUGH_TOL = 0.01
_GUESS_COST = 6  # A guess costs as much as the Gram matrix of an axis this many times its width.
_SMALL_GAP = 0.02  # A gap of this fraction of the squared error passes every check.
# An HOSVD that captures this share of sparse data has missed no broad pattern.
_ENOUGH_CAPTURED = 0.1


@dataclass(frozen=True)
class OversampledProjection:
    """What `project_oversampled` found."""

    form: TuckerForm
    """The factors with their spare columns last, and the projection on them."""
    error: float | None = None
    """The error of that projection, if the read measured it."""
    gap: float = 0.0
    """The squared norm that the factors from a sketch miss of the data, less that of the sketch."""
    usable: float = 1.0
    """The fraction of that which a model could hold. Of noise it is next to none."""


def project_oversampled(
    X: Tensor,
    plan: Plan,
    embedding: Embedding,
    rng: np.random.Generator,
    measures_gap: bool = False,
) -> OversampledProjection:
    """Follow the plan. With a sketch, that reads the data twice."""
    if stays_sparse(X.shape, X.layout):
        return OversampledProjection(_by_sparse_sweeps(X, plan, rng))
    if plan.sketch_axis is None:
        return OversampledProjection(by_hosvd(X, plan.widths, plan.order))
    # Either the gap or later sweeps show it if rounding the sketch did harm.
    may_round = is_big(X.shape) and not plan.by_power_step and (measures_gap or plan.may_round)
    sketch = make_sketch(X, plan, embedding, rng, may_round)
    if plan.by_power_step:
        fitted = by_hosvd(sketch, plan.widths)
        missed_in_sketch = sketch.projection_error(fitted.core.to_array(), fitted.factors)
        del sketch
        return by_power_step(X, fitted, missed_in_sketch)
    fitted = rough_hosvd(sketch, tuple(without(plan.widths, plan.sketch_axis)), plan.order, rng)
    missed = missed_by(sketch, only(fitted.factors, *plan.learned)) if measures_gap else None
    X = X.rounded(sketch.squared_norm - fitted.squared_norm) if plan.may_round else X
    factors, order = recast(fitted.factors, X.template), (plan.sketch_axis, *plan.order)
    del sketch, fitted

    def fit_rest(small: Tensor) -> TuckerForm:
        widths, start = tuple(without(plan.widths, *plan.learned)), without(factors, *plan.learned)
        new = sweep(small, widths, start, _rough(X.squared_norm), order)
        return TuckerForm.of(new.projection, new.factors)

    wide = project_on_learned(X, only(factors, *plan.learned), plan.ranks, missed, fit_rest)
    # With many fibres, a small gap comes only from how so few rows weigh the slices.
    return wide if plan.is_noisy else replace(wide, usable=0.0)


def _wide_sweep(X: Tensor, widths: Ranks, start: Factors) -> TuckerForm:
    """Project on the factors that one HOOI sweep from `start` finds at these widths."""
    pairs = zip(start, widths, strict=True)
    factors = [None if factor is None else width and factor[:, :width] for factor, width in pairs]
    new = sweep(X, widths, factors, _rough(X.squared_norm))
    return TuckerForm.of(new.projection, new.factors)


def _rough(data_squared_norm: float = 0.0) -> Accuracy:
    """Let a search for vectors stop early, since spare columns make up for what it leaves."""
    return Accuracy(_ROUGH_TOL, data_squared_norm)


def by_hosvd(X: Tensor, widths: Ranks, order: tuple[int, ...] = ()) -> TuckerForm:
    factors, core = truncate_axes(X, widths, _rough(), order=order)
    return TuckerForm.of(core, factors)


def make_sketch(
    X: Tensor, plan: Plan, embedding: Embedding, rng: np.random.Generator, may_round: bool = False
) -> Tensor:
    """Make the first pass, which replaces the slices of one axis by a few random sums of them."""
    assert plan.sketch_axis is not None
    length = X.shape[plan.sketch_axis]
    axis_map = draw_thin_map(embedding, length, plan.sketch_rows, rng)
    return X.embedded(along(plan.sketch_axis, axis_map, len(X.shape)), may_round)


def rough_hosvd(
    X: Tensor, widths: Ranks, order: Sequence[int], rng: np.random.Generator
) -> TuckerForm:
    """Like `by_hosvd`, which takes its first factor from the whole tensor.

    On a long axis it is both quicker and more accurate to guess that factor by a power step, and to
    find it last, from the others.
    """
    order = [axis for axis in order if widths[axis]]
    if len(order) <= 1 or X.shape[order[0]] <= _GUESS_COST * (widths[order[0]] or 0):
        return by_hosvd(X, widths, tuple(order))
    (first, *rest), accuracy = order, _rough(X.squared_norm)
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


def missed_by(X: Tensor, bases: Factors) -> float:
    """Return the error of projecting on some bases."""
    return X.split(bases, math.sqrt(X.squared_norm))[1]


def project_on_learned(
    X: Tensor,
    bases: Factors,
    ranks: Ranks,
    missed_in_sketch: float | None,
    fit_rest: Callable[[Tensor], TuckerForm],
) -> OversampledProjection:
    """Project the data on bases that come from its sketch, in one read.

    The result is small, and `fit_rest` finds the remaining factors from it, free of noise.
    """
    bases = recast(bases, X.template)
    small, missed = X.split(bases, missed_in_sketch or math.sqrt(X.squared_norm))
    rest = fit_rest(small)
    error = X.error_from_norm(rest.squared_norm)
    if error is None:  # The residual of the small tensor takes no further read.
        error = math.hypot(missed, small.projection_error(rest.core.to_array(), rest.factors))
    form = TuckerForm(rest.core, TuckerForm(small, bases).lifted(rest.factors))
    if missed_in_sketch is None:
        return OversampledProjection(form, error)
    gap, usable = missed**2 - missed_in_sketch**2, 1.0
    if abs(gap) > _SMALL_GAP * error**2:
        # The other axes keep as much of what the bases miss as of what their spare columns hold.
        pairs = zip(bases, ranks, strict=True)
        narrow = [
            None if b is None else cast_like(np.eye(b.shape[1], rank), b) for b, rank in pairs
        ]
        kept, held = (T.squared_norm - T.projected(narrow).squared_norm for T in (rest.core, small))
        usable = kept / held if 0 <= kept < held else 1.0
    return OversampledProjection(form, error, gap, usable)


def by_power_step(X: Tensor, fitted: TuckerForm, missed_in_sketch: float) -> OversampledProjection:
    """Project many small samples on the sample basis that a model of their sketch leads to."""
    form = power_step(X, fitted.core, without(fitted.factors, 0))
    # The check takes the last columns for the weakest.
    turn = along(0, form.core.leading_vectors(0, form.core.shape[0]).vectors, len(X.shape))
    form = TuckerForm(form.core.projected(turn), form.lifted(turn))
    error = X.error_from_norm(form.squared_norm)
    # Every factor now comes from the data, so only a lost component can make the gap matter.
    return OversampledProjection(
        form, error, max((error or 0) ** 2 - missed_in_sketch**2, 0), usable=0.0
    )


def power_step(X: Tensor, cores: Tensor, features: Factors) -> TuckerForm:
    """Multiply the samples by the components that these cores span, and project X on the result."""
    turn = along(0, cores.leading_vectors(0, cores.shape[0]).vectors, len(features))
    components = cast_like(expand(cores.projected(turn).to_array(), features), X.template)
    basis, projected = X.power_step(0, components)
    return TuckerForm(projected, along(0, basis, len(features)))


def _by_sparse_sweeps(X: Tensor, plan: Plan, rng: np.random.Generator) -> TuckerForm:
    """Sweep from an HOSVD and, if that captures little, also from random positive vectors.

    A sketch of sparse data would be as large as the data. An HOSVD finds spikes and small blocks,
    but it ranks slices by their own norms, which on very sparse data say little. Positive vectors
    add the entries up, and so find broad patterns.
    """
    # Axes that are solved apart can pick slices that share no entry, so the HOSVD is sequential.
    order = sorted(compressed_axes(plan.ranks), key=X.shape.__getitem__)
    if len(order) > 1 and order[-1] == 0:
        order.pop()  # A sweep begins with the sample factor, and needs no start for it.
    start = truncate_axes(X, plan.ranks, _rough(X.squared_norm), order=order)[0]
    first = _wide_sweep(X, plan.widths, without(start, 0))
    if first.squared_norm > _ENOUGH_CAPTURED * X.squared_norm:
        return first
    pairs = zip(X.shape, without(plan.widths, 0), strict=True)
    positive = [width and rng.random((length, width)) for length, width in pairs]
    start = without(
        _wide_sweep(X, plan.widths, factors_from_init(X, plan.widths, positive, rng)).factors, 0
    )
    second = _wide_sweep(X, plan.widths, start)
    return max(first, second, key=lambda form: form.squared_norm)

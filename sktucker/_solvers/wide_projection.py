"""Project a tensor on factors with spare columns, by the route that its plan names.

The result is a small core that holds nearly all that a model of the wanted ranks could use.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.backend import like
from .._kernels.products import Factors, along, expand, only, without
from .._kernels.spectral import orthonormalize, recast
from .._model.decomposition import Decomposition
from .._tensors import Accuracy, Tensor, TuckerForm
from .._tensors.ranks import Ranks, compressed_axes
from ..embeddings._base import Embedding, draw_thin_map
from .hooi import plain_start, sweep
from .hosvd import truncate_axes
from .plan import Plan, Route

# A search may leave this share of the squared error, as spare columns make up for it.
_ROUGH_TOL = 0.01
_SHORT_AXIS = 64  # Up to this length, a Gram matrix and its eigenvectors cost less than a guess.
# An HOSVD that captures this share of sparse data has missed no broad pattern.
_ENOUGH_CAPTURED = 0.1


@dataclass(frozen=True)
class WideProjection:
    """What `project_widely` found."""

    form: TuckerForm
    """The factors with their spare columns last, and the projection on them."""
    error: float | None = None
    """The error of that projection, if the read measured it."""
    gap: float = 0.0
    """The squared norm that the factors from a sketch miss of the data, less that of the sketch."""
    usable: float = 1.0
    """The fraction of that which a model could hold. Of noise it is next to none."""
    on_sample_basis: TuckerForm | None = None
    """The projection on the sample factor alone, which the power step route gets for free."""


def project_widely(
    X: Tensor, plan: Plan, embedding: Embedding, rng: np.random.Generator
) -> WideProjection:
    """Follow the plan's route. Those with a sketch read the data twice."""
    if plan.route is Route.SKETCH:
        return _by_sketch(X, plan, embedding, rng)
    if plan.route is Route.POWER_STEP:
        sketch = make_sketch(X, plan, embedding, rng)
        fitted = by_hosvd(sketch, plan.widths)
        core = fitted.core.to_array()
        model = Decomposition(core, fitted.factors, sketch.projection_error(core, fitted.factors))
        del sketch
        return by_power_step(X, model, plan.widths)
    if plan.route is Route.SPARSE:
        return WideProjection(_by_sparse_sweeps(X, plan, rng))
    assert plan.route is Route.HOSVD  # The other two routes need no projection.
    return WideProjection(by_hosvd(X, plan.widths, plan.order))


def _wide_sweep(X: Tensor, widths: Ranks, start: Factors) -> TuckerForm:
    """Project on the factors that one HOOI sweep from `start` finds at these widths."""
    pairs = zip(start, widths, strict=True)
    factors = [None if factor is None else width and factor[:, :width] for factor, width in pairs]
    new = sweep(X, widths, factors, _rough(X.squared_norm))
    return TuckerForm.of(new.projection, new.factors)


def _rough(data_squared_norm: float = 0.0) -> Accuracy:
    """Let a search for vectors stop early, since spare columns make up for what it leaves."""
    return Accuracy(_ROUGH_TOL, data_squared_norm, is_rough=True)


def by_hosvd(X: Tensor, widths: Ranks, order: tuple[int, ...] = ()) -> TuckerForm:
    factors, core = truncate_axes(X, widths, _rough(), order=order)
    return TuckerForm.of(core, factors)


def make_sketch(X: Tensor, plan: Plan, embedding: Embedding, rng: np.random.Generator) -> Tensor:
    """Make the first pass, which replaces the slices of one axis by a few random sums of them."""
    assert plan.sketch_axis is not None
    length = X.shape[plan.sketch_axis]
    axis_map = draw_thin_map(embedding, length, plan.sketch_rows, rng)
    return X.times(along(plan.sketch_axis, axis_map, len(X.shape)), uses=2)


def rough_hosvd(
    X: Tensor, widths: Ranks, order: Sequence[int], rng: np.random.Generator
) -> TuckerForm:
    """Like `by_hosvd`, which takes its first factor from the whole tensor.

    On a long axis it is both quicker and more accurate to guess that factor by a power step, and to
    find it last, from the others.
    """
    order = [axis for axis in order if widths[axis]]
    if len(order) <= 1 or X.shape[order[0]] <= _SHORT_AXIS:
        return by_hosvd(X, widths, tuple(order))
    (first, *rest), accuracy = order, _rough(X.squared_norm)
    width = widths[first] or 0
    columns = like(rng.standard_normal((X.shape[first], width)), X.template)
    guess = orthonormalize(
        X.cross(X.projected(along(first, columns, len(widths))).to_array(), first)
    )
    factors = truncate_axes(
        X.projected(along(first, guess, len(widths))), widths, accuracy, order=rest
    )[0]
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
    missed_in_sketch: float,
    fit_rest: Callable[[Tensor], TuckerForm],
) -> WideProjection:
    """Project the data on bases that come from its sketch, in one read.

    The result is small, and `fit_rest` finds the remaining factors from it, free of noise.
    """
    bases = recast(bases, X.template)
    small, missed = X.split(bases, missed_in_sketch)
    rest = fit_rest(small)
    error = X.identity_error(rest.squared_norm)
    if error is None:  # The residual of the small tensor takes no further read.
        error = math.hypot(missed, small.projection_error(rest.core.to_array(), rest.factors))
    form = TuckerForm(rest.core, TuckerForm(small, bases).lifted(rest.factors))
    # The other axes keep of what the bases miss about as much as of what their spare columns hold.
    pairs = zip(bases, ranks, strict=True)
    narrow = [None if b is None else like(np.eye(b.shape[1], rank), b) for b, rank in pairs]
    in_spare = missed_by(small, narrow) ** 2
    usable = missed_by(rest.core, narrow) ** 2 / in_spare if in_spare else 1.0
    return WideProjection(form, error, missed**2 - missed_in_sketch**2, usable)


def _by_sketch(
    X: Tensor, plan: Plan, embedding: Embedding, rng: np.random.Generator
) -> WideProjection:
    """Learn factors from a sketch, and project the data on as few of them as make it small."""
    assert plan.sketch_axis is not None
    sketch = make_sketch(X, plan, embedding, rng)
    fitted = rough_hosvd(sketch, tuple(without(plan.widths, plan.sketch_axis)), plan.order, rng)
    bases = only(fitted.factors, *plan.from_sketch)
    missed_in_sketch = missed_by(sketch, bases)
    if plan.may_round:
        X = X.rounded(squared_error=sketch.squared_norm - fitted.squared_norm)
    others = recast(without(fitted.factors, *plan.from_sketch), X.template)
    del sketch, fitted

    def fit_rest(small: Tensor) -> TuckerForm:
        widths, order = (
            tuple(without(plan.widths, *plan.from_sketch)),
            (plan.sketch_axis or 0, *plan.order),
        )
        new = sweep(small, widths, others, _rough(X.squared_norm), order=order)
        return TuckerForm.of(new.projection, new.factors)

    return project_on_learned(X, bases, plan.ranks, missed_in_sketch, fit_rest)


def by_power_step(X: Tensor, model: Decomposition, widths: Ranks) -> WideProjection:
    """Multiply the samples by the components of a model of their sketch, for the sample factor.

    The same pass projects the data on that factor, and the result is small.
    """
    components = like(expand(model.core, without(model.factors, 0)), X.template)
    basis, small = X.power_step(0, components)
    features = by_hosvd(small, tuple(without(widths, 0)))
    # The check takes the last columns for the weakest.
    turn = along(0, features.core.leading_vectors(0, basis.shape[1]).vectors, len(widths))
    form = TuckerForm(features.core.projected(turn), [basis @ turn[0], *features.factors[1:]])
    error = X.identity_error(form.squared_norm)
    gap = max(error**2 - model.error**2, 0.0) if error else 0.0
    return WideProjection(form, error, gap, 1.0, TuckerForm(small, along(0, basis, len(widths))))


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
        _wide_sweep(X, plan.widths, plain_start(X, plan.widths, positive, rng)).factors, 0
    )
    second = _wide_sweep(X, plan.widths, start)
    return max(first, second, key=lambda form: form.squared_norm)

"""Project a tensor on factors with spare columns, by the route that its plan names.

The result is a small core that holds nearly all that a model of the wanted ranks could use.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._kernels.backend import Array, like
from .._kernels.products import Factors, along, expand, only, without
from .._kernels.spectral import orthonormalize, recast
from .._tensors import Accuracy, Tensor, TuckerForm
from .._tensors.ranks import Ranks, compressed_axes
from ..embeddings._base import Embedding, draw_thin_map
from .hooi import plain_start, sweep
from .hosvd import truncate_axes
from .plan import Plan, Route

# A search may leave this share of the squared error, as spare columns make up for it.
_ROUGH_TOL = 0.01
# An HOSVD that captures this share of sparse data has missed no broad pattern.
_ENOUGH_CAPTURED = 0.1


@dataclass(frozen=True)
class WideProjection:
    """What `project_widely` found."""

    form: TuckerForm
    """The factors with their spare columns last, and the projection on them."""
    on_sample_basis: TuckerForm | None = None
    """The projection on the sample factor alone, which the power step route gets for free."""


def project_widely(
    X: Tensor, plan: Plan, embedding: Embedding, rng: np.random.Generator
) -> WideProjection:
    """Follow the plan's route. Those with a sketch read the data twice."""
    if plan.route is Route.SKETCH:
        return WideProjection(_by_sketch(X, plan, embedding, rng))
    if plan.route is Route.POWER_STEP:
        return _by_power_step(X, plan, embedding, rng)
    if plan.route is Route.SPARSE:
        return WideProjection(_by_sparse_sweeps(X, plan, rng))
    assert plan.route is Route.HOSVD  # The other two routes need no projection.
    return WideProjection(by_hosvd(X, plan.widths, plan.order))


def wide_sweep(X: Tensor, widths: Ranks, start: Factors) -> TuckerForm:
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


def _by_sketch(X: Tensor, plan: Plan, embedding: Embedding, rng: np.random.Generator) -> TuckerForm:
    """Learn factors from a sketch, and project the data on as few of them as make it small.

    That small tensor then gives the factors of the remaining axes, free of the sketch's noise.
    """
    assert plan.sketch_axis is not None
    axis, sketch = plan.sketch_axis, make_sketch(X, plan, embedding, rng)
    factors, sketch_core = _fit_sketch(sketch, plan, rng)
    if plan.may_round:
        X = X.rounded(squared_error=sketch.squared_norm - sketch_core.squared_norm)
    del sketch
    factors, accuracy = recast(factors, X.template), _rough(X.squared_norm)

    small = X.projected(only(factors, *plan.from_sketch), uses=2)  # This is the second pass.
    remaining = plan.order[len(plan.from_sketch) :]
    if width := plan.widths[axis]:
        partial = small.projected(only(factors, *remaining), uses=2)
        factors[axis] = _factor_of_sketched_axis(partial, sketch_core, axis, width, accuracy)
        del partial
        small = small.projected(only(factors, axis))
    if remaining:
        new = sweep(
            small, tuple(only(plan.widths, *remaining)), only(factors, *remaining), accuracy
        )
        factors = [new.factors[a] if a in remaining else factor for a, factor in enumerate(factors)]
        small = new.projection
    return TuckerForm.of(small, factors)


def _factor_of_sketched_axis(
    data: Tensor, sketch: Tensor, axis: int, width: int, accuracy: Accuracy
) -> Array:
    """Search the data for this factor, with a head start from the sketch's strongest slices."""
    count = along(axis, min(width, sketch.shape[axis]), len(sketch.shape))
    strongest = by_hosvd(sketch, tuple(count)).core.to_array()
    start = orthonormalize(data.cross(like(strongest, data.template), axis))
    return data.leading_vectors(axis, width, start, accuracy).vectors


def _fit_sketch(sketch: Tensor, plan: Plan, rng: np.random.Generator) -> tuple[list[Array], Tensor]:
    """Return factors for all axes but the sketched one, and the sketch's projection on them.

    A sequential HOSVD takes its first factor from the whole sketch. If that is noisy, it is both
    quicker and more accurate to guess that factor, and to find it last, from the others.
    """
    accuracy = _rough(sketch.squared_norm)
    if not plan.sketch_is_noisy or len(plan.order) <= 1:
        factors, core = truncate_axes(sketch, plan.widths, accuracy, order=plan.order)
        return factors, TuckerForm.of(core, factors).core
    (first, *rest), n_axes = plan.order, len(plan.shape)
    width = plan.widths[first] or 0
    columns = like(rng.standard_normal((plan.shape[first], width)), sketch.template)
    image = sketch.cross(sketch.projected(along(first, columns, n_axes)).to_array(), first)
    guess = orthonormalize(image)
    on_guess = sketch.projected(along(first, guess, n_axes))
    factors = truncate_axes(on_guess, plan.widths, accuracy, order=rest)[0]
    del on_guess
    partial = sketch.projected(factors, uses=2)
    factors[first] = partial.leading_vectors(first, width, guess, accuracy).vectors
    return factors, partial.projected(only(factors, first), uses=2)


def _by_power_step(
    X: Tensor, plan: Plan, embedding: Embedding, rng: np.random.Generator
) -> WideProjection:
    """Multiply the samples by the components of their sketch, which gives the sample factor.

    The same pass projects the data on that factor, and the result is small.
    """
    fitted = by_hosvd(make_sketch(X, plan, embedding, rng), plan.widths)
    components = expand(fitted.core.to_array(), without(fitted.factors, 0))
    basis, small = X.power_step(0, components)
    features = by_hosvd(small, tuple(without(plan.widths, 0)))
    form = TuckerForm(features.core, [basis, *features.factors[1:]])
    return WideProjection(form, TuckerForm(small, only(form.factors, 0)))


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
    first = wide_sweep(X, plan.widths, without(start, 0))
    if first.squared_norm > _ENOUGH_CAPTURED * X.squared_norm:
        return first
    pairs = zip(X.shape, without(plan.widths, 0), strict=True)
    positive = [width and rng.random((length, width)) for length, width in pairs]
    start = without(
        wide_sweep(X, plan.widths, plain_start(X, plan.widths, positive, rng)).factors, 0
    )
    second = wide_sweep(X, plan.widths, start)
    return max(first, second, key=lambda form: form.squared_norm)

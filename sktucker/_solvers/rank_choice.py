"""Choose the ranks for a target among the corners of an oversampled core, in few passes.

A *corner* keeps the first few slices of the core along each axis. The *budget* is the squared
error, or the number of entries, that the target allows.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import cast_like, roundoff
from .._kernels.products import Factors, cheapest_order, only, squared_norm, without
from .._model.decomposition import Decomposition, n_parameters
from .._tensors import Tensor, TuckerForm, tensor_of
from .._tensors.corners import Corners
from .._tensors.ranks import (
    Ranks,
    compressed_axes,
    core_shape,
    feasible_ranks,
    full_ranks_to_none,
    require_dense_core,
)
from .._tensors.targets import ErrorTarget, RanksOrTarget, SizeTarget, Target
from .._thresholds import THIN_ROWS
from ..embeddings import Embedding
from .hooi import hooi
from .hosvd import hosvd, hosvd_within
from .oversampling import by_hosvd, make_sketch, projection_residual
from .plan import Plan, first_to_project, is_small, longest_axis, sketch_rows
from .refinement import squared_roundoff
from .stopping import StoppingRule
from .whole import fit_whole

# The corner is within the budget already, so a few sweeps with a loose tolerance suffice.
_STOPPING = StoppingRule(tol=1e-3, max_iter=15)
# The fit at any fixed ranks decides whether a share can be met, so it must converge.
_FIXED_STOPPING = StoppingRule(tol=1e-5, max_iter=100)
_FIRST_WIDTH = 32  # Most shares need lower ranks than this, so one projection suffices.
_EXTRA = 4  # A rank is accepted once its factor has this many extra columns.
# A width grows to 1.5 times its rank plus this, so that one round usually suffices.
_GROWTH_EXTRA = 8
# Factors from a sketch raise the error by about a sixth of their gap (see `oversampling.py`), both
# relative to the model's. So a gap of this fraction of the squared error costs under 1%.
_LARGEST_GAP = 0.05

Sizes = tuple[int, ...]
"""One rank or width for every axis."""


def fit_to_target(
    X: Tensor,
    target: Target,
    embedding: Embedding,
    rng: np.random.Generator,
    stopping: StoppingRule,
) -> Decomposition:
    """Choose the ranks, and return the best model within their oversampled core."""
    plan = _plan(X, target)
    sketching = f"sketch shape {X.shape} to {plan.sketch_shape}; " if plan.sketch_rows else ""
    stopping.log(f"plan: {sketching}find the best ranks for {target}")
    if is_solved_by_svd(X, target):
        model = hosvd_for(X, target, sequential=True)
    elif plan.sketch_rows:
        model = _fit_corner(X, target, _choose_in_passes(X, target, plan, embedding, rng))
    else:
        model = _fit_corner(X, target, _choose_at_once(X, target))
    stopping.log(f"chose ranks {tuple(model.core.shape)}")
    return replace(model, history=(model.error,), sketch_size=plan.sketch_shape)


def is_solved_by_svd(X: Tensor, target: Target) -> bool:
    """Return whether there is one rank to choose, that of a matrix."""
    return len(X.shape) == 2 and target.chooses_all


def hosvd_for(X: Tensor, ranks: RanksOrTarget, *, sequential: bool) -> Decomposition:
    """Make an HOSVD at given ranks, within an error by the classic rule, or of a size."""
    if isinstance(ranks, ErrorTarget):
        return hosvd_within(X, ranks.allowed(X.squared_norm), sequential=sequential, target=ranks)
    ranks = choose_ranks(X, ranks) if isinstance(ranks, Target) else ranks
    return hosvd(X, ranks, sequential=sequential)


def choose_ranks(X: Tensor, target: Target) -> Ranks:
    """Return the ranks of the best corner, without a sketch."""
    choice = _choose_at_once(X, target)
    return target.ranks_from(X.shape, choice.ranks or choice.form.core.shape)


def _plan(X: Tensor, target: Target) -> Plan:
    """Choose the first widths, and a sketch of large dense data if that shortens an axis."""
    widths = _first_widths(X.shape, target)
    plan = Plan(X.shape, (None,) * len(X.shape), widths, ())
    axis = longest_axis(X.shape, X.layout, range(len(X.shape)))
    rows = min(sketch_rows(X.shape[axis], 0), max(X.shape[axis] // 2 // THIN_ROWS, 1) * THIN_ROWS)
    # A sketch does not show how much of the budget any fixed axes use.
    suits = target.chooses_all and len(X.shape) > 2 and max(widths) <= _FIRST_WIDTH
    if suits and rows < X.shape[axis] and not (is_small(X.shape) or X.layout.is_sparse):
        return replace(plan, sketch_axis=axis, sketch_rows=rows)
    return plan


def _first_widths(shape: Sizes, target: Target) -> Sizes:
    """Return the first widths. For a size, they exceed the equal ranks that would fill it."""
    width = _FIRST_WIDTH
    if isinstance(target, SizeTarget):

        def size_at(rank: int) -> int:
            return n_parameters(shape, target.ranks_from(shape, [min(rank, n) for n in shape]))

        width = _grown(bisect.bisect(range(1, max(shape) + 1), target.size, key=size_at))
    return tuple(min(width, length) for length in shape)


def _grown(rank: int) -> int:
    return rank + rank // 2 + _GROWTH_EXTRA


def _fit_corner(X: Tensor, target: Target, choice: _Choice) -> Decomposition:
    """Improve the chosen corner by HOOI on the oversampled core."""
    core = choice.form.core
    # If no corner meets the budget, that is below roundoff, and the whole core comes closest.
    sizes = only(choice.ranks or core.shape, *target.free)
    ranks = full_ranks_to_none(core.shape, feasible_ranks(core.shape, tuple(sizes)))
    corner = [
        r and cast_like(np.eye(n, r), X.template) for n, r in zip(core.shape, ranks, strict=True)
    ]
    # HOOI never raises the error, so from the corner it stays within the budget.
    inner = hooi(core, ranks, corner, _STOPPING)
    return Decomposition(
        inner.core, choice.form.lifted(inner.factors), math.hypot(choice.error, inner.error)
    )


@dataclass(frozen=True)
class _View:
    """The data, a sketch or a projection in which to search for ranks. `shape` is the data's."""

    tensor: Tensor
    shape: Sizes
    bases: Factors = ()
    """If it is a projection of the data, the factors that it was projected on."""
    error: float = 0.0
    """The error of that projection."""
    fixed_axes: Sequence[int] = ()
    """The axes whose ranks are not to be chosen."""

    @staticmethod
    def of_projection(X: Tensor, bases: Factors) -> _View:
        """Project the data on these factors, in one pass unless cancellation hides the error."""
        if not compressed_axes(bases):
            return _View(X, X.shape)
        small = X.projected(bases, uses=2)
        error = X.error_from_norm(small.squared_norm) or X.residual(small.to_array(), bases)
        return _View(small, X.shape, bases, error)

    def oversampled_hosvd(self, widths: Sizes) -> TuckerForm:
        """Return its sequential HOSVD at these widths, lowered to what its shape allows."""
        shape = self.tensor.shape
        within = feasible_ranks(
            shape, tuple(without(list(map(min, widths, shape)), *self.fixed_axes))
        )
        require_dense_core(core_shape(shape, within))
        sizes = {axis: within[axis] or 0 for axis in compressed_axes(within)}
        order = cheapest_order(shape, sizes, self.tensor.layout.contiguous_axis)
        return by_hosvd(self.tensor, within, tuple(order))

    def narrowed(self, bases: Factors) -> _View:
        """Project it further, on factors of its own axes."""
        inner = _View.of_projection(self.tensor, bases)
        error = math.hypot(self.error, inner.error)
        return replace(self, tensor=inner.tensor, bases=self._lifted(bases), error=error)

    def lifted(self, form: TuckerForm) -> TuckerForm:
        """Turn a form of this tensor into one of the data."""
        return TuckerForm(form.core, self._lifted(form.factors))

    def _lifted(self, factors: Factors) -> Factors:
        return TuckerForm(self.tensor, self.bases or [None] * len(self.shape)).lifted(factors)


@dataclass(frozen=True)
class _Choice:
    """An oversampled projection of the data, and its best corner, if one meets the target."""

    form: TuckerForm
    error: float
    """The error of the whole projection."""
    ranks: Sizes | None
    widths: Sizes
    """The widths for the next search."""
    is_final: bool
    """Whether every rank has its extra columns, so that no further projection is needed."""

    @property
    def corner_error(self) -> float:
        """The error of the model that keeps the corner."""
        core = self.form.core.to_array()
        outside = squared_norm(core) - squared_norm(core[tuple(map(slice, self.ranks or ()))])
        return math.sqrt(self.error**2 + max(outside, 0.0))


def _choose_in_passes(
    X: Tensor, target: Target, plan: Plan, embedding: Embedding, rng: np.random.Generator
) -> _Choice:
    """Guess the widths from a sketch, and project the data on a few factors of those widths.

    If the budget needs more columns of these factors, or if they overfit the sketch, the next pass
    projects on other ones.
    """
    view = _View(make_sketch(X, plan, embedding, rng), X.shape)
    reduced: tuple[int, ...] = (plan.sketch_axis or 0,)
    choice = _choose(view, target, X.squared_norm, core_shape(X.shape, plan.widths))
    overfits = False
    while True:
        reduced, bases = _next_bases(X, view, choice, reduced)
        is_from_sketch = not view.bases
        earlier_error = projection_residual(view.tensor, bases) if is_from_sketch else view.error
        del view
        view = _View.of_projection(X, bases)
        new = _choose(view, target, X.squared_norm, choice.widths)
        negligible = _LARGEST_GAP * new.corner_error**2 + squared_roundoff(X)
        if is_from_sketch:  # Test the gap between the residuals on the data and on the sketch.
            overfits = view.error**2 - earlier_error**2 > negligible
        elif overfits:
            # The bases came from the last projection, so they may still be poor if that had a
            # larger error than the whole model has now.
            overfits = earlier_error**2 - new.corner_error**2 > negligible
        if new.is_final and not (overfits and view.bases):
            return new
        # The passes end, since no width shrinks, and `overfits` lasts only while the error falls.
        choice = replace(new, widths=tuple(map(max, choice.widths, new.widths)))


def _next_bases(
    X: Tensor, view: _View, choice: _Choice, reduced: Sequence[int]
) -> tuple[tuple[int, ...], Factors]:
    """Return the axes on which to project the data next, and their factors, found in this view.

    The view has shortened the `reduced` axes, so it cannot improve their factors.
    """
    widths = full_ranks_to_none(X.shape, tuple(without(choice.widths, *reduced)))
    order, count = first_to_project(X.shape, widths, X.layout)
    axes, form = order[:count], choice.form
    if any(form.core.shape[axis] < choice.widths[axis] - _EXTRA for axis in axes):
        form = view.lifted(view.oversampled_hosvd(choice.widths))
    pairs = zip(only(form.factors, *axes), choice.widths, strict=True)
    return axes, [None if factor is None else factor[:, :width] for factor, width in pairs]


def _choose_at_once(X: Tensor, target: Target) -> _Choice:
    """Search the data itself, or its projection on the best factors of any fixed ranks."""
    others = [axis for axis in range(len(X.shape)) if axis not in target.free]
    view = _View(X, X.shape, fixed_axes=others)
    if compressed_axes(fixed := full_ranks_to_none(X.shape, target.fixed)):
        first = fit_whole(X, feasible_ranks(X.shape, fixed), _FIXED_STOPPING)
        target.require_attainable(first.error**2, X.squared_norm, roundoff(X.template))
        view = _View(tensor_of(first.core), X.shape, first.factors, first.error, others)
    elif is_small(X.shape) and not X.layout.is_sparse:  # A file is then read only once.
        view = replace(view, tensor=tensor_of(X.to_array()))
    return _choose(view, target, X.squared_norm, _first_widths(X.shape, target))


def _choose(view: _View, target: Target, squared_norm: float, widths: Sizes) -> _Choice:
    """Enlarge the core of a view until its best corner leaves extra columns on every axis."""
    while True:
        shape, reduced = view.tensor.shape, compressed_axes(view.bases)
        form = view.oversampled_hosvd(widths)
        core = form.core.to_array()
        error = math.hypot(view.error, view.tensor.projection_error(core, form.factors))
        corners = Corners.of_core(core, tuple(without(view.shape, *view.fixed_axes)))
        corner = target.best_corner(corners, error**2, squared_norm, roundoff(core))
        ranks = None if corner is None else core_shape(core.shape, corner)
        # Without a corner, any axis may be the one that lacks columns.
        needs = ranks or widths
        wanted = tuple(
            min(_grown(rank) if ranks else 2 * rank, length)
            for rank, length in zip(needs, view.shape, strict=True)
        )
        lacking = [
            axis
            for axis, length in enumerate(view.shape)
            if axis not in view.fixed_axes
            and min(needs[axis] + _EXTRA, length) > min(widths[axis], shape[axis])
        ]
        # If an already projected axis lacks columns, stop: the others would grow to make up for it.
        is_too_narrow = any(axis in lacking and widths[axis] > shape[axis] for axis in reduced)
        if is_too_narrow or all(widths[axis] >= shape[axis] for axis in lacking):
            return _Choice(view.lifted(form), error, ranks, wanted, is_final=not lacking)
        widths = tuple(map(max, widths, wanted))
        if ranks and not view.tensor.layout.is_sparse:
            # As some ranks grow, the others only fall, so their factors need not be found again.
            pairs = zip(without(form.factors, *lacking), ranks, strict=True)
            view = view.narrowed([f if f is None else f[:, : r + _GROWTH_EXTRA] for f, r in pairs])

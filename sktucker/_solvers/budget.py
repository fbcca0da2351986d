"""Find the smallest model whose error is within a budget, as a float `rank` asks.

A *corner* of a core keeps the first few slices along each axis. The sums of the squared entries
give the error of every corner at once, so the ranks are chosen on a wide core, without the data.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import Array, like, rounding, to_numpy
from .._kernels.products import Factors, cheapest_order, only, without
from .._model.decomposition import Decomposition
from .._tensors import Tensor, TuckerForm, tensor_of
from .._tensors.ranks import (
    Budget,
    Ranks,
    compressed_axes,
    core_shape,
    lower_ranks,
    require_dense_core,
    truncating,
)
from .._tensors.shares import axes_of, chooses_all, require_reach
from .._thresholds import THIN_ROWS
from ..embeddings import Embedding
from .hooi import hooi
from .hosvd import hosvd
from .plan import Plan, first_to_project, is_small, longest_axis, sketch_rows
from .stopping import Stopping
from .whole import fit_whole
from .wide_projection import by_hosvd, make_sketch

# The corner is within the budget already, so a few loose sweeps will do.
_STOPPING = Stopping(tol=1e-3, max_iter=15)
_FIXED_STOPPING = Stopping(tol=1e-5, max_iter=100)  # This fit decides whether a share is in reach.
_FIRST_WIDTH = 32  # Most shares need lower ranks than this, so their first projection is the last.
_SPARE = 4  # A rank counts as found once its axis has this many columns beyond it.
# A width grows to half again its rank and this many more, so that one round mostly does.
_GROWTH_SPARE = 8

Sizes = tuple[int, ...]
"""One rank or width for every axis."""


def smallest_corner(core: Array, lengths: Ranks, allowed: float) -> Ranks | None:
    """Return the ranks with the fewest parameters that drop at most this much squared norm.

    `lengths` has the rows of each factor, or `None` for an axis that must stay whole.
    """
    if allowed < 0:
        return None
    # Sums run fastest along a long last axis.
    axes = sorted(compressed_axes(lengths), key=core.shape.__getitem__)
    whole = [axis for axis in range(len(lengths)) if axis not in axes]
    energies = np.square(to_numpy(core).transpose(*whole, *axes), dtype=np.float64, order="C")
    dropped = _dropped_by_corners(energies.sum(tuple(range(len(whole)))) if whole else energies)
    # The last axis takes the lowest rank that the others allow.
    is_within = dropped <= allowed
    ranks = list(np.ix_(*(np.arange(1, width + 1) for width in dropped.shape[:-1])))
    ranks.append(is_within.argmax(axis=-1) + 1)
    sizes = math.prod(ranks, start=math.prod(core.shape[axis] for axis in whole))
    sizes = sizes + sum((lengths[axis] or 0) * rank for axis, rank in zip(axes, ranks, strict=True))
    best = np.unravel_index(np.where(is_within[..., -1], sizes, np.inf).argmin(), np.shape(sizes))
    chosen = dict(
        zip(axes, [*(int(index) + 1 for index in best), int(ranks[-1][best])], strict=True)
    )
    return tuple(chosen.get(axis) for axis in range(len(lengths)))


def _dropped_by_corners(energies: np.ndarray) -> np.ndarray:
    """Return the energy outside the corner that ends at each entry.

    That is what the other axes drop, plus what the last axis drops of the rest. Subtracting what
    is inside from the total would lose a small budget in the rounding of a large offset.
    """
    if energies.ndim == 0:
        return np.zeros(())
    dropped = _dropped_by_corners(energies.sum(-1))[..., None]
    beyond = np.zeros(energies.shape)
    np.cumsum(energies[..., :0:-1], axis=-1, out=beyond[..., -2::-1])
    for axis in range(energies.ndim - 1):
        # Adding whole slices is several times faster than `cumsum` across them.
        for before, after in itertools.pairwise(np.moveaxis(beyond, axis, 0)):
            after += before
    beyond += dropped
    return beyond


def fit_budget(
    X: Tensor, share: float, embedding: Embedding, rng: np.random.Generator, stopping: Stopping
) -> Decomposition:
    """Choose the ranks for a share, and return the best model within their wide core."""
    plan = _plan(X, share)
    sketching = f"sketch shape {X.shape} to {plan.sketch_shape}; " if plan.sketch_rows else ""
    stopping.say(f"plan: {sketching}find the smallest core that keeps {share}")
    if len(X.shape) == 2 and chooses_all(share):
        model = hosvd(X, share, sequential=True)
    else:
        model = _fit_smallest(X, share, plan, embedding, rng)
    stopping.say(f"chose ranks {tuple(model.core.shape)}")
    return replace(model, history=(model.error,), sketch_size=plan.sketch_shape)


def _plan(X: Tensor, share: float) -> Plan:
    """Give the first widths, and a sketch of large dense data if that shortens an axis."""
    widths = tuple(min(_FIRST_WIDTH, length) for length in X.shape)
    plan = Plan(X.shape, (None,) * len(X.shape), widths, ())
    axis = longest_axis(X.shape, X.layout, range(len(X.shape)))
    rows = min(sketch_rows(X.shape[axis], 0), max(X.shape[axis] // 2 // THIN_ROWS, 1) * THIN_ROWS)
    # A sketch cannot tell how much of the budget any fixed axes use.
    suits = (
        chooses_all(share) and len(X.shape) > 2 and not (is_small(X.shape) or X.layout.is_sparse)
    )
    return (
        replace(plan, sketch_axis=axis, sketch_rows=rows)
        if suits and rows < X.shape[axis]
        else plan
    )


def _fit_smallest(
    X: Tensor, share: float, plan: Plan, embedding: Embedding, rng: np.random.Generator
) -> Decomposition:
    if plan.sketch_rows:
        choice = _choose_in_passes(X, share, plan, embedding, rng)
    else:
        allowed = Budget.of_share(share, X.squared_norm).allowed
        choice = _choose(_view_to_search(X, share), allowed, core_shape(X.shape, plan.widths))
    core = choice.form.core
    # Without a corner, the budget is below rounding, and the whole core comes closest.
    sizes = only(choice.ranks or core.shape, *axes_of(share, len(X.shape))[0])
    ranks = truncating(core.shape, lower_ranks(core.shape, tuple(sizes)))
    corner = [r and like(np.eye(n, r), X.template) for n, r in zip(core.shape, ranks, strict=True)]
    # HOOI never loses ground, so from the corner it stays within the budget.
    inner = hooi(core, ranks, corner, _STOPPING)
    return Decomposition(
        inner.core, choice.form.lifted(inner.factors), math.hypot(choice.error, inner.error)
    )


@dataclass(frozen=True)
class _View:
    """A tensor that is cheap to search, and stands for data of this shape."""

    tensor: Tensor
    shape: Sizes
    bases: Factors = ()
    """If it is a projection of the data, the factors that it was projected on."""
    error: float = 0.0
    """What that projection lost."""
    fixed_axes: Sequence[int] = ()
    """The axes whose ranks are not to be chosen."""

    @staticmethod
    def of_projection(X: Tensor, bases: Factors) -> _View:
        """Project the data on these factors, in one pass unless rounding hides the error."""
        if not compressed_axes(bases):
            return _View(X, X.shape)
        small = X.projected(bases, uses=2)
        error = X.identity_error(small.squared_norm) or X.residual(small.to_array(), bases)
        return _View(small, X.shape, bases, error)

    def widely(self, widths: Sizes) -> TuckerForm:
        """Return its sequential HOSVD at these widths, as far as it has them."""
        shape = self.tensor.shape
        within = lower_ranks(shape, tuple(without(list(map(min, widths, shape)), *self.fixed_axes)))
        require_dense_core(core_shape(shape, within))
        sizes = {axis: within[axis] or 0 for axis in compressed_axes(within)}
        order = cheapest_order(shape, sizes, self.tensor.layout.contiguous_axis)
        return by_hosvd(self.tensor, within, tuple(order))

    def lifted(self, form: TuckerForm) -> TuckerForm:
        """Turn a form of this tensor into one of the data."""
        bases = self.bases or [None] * len(self.shape)
        return TuckerForm(form.core, TuckerForm(self.tensor, bases).lifted(form.factors))


@dataclass(frozen=True)
class _Choice:
    """A wide projection of the data, and its smallest corner within the budget, if it has one."""

    form: TuckerForm
    error: float
    """The error of the whole wide projection."""
    ranks: Sizes | None
    widths: Sizes
    """The widths for the next search."""
    is_final: bool
    """Whether another projection of the data has nothing to offer."""


def _choose_in_passes(
    X: Tensor, share: float, plan: Plan, embedding: Embedding, rng: np.random.Generator
) -> _Choice:
    """Guess the widths from a sketch, and project the data on a few factors of those widths.

    If the budget needs more columns of these factors, the next pass projects on other ones.
    """
    view = _View(make_sketch(X, plan, embedding, rng), X.shape)
    allowed = Budget.of_share(share, X.squared_norm).allowed
    reduced: tuple[int, ...] = (plan.sketch_axis or 0,)
    choice = _choose(view, allowed, core_shape(X.shape, plan.widths))
    while True:
        widths = truncating(X.shape, tuple(without(choice.widths, *reduced)))
        order, count = first_to_project(X.shape, widths, X.layout)
        reduced, form = order[:count], choice.form
        if any(form.core.shape[axis] < choice.widths[axis] - _SPARE for axis in reduced):
            form = view.lifted(view.widely(choice.widths))
        pairs = zip(only(form.factors, *reduced), choice.widths, strict=True)
        bases = [None if factor is None else factor[:, :width] for factor, width in pairs]
        del view, form
        view = _View.of_projection(X, bases)
        new = _choose(view, allowed, choice.widths)
        if new.is_final:
            return new
        # From here on no width shrinks, so the passes must end.
        choice = replace(new, widths=tuple(map(max, choice.widths, new.widths)))


def _view_to_search(X: Tensor, share: float) -> _View:
    """Return the data, projected on the best factors of any axes whose ranks are fixed."""
    free, fixed = axes_of(share, len(X.shape))
    others = [axis for axis in range(len(X.shape)) if axis not in free]
    if compressed_axes(fixed := truncating(X.shape, fixed)):
        first = fit_whole(X, lower_ranks(X.shape, fixed), _FIXED_STOPPING)
        require_reach(share, first.error**2, X.squared_norm, rounding(X.template))
        return _View(tensor_of(first.core), X.shape, first.factors, first.error, others)
    if chooses_all(share) and not X.layout.is_sparse:
        # Such data is too small to sketch, so a file is read once and not in each step.
        require_dense_core(X.shape)
        X = tensor_of(X.to_array())
    return _View(X, X.shape, fixed_axes=others)


def _choose(view: _View, allowed: float, widths: Sizes) -> _Choice:
    """Widen the core of a view until its smallest corner leaves spare columns on every axis."""
    shape, reduced = view.tensor.shape, compressed_axes(view.bases)
    while True:
        form = view.widely(widths)
        core = form.core.to_array()
        error = math.hypot(view.error, view.tensor.projection_error(core, form.factors))
        corner = smallest_corner(
            core, tuple(without(view.shape, *view.fixed_axes)), allowed - error**2
        )
        ranks = None if corner is None else core_shape(core.shape, corner)
        # Without a corner, any axis may be the one that lacks columns.
        needs = ranks or widths
        wanted = tuple(
            min(rank + rank // 2 + _GROWTH_SPARE if ranks else 2 * rank, length)
            for rank, length in zip(needs, view.shape, strict=True)
        )
        lacking = [
            axis
            for axis, length in enumerate(view.shape)
            if axis not in view.fixed_axes
            and min(needs[axis] + _SPARE, length) > min(widths[axis], shape[axis])
        ]
        # The other axes must not go on growing to make up for a projection that was too narrow.
        is_too_narrow = any(axis in lacking and widths[axis] > shape[axis] for axis in reduced)
        if is_too_narrow or all(widths[axis] >= shape[axis] for axis in lacking):
            return _Choice(view.lifted(form), error, ranks, wanted, is_final=not lacking)
        widths = tuple(map(max, widths, wanted))

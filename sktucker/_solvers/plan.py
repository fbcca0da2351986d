"""Decide how to fit a tensor, before any of it is read."""

from __future__ import annotations

import enum
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from .. import _thresholds as thresholds
from .._kernels.products import cheapest_order, without
from .._tensors import Layout
from .._tensors.ranks import Ranks, compressed_axes, core_shape, lower_ranks, truncating
from .._tensors.shares import chooses_all

# The docstring of `make_plan` quotes these values, so change both.

_SMALL_SIZE = 2**20  # Up to this many entries, exact work on a whole tensor takes milliseconds.
_BIG_SIZE = 2**23  # Above this, reading a tensor takes longer than its eigenproblems do.
_LARGE_PROJECTION = 0.3  # A projection above this share of the data saves too little to be made.
_SMALL_PROJECTION = 1 / 12  # One up to this share is cheap to keep and to work on.
_SKETCH_SHARE = 1 / 9  # A sketch must keep at most this share of its axis to beat an HOSVD.
_BIG_SKETCH_SHARE = 0.3  # On a big tensor an HOSVD is dearer, so a larger sketch still pays.
_FULL_ROWS = 48  # More rows cost more than the spare columns that would do as much good.
_ROWS_BEYOND_RANK = 24  # At a high rank, a full sketch wants this many rows more than the rank.
_ROUGH_ROWS = 24  # A start needs fewer, since sweeps follow.
_ROUGH_SKETCH_SHARE = 0.5  # A rough sketch pays if it keeps at most this share of its axis.
_BUDGET_SKETCH_SHARE = 0.5  # A float rank always takes a sketch, of at most this share of its axis.
_SLICES_PER_SEGMENT = 1024  # A very long axis gets a segment of the sketch for every so many.
_CONTIGUOUS_WEIGHT = 0.5  # The contiguous axis is slow to sketch, and counts as this much shorter.
_FIBRES_PER_COLUMN = 2  # A factor needs about so many fibres to learn each column from.
_ROWS_PER_COLUMN = 32  # With so many rows, a sketch finds its own axis's factor in one step.
_MANY_FIBRES = 100  # With so many per unit of an axis's length, the noise of a sketch averages out.
_SPARE = 4  # With this many columns beyond the rank, near-equal components can be told apart.
_SLICES_PER_SPARE = 4  # A short axis gets fewer spare columns, or it would hardly shrink.
_MOST_SPARE = 12  # More than this slow the second pass by more than they lower the error.
_MOST_ROUGH_SPARE = 6  # A start gains less from them.
_REFINING_SPARE = 8  # After a failed check, twice the usual number finds what was missed.
_FIRST_WIDTH = 32  # Most shares need lower ranks than this, so their first projection is the last.


class Goal(enum.Enum):
    """What a fit is for. The values complete the sentence "Aim at ..."."""

    CONVERGED = "a converged fit"  # TuckerHOOI
    CLOSE = "an error within 1% of a converged fit's"  # dr="auto"
    START = "a start for other sweeps"  # init="auto", with holes or on sparse data
    PROJECTION = "a wide projection for non-negative sweeps"  # It takes no shortcut.


class Route(enum.Enum):
    """How a fit finds its wide projection: the tensor projected on factors with spare columns."""

    SVD = "svd"
    WHOLE = "whole"
    SPARSE = "sparse"
    POWER_STEP = "power step"
    SKETCH = "sketch"
    HOSVD = "hosvd"


@dataclass(frozen=True)
class Plan:
    """The choices for one fit. In `ranks` and `widths`, `None` means that an axis stays whole."""

    goal: Goal
    route: Route
    shape: tuple[int, ...]
    ranks: Ranks
    widths: Ranks
    """The columns of each factor of the wide projection: its rank, and the spare ones."""
    sketch_axis: int | None = None
    sketch_rows: int = 0
    """The length of that axis in the sketch."""
    order: tuple[int, ...] = ()
    """The other axes that have a width, in the order in which they are projected."""
    from_sketch: tuple[int, ...] = ()
    """The first few of those, which keep the factors that the sketch gave them."""
    may_round: bool = False
    """Whether float64 data may be read in float32 until the final sweeps begin."""
    share: float | None = None
    """A float rank. The ranks are then still to be chosen, and the widths are only the first."""

    @property
    def sketch_shape(self) -> tuple[int, ...]:
        """The shape of the sketch, or of the tensor if there is none."""
        lengths = enumerate(self.shape)
        return tuple(self.sketch_rows if axis == self.sketch_axis else n for axis, n in lengths)

    @property
    def refining_widths(self) -> Ranks:
        """The widths of the sweeps that follow a failed check."""
        return _widths(self.shape, self.ranks, _REFINING_SPARE)

    def __str__(self) -> str:
        steps = [f"aim at {self.goal.value}", f"take the {self.route.value!r} route"]
        if self.sketch_axis is not None:
            steps.append(f"sketch shape {self.shape} to {self.sketch_shape}")
        if self.share is not None:
            return "; ".join([*steps, f"find the smallest core that keeps {self.share}"])
        if self.route not in (Route.SVD, Route.WHOLE):
            precision = ", in float32 if the error allows" if self.may_round else ""
            steps.append(f"project to {core_shape(self.shape, self.widths)}{precision}")
        return "; ".join([*steps, f"fit a core of {core_shape(self.shape, self.ranks)}"])


def make_plan(shape: tuple[int, ...], ranks: Ranks | float, layout: Layout, goal: Goal) -> Plan:
    """Choose how to fit a tensor. The first row that applies gives the route.

    | route | taken if | the wide projection is |
    | --- | --- | --- |
    | svd | the goal is to converge, and the problem is a matrix | not needed |
    | whole | the goal is to converge, and the tensor is ordinary or hardly shrinks | not needed |
    | sparse | the tensor is sparse and not small | found by sweeps over the nonzeros |
    | power step | the samples are many and small | found from a long sketch of the samples |
    | sketch | a sketch pays | found from a sketch of the longest axis |
    | hosvd | no other row applies | a sequential HOSVD |

    - The *goal* of `TuckerHOOI` is to converge. That of `dr="auto"` is to come close, but the plan
      changes it to converging on sparse data that is not small, and on matrices and small tensors
      that it cannot sketch. The other goals are a start, and a projection for `NonNegativeTucker`.
    - The problem is a *matrix* if the tensor has two axes, or if only one axis is compressed.
    - A tensor is *small* up to 2^20 entries, and *big* above 2^23. It is *ordinary* if it is small,
      or dense and not big. It *hardly shrinks* if its wide projection would keep over 30% of the
      entries.
    - With R the highest rank, a *long sketch* has 32 (R + 4) rows. Samples are *many and small* if
      their axis is compressed, that sketch keeps at most a ninth of it, and R + 4 samples have at
      most 2^16 entries.
    - A *full sketch* has 48 rows, or R + 24, or 8 for every 1024 slices: the most of these, rounded
      down to a multiple of 8. It pays if it keeps at most a ninth of its axis, or 30% on a big
      tensor.
    - A start takes a *rough sketch* instead. It has 24 rows, fewer on a short axis, and more if the
      ranks need them. It pays if it keeps at most half of its axis.
    - Neither kind pays unless the wide projection shrinks some other axis too.
    - The axis that is contiguous in memory counts as half as long, since it is slow to sketch.
      A small tensor counts as C-ordered.
    - Each factor gets at least 4 *spare columns*. A full or rough sketch is *noisy* if its longest
      other axis has under 100 fibres for each of its slices. A factor then gets one spare column
      for every 4 slices: up to 12 after a full sketch, and up to 6 after a rough one.
    - A float rank starts with 32 columns on each axis. It takes the svd route if the tensor has two
      axes, the whole route if it is small, and the sparse route if it is sparse. Otherwise it takes
      a full sketch, of at most half of the axis but at least 8 rows. If that would not shorten the
      axis, it takes the whole route. So does a share that chooses only some of the ranks.
    """
    if isinstance(ranks, float):
        return _for_share(shape, ranks, layout, goal)
    ranks, size = truncating(shape, ranks), math.prod(shape)
    widths = _widths(shape, ranks)
    is_matrix = len(shape) == 2 or len(compressed_axes(ranks)) <= 1
    is_small = size <= _SMALL_SIZE
    if is_small:
        # The order in memory makes no difference to the time, so it must make none to the model.
        layout = replace(layout, contiguous_axis=len(shape) - 1)
    is_sparse = stays_sparse(shape, layout)
    hardly_shrinks = math.prod(core_shape(shape, widths)) > _LARGE_PROJECTION * size

    plan = Plan(goal, Route.HOSVD, shape, ranks, widths)
    sketched = _plan_power_step(plan) or _plan_sketch(plan, layout)
    if goal is Goal.CLOSE and (is_sparse or (not sketched and (is_matrix or is_small))):
        return make_plan(shape, ranks, layout, Goal.CONVERGED)
    if goal is Goal.CONVERGED and is_matrix:
        return replace(plan, route=Route.SVD, widths=(None,) * len(shape))
    is_ordinary = size <= _BIG_SIZE and not is_sparse
    if goal is Goal.CONVERGED and (is_ordinary or hardly_shrinks):
        return replace(plan, route=Route.WHOLE, widths=(None,) * len(shape))
    if is_sparse:
        return replace(plan, route=Route.SPARSE)
    # A factor of high rank depends most on the others, so it is found after them.
    order = sorted(_samples_last(compressed_axes(widths), layout), key=lambda a: ranks[a] or 0)
    return sketched or replace(plan, order=tuple(order))


def is_big(shape: tuple[int, ...]) -> bool:
    """Tell whether reading a tensor takes longer than its eigenproblems do."""
    return math.prod(shape) > _BIG_SIZE


def stays_sparse(shape: tuple[int, ...], layout: Layout) -> bool:
    """Tell whether a tensor is sparse, and too large to be treated as if it were dense."""
    return layout.is_sparse and math.prod(shape) > _SMALL_SIZE


def _widths(shape: tuple[int, ...], ranks: Ranks, most_spare: int = 0) -> Ranks:
    """Add the spare columns: one for every four slices, up to `most_spare`, but at least four."""

    def width(rank: int, length: int) -> int:
        spare = max(min(length // _SLICES_PER_SPARE, most_spare), _SPARE)
        return min(rank + spare, length)

    widths = tuple(rank and width(rank, length) for rank, length in zip(ranks, shape, strict=True))
    return truncating(shape, lower_ranks(shape, widths))


def _for_share(shape: tuple[int, ...], share: float, layout: Layout, goal: Goal) -> Plan:
    """Plan the search for the ranks that keep a share of the squared norm."""
    widths = tuple(min(_FIRST_WIDTH, length) for length in shape)
    plan = Plan(goal, Route.SKETCH, shape, (None,) * len(shape), widths, share=share)
    if not chooses_all(share):  # A sketch cannot tell how much of the budget the other axes use.
        return replace(plan, route=Route.WHOLE)
    if len(shape) == 2:
        return replace(plan, route=Route.SVD)
    if math.prod(shape) <= _SMALL_SIZE:
        return replace(plan, route=Route.WHOLE)
    if layout.is_sparse:
        return replace(plan, route=Route.SPARSE)
    axis = longest_axis(shape, layout, range(len(shape)))
    rows = min(
        _full_rows(plan, axis), max(int(_BUDGET_SKETCH_SHARE * shape[axis]), thresholds.THIN_ROWS)
    )
    rows -= rows % thresholds.THIN_ROWS
    if rows >= shape[axis]:  # Every axis is so short that a sketch would be as large as the data.
        return replace(plan, route=Route.WHOLE)
    return replace(plan, sketch_axis=axis, sketch_rows=rows)


def _plan_power_step(plan: Plan) -> Plan | None:
    """Plan for samples that are many and small, or return `None` if they are not."""
    n_samples, sample_size = plan.shape[0], math.prod(plan.shape[1:])
    width = _highest(plan.ranks) + _SPARE
    rows = _ROWS_PER_COLUMN * width
    are_many = rows <= _SKETCH_SHARE * n_samples
    # As in `DenseTensor.power_step`, which then needs only one pass.
    are_small = width * sample_size <= thresholds.CACHED_SIZE
    if plan.ranks[0] is None or not (are_many and are_small):
        return None
    return replace(plan, route=Route.POWER_STEP, sketch_axis=0, sketch_rows=rows)


def _plan_sketch(plan: Plan, layout: Layout) -> Plan | None:
    """Plan for a sketch of the longest axis, or return `None` if none pays."""
    shape, size = plan.shape, math.prod(plan.shape)
    axis = longest_axis(shape, layout, range(len(shape)))
    if not compressed_axes(without(plan.widths, axis)):
        return None  # A sketch tells only about the other axes' factors.
    # Below the big size, a sequential HOSVD is so quick that only a small full sketch beats it.
    most_rows = (_BIG_SKETCH_SHARE if is_big(shape) else _SKETCH_SHARE) * shape[axis]
    rows = _full_rows(plan, axis)
    is_rough = plan.goal is Goal.START
    if is_rough:
        rows, most_rows = _rough_rows(plan, axis), _ROUGH_SKETCH_SHARE * shape[axis]
    if rows > most_rows:
        return None

    longest_other = max(n for other, n in enumerate(shape) if other != axis)
    n_fibres = size // shape[axis] * rows // longest_other
    is_noisy = n_fibres < _MANY_FIBRES * longest_other
    # Noise blurs the factors, and more spare columns make up for that.
    most_spare = _MOST_ROUGH_SPARE if is_rough else _MOST_SPARE
    widths = _widths(shape, plan.ranks, most_spare if is_noisy else 0)
    if not compressed_axes(without(widths, axis)):
        widths = plan.widths  # With more spare columns, no other axis would shrink.
    order, count = first_to_project(shape, tuple(without(widths, axis)), layout)
    return replace(
        plan,
        route=Route.SKETCH,
        widths=widths,
        sketch_axis=axis,
        sketch_rows=rows,
        order=order,
        from_sketch=order[:count],
        may_round=plan.goal is Goal.CONVERGED,
    )


def first_to_project(
    shape: tuple[int, ...], widths: Ranks, layout: Layout
) -> tuple[tuple[int, ...], int]:
    """Order the axes that have a width, and count how many it takes to make the data small.

    Factors from a sketch are noisy, so a pass projects on as few as leave a result to store.
    """
    sizes = {axis: widths[axis] or 0 for axis in compressed_axes(widths)}
    order = _samples_last(cheapest_order(shape, sizes, layout.contiguous_axis), layout)
    count, kept_share = 0, 1.0
    while count < len(order) and kept_share > _SMALL_PROJECTION:
        kept_share *= sizes[order[count]] / shape[order[count]]
        count += 1
    return order, count


def longest_axis(shape: tuple[int, ...], layout: Layout, axes: Iterable[int]) -> int:
    """Return the longest of some axes. The contiguous one counts as shorter."""
    lengths = list(map(float, shape))
    lengths[layout.contiguous_axis] *= _CONTIGUOUS_WEIGHT
    return max(axes, key=lengths.__getitem__)


def _full_rows(plan: Plan, axis: int) -> int:
    """Return the rows of a full sketch, in whole segments of `THIN_ROWS`."""
    rows = max(_FULL_ROWS, _highest(plan.ranks) + _ROWS_BEYOND_RANK)
    rows -= rows % thresholds.THIN_ROWS
    return max(rows, plan.shape[axis] // _SLICES_PER_SEGMENT * thresholds.THIN_ROWS)


def _rough_rows(plan: Plan, axis: int) -> int:
    """Return the rows of a rough sketch, in whole segments of `THIN_ROWS`."""
    half = int(_ROUGH_SKETCH_SHARE * plan.shape[axis])
    others = [n for other, n in enumerate(core_shape(plan.shape, plan.widths)) if other != axis]
    needed = math.ceil(_FIBRES_PER_COLUMN * max(others) ** 2 / math.prod(others))
    rows = max(min(_ROUGH_ROWS, half - half % thresholds.THIN_ROWS), needed)
    return rows + -rows % thresholds.THIN_ROWS


def _highest(ranks: Ranks) -> int:
    return max(rank or 0 for rank in ranks)


def _samples_last(axes: Sequence[int], layout: Layout) -> tuple[int, ...]:
    """Put the sample axis last, as the dearest to work on, unless it is the contiguous one."""
    return tuple(sorted(axes, key=lambda axis: axis == 0 and layout.contiguous_axis != 0))

"""Decide how to compute a tensor's first oversampled projection, before any data is read."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from .. import _thresholds as thresholds
from .._kernels.products import cheapest_order, without
from .._tensors import Layout
from .._tensors.ranks import (
    Ranks,
    compressed_axes,
    core_shape,
    feasible_ranks,
    full_ranks_to_none,
    oversampled_ranks,
)

_SMALL_SIZE = 2**20  # Up to this many entries, exact work on a whole tensor takes milliseconds.
_BIG_SIZE = 2**23  # Above this, reading a tensor takes longer than its eigenproblems do.
SMALL_PROJECTION = 1 / 12  # A projection up to this fraction of the data is cheap to keep.
# A sketch saves time only up to this DR: for a low-accuracy fit; for a big tensor, whose HOSVD is
# expensive; and otherwise.
_MAX_DR_LOW_ACCURACY, _MAX_DR_BIG, _MAX_DR = 0.5, 0.3, 1 / 9
_SKETCH_ROWS = 48  # Beyond this many rows, extra columns are the cheaper way to accuracy.
_ROWS_BEYOND_RANK = 24  # At a high rank, a sketch needs this many rows more than the rank.
_SLICES_PER_SEGMENT = 1024  # A very long axis gets one segment of the sketch per this many slices.
# The contiguous axis is slow to sketch, so its length is weighted by this.
_CONTIGUOUS_WEIGHT = 0.5
# With this many sketch rows per column of the sample factor, one power step finds that factor.
_ROWS_PER_COLUMN = 32
_MANY_FIBRES = 100  # With this many fibres per slice of an axis, sketching noise averages out.
# Columns beyond the rank, which separate components of nearly equal strength. A low-accuracy fit
# takes the middle number. Any other takes the least after an HOSVD, and the most after a noisy
# sketch.
_FEWEST_EXTRA, _EXTRA, _MOST_EXTRA = 4, 6, 12
# A short axis gets one extra column per this many slices, so that it still shrinks.
_SLICES_PER_EXTRA = 4


@dataclass(frozen=True)
class Plan:
    """The choices for one fit. In `ranks` and `widths`, `None` means that an axis stays whole."""

    shape: tuple[int, ...]
    ranks: Ranks
    widths: Ranks
    """The number of columns of each oversampled factor: its rank, plus the extra columns."""
    order: tuple[int, ...]
    """The axes to project, in order. A sketched axis is among them only before a power step."""
    sketch_axis: int | None = None
    sketch_rows: int = 0
    """The length of that axis in the sketch."""
    learned: tuple[int, ...] = ()
    """The axes whose factors come from the sketch, and on which the second pass projects the data.

    The sketch does not embed them. The other factors come from the result of that pass.
    """
    by_power_step: bool = False
    """Whether the second pass is a power step of the sample factor, for many small samples."""
    is_noisy: bool = True
    """Whether the sketch has so few fibres that the factors can overfit it."""
    may_round: bool = False
    """Whether float64 data may be read in float32, if the sketch shows that the error is large."""

    @property
    def sketch_shape(self) -> tuple[int, ...]:
        """The shape of the sketch, or of the tensor if there is none."""
        lengths = enumerate(self.shape)
        return tuple(self.sketch_rows if axis == self.sketch_axis else n for axis, n in lengths)

    def __str__(self) -> str:
        steps = [f"sketch shape {self.shape} to {self.sketch_shape}"] if self.sketch_rows else []
        oversampled = f"project to {core_shape(self.shape, self.widths)}"
        steps.append("make a power step" if self.by_power_step else oversampled)
        return "; ".join([*steps, f"fit a core of {core_shape(self.shape, self.ranks)}"])


def make_plan(shape: tuple[int, ...], ranks: Ranks, layout: Layout, *, low_accuracy: bool) -> Plan:
    """Plan a sketch of the longest axis if that is faster, and otherwise an HOSVD.

    A low-accuracy plan accepts a noisier sketch, for callers whose sweeps remove that noise
    quickly.
    """
    ranks = full_ranks_to_none(shape, ranks)
    if is_small(shape):
        # The order in memory makes no difference to the time, so it must make none to the model.
        layout = replace(layout, contiguous_axis=len(shape) - 1)
    widths = (
        low_accuracy_widths(shape, ranks)
        if low_accuracy
        else oversampled_ranks(shape, ranks, _FEWEST_EXTRA)
    )
    widths = full_ranks_to_none(shape, widths)
    # A factor of high rank depends most on the others, so it is found after them.
    order = sorted(_samples_last(compressed_axes(widths), layout), key=lambda a: ranks[a] or 0)
    plan = Plan(shape, ranks, widths, tuple(order))
    if stays_sparse(shape, layout):
        return plan

    width = widths[0] or 0
    rows = _ROWS_PER_COLUMN * width
    if are_small_samples(shape, width) and rows <= _MAX_DR * shape[0]:
        return replace(plan, sketch_axis=0, sketch_rows=rows, by_power_step=True)

    axis = longest_axis(shape, layout, range(len(shape)))
    rows = sketch_rows(shape[axis], max(rank or 0 for rank in ranks))
    max_dr = _MAX_DR_LOW_ACCURACY if low_accuracy else _MAX_DR_BIG if is_big(shape) else _MAX_DR
    # A sketch gives factors only for the other axes.
    shrinks = compressed_axes(without(widths, axis))
    # Without a factor on the sketched axis, the second pass would update no factor.
    is_idle = low_accuracy and ranks[axis] is None and not is_big(shape)
    if rows > max_dr * shape[axis] or is_idle or not shrinks:
        return plan
    longest_other = max(n for other, n in enumerate(shape) if other != axis)
    is_noisy = math.prod(shape) // shape[axis] * rows < _MANY_FIBRES * longest_other**2
    if is_noisy and not low_accuracy:
        extra = [min(max(n // _SLICES_PER_EXTRA, _FEWEST_EXTRA), _MOST_EXTRA) for n in shape]
        enlarged = oversampled_ranks(shape, ranks, extra)
        widths = enlarged if compressed_axes(without(enlarged, axis)) else widths
    learnable, count = first_to_project(shape, tuple(without(widths, axis)), layout)
    return Plan(shape, ranks, widths, learnable, axis, rows, learnable[:count], is_noisy=is_noisy)


def is_small(shape: tuple[int, ...]) -> bool:
    """Return whether exact work on a whole tensor takes only milliseconds."""
    return math.prod(shape) <= _SMALL_SIZE


def is_big(shape: tuple[int, ...]) -> bool:
    """Return whether reading a tensor takes longer than its eigenproblems do."""
    return math.prod(shape) > _BIG_SIZE


def stays_sparse(shape: tuple[int, ...], layout: Layout) -> bool:
    """Return whether a tensor is sparse, and too large to be treated as if it were dense."""
    return layout.is_sparse and not is_small(shape)


def are_small_samples(shape: tuple[int, ...], width: int) -> bool:
    """Return whether `DenseTensor.power_step` needs only one pass for a basis of this width."""
    return 0 < width * math.prod(shape[1:]) <= thresholds.CACHED_SIZE


def low_accuracy_widths(shape: tuple[int, ...], ranks: Ranks) -> Ranks:
    """Add a low-accuracy fit's extra columns: at least one, and at most half of those left."""

    def extra(rank: int, length: int) -> int:
        return min(_EXTRA, max(length // _SLICES_PER_EXTRA, 2), max((length - rank) // 2, 1))

    pairs = zip(ranks, shape, strict=True)
    return feasible_ranks(shape, tuple(rank and rank + extra(rank, n) for rank, n in pairs))


def sketch_rows(length: int, rank: int) -> int:
    """Return the rows of a sketch of an axis, in whole segments of `THIN_ROWS`."""
    segments = max(_SKETCH_ROWS, rank + _ROWS_BEYOND_RANK) // thresholds.THIN_ROWS
    return max(segments, length // _SLICES_PER_SEGMENT) * thresholds.THIN_ROWS


def first_to_project(
    shape: tuple[int, ...], widths: Ranks, layout: Layout
) -> tuple[tuple[int, ...], int]:
    """Order the axes that have a width, and count how many it takes to make the data small.

    Factors from a sketch are noisy, so a pass projects on the fewest that make its result small
    enough to store.
    """
    sizes = {axis: widths[axis] or 0 for axis in compressed_axes(widths)}
    order = _samples_last(cheapest_order(shape, sizes, layout.contiguous_axis), layout)
    count, kept = 0, 1.0
    while count < len(order) and kept > SMALL_PROJECTION:
        kept *= sizes[order[count]] / shape[order[count]]
        count += 1
    return order, count


def longest_axis(shape: tuple[int, ...], layout: Layout, axes: Iterable[int]) -> int:
    """Return the longest of some axes. The contiguous one counts as shorter."""
    lengths = list(map(float, shape))
    lengths[layout.contiguous_axis] *= _CONTIGUOUS_WEIGHT
    return max(axes, key=lengths.__getitem__)


def _samples_last(axes: Sequence[int], layout: Layout) -> tuple[int, ...]:
    """Put the sample axis last, as the most expensive, unless it is the contiguous one."""
    return tuple(sorted(axes, key=lambda axis: axis == 0 and layout.contiguous_axis != 0))

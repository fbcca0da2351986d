"""Decide how to find a tensor's first wide projection, before any of it is read."""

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
# A sketch pays if it keeps at most this fraction of its axis: for a rough start; on a big
# tensor, whose HOSVD is dear; and otherwise.
_ROUGH_SKETCH, _SKETCH_OF_BIG, _SKETCH = 0.5, 0.3, 1 / 9
_SKETCH_ROWS = 48  # More rows cost more than the spare columns that would do as much good.
_ROWS_BEYOND_RANK = 24  # At a high rank, a sketch wants this many rows more than the rank.
_SLICES_PER_SEGMENT = 1024  # A very long axis gets a segment of the sketch for every so many.
_CONTIGUOUS_WEIGHT = 0.5  # The contiguous axis is slow to sketch, and counts as this much shorter.
_ROWS_PER_COLUMN = 32  # With so many rows, a sketch finds its own axis's factor in one power step.
_MANY_FIBRES = 100  # With so many per unit of an axis's length, the noise of a sketch averages out.
# With this many columns beyond the rank, near-equal components can be told apart. A fit that should
# end at its first projection takes the fewest after an HOSVD, and the most after a noisy sketch.
_FEWEST_SPARE, _SPARE, _MOST_SPARE = 4, 6, 12
_SLICES_PER_SPARE = 4  # A short axis gets fewer spare columns, or it would hardly shrink.


@dataclass(frozen=True)
class Plan:
    """The choices for one fit. In `ranks` and `widths`, `None` means that an axis stays whole."""

    shape: tuple[int, ...]
    ranks: Ranks
    widths: Ranks
    """The columns of each factor of the wide projection: its rank, and the spare ones."""
    order: tuple[int, ...]
    """The axes that have a width, bar the sketched one, in the order of their projection."""
    sketch_axis: int | None = None
    sketch_rows: int = 0
    """The length of that axis in the sketch."""
    learned: tuple[int, ...] = ()
    """The first few axes of `order`, which keep the factors that the sketch gave them."""
    by_power_step: bool = False
    is_noisy: bool = True
    """Whether the sketch has so few fibres that factors can fit its noise."""
    may_round: bool = False
    """Whether float64 data may be read in float32, if the sketch shows that the error is large."""

    @property
    def sketch_shape(self) -> tuple[int, ...]:
        """The shape of the sketch, or of the tensor if there is none."""
        lengths = enumerate(self.shape)
        return tuple(self.sketch_rows if axis == self.sketch_axis else n for axis, n in lengths)

    def __str__(self) -> str:
        steps = [f"sketch shape {self.shape} to {self.sketch_shape}"] if self.sketch_rows else []
        wide = f"project to {core_shape(self.shape, self.widths)}"
        steps.append("make a power step" if self.by_power_step else wide)
        return "; ".join([*steps, f"fit a core of {core_shape(self.shape, self.ranks)}"])


def make_plan(shape: tuple[int, ...], ranks: Ranks, layout: Layout, *, is_rough: bool) -> Plan:
    """Start from a sketch of the longest axis if that pays, and otherwise from an HOSVD.

    A rough start accepts more noise, for sweeps that are quick to remove it.
    """
    ranks = full_ranks_to_none(shape, ranks)
    if is_small(shape):
        # The order in memory makes no difference to the time, so it must make none to the model.
        layout = replace(layout, contiguous_axis=len(shape) - 1)
    widths = (
        widths_for(shape, ranks) if is_rough else oversampled_ranks(shape, ranks, _FEWEST_SPARE)
    )
    widths = full_ranks_to_none(shape, widths)
    # A factor of high rank depends most on the others, so it is found after them.
    order = sorted(_samples_last(compressed_axes(widths), layout), key=lambda a: ranks[a] or 0)
    plan = Plan(shape, ranks, widths, tuple(order))
    if stays_sparse(shape, layout):
        return plan

    width = widths[0] or 0
    rows = _ROWS_PER_COLUMN * width
    if are_small_samples(shape, width) and rows <= _SKETCH * shape[0]:
        return replace(plan, sketch_axis=0, sketch_rows=rows, by_power_step=True)

    axis = longest_axis(shape, layout, range(len(shape)))
    rows = sketch_rows(shape[axis], max(rank or 0 for rank in ranks))
    most = _ROUGH_SKETCH if is_rough else _SKETCH_OF_BIG if is_big(shape) else _SKETCH
    shrinks = compressed_axes(without(widths, axis))  # A sketch tells only about the other axes.
    # Without a factor on that axis, the read after the sketch would update no factor.
    is_idle = is_rough and ranks[axis] is None and not is_big(shape)
    if rows > most * shape[axis] or is_idle or not shrinks:
        return plan
    longest_other = max(n for other, n in enumerate(shape) if other != axis)
    is_noisy = math.prod(shape) // shape[axis] * rows < _MANY_FIBRES * longest_other**2
    if is_noisy and not is_rough:
        spare = [min(max(n // _SLICES_PER_SPARE, _FEWEST_SPARE), _MOST_SPARE) for n in shape]
        wider = oversampled_ranks(shape, ranks, spare)
        widths = wider if compressed_axes(without(wider, axis)) else widths
    learnable, count = first_to_project(shape, tuple(without(widths, axis)), layout)
    return Plan(shape, ranks, widths, learnable, axis, rows, learnable[:count], is_noisy=is_noisy)


def is_small(shape: tuple[int, ...]) -> bool:
    """Tell whether exact work on a whole tensor takes only milliseconds."""
    return math.prod(shape) <= _SMALL_SIZE


def is_big(shape: tuple[int, ...]) -> bool:
    """Tell whether reading a tensor takes longer than its eigenproblems do."""
    return math.prod(shape) > _BIG_SIZE


def stays_sparse(shape: tuple[int, ...], layout: Layout) -> bool:
    """Tell whether a tensor is sparse, and too large to be treated as if it were dense."""
    return layout.is_sparse and not is_small(shape)


def are_small_samples(shape: tuple[int, ...], width: int) -> bool:
    """Tell whether `DenseTensor.power_step` needs only one pass for a basis of this width."""
    return 0 < width * math.prod(shape[1:]) <= thresholds.CACHED_SIZE


def widths_for(shape: tuple[int, ...], ranks: Ranks) -> Ranks:
    """Add the spare columns of a rough start: at least one, and at most half of those left."""

    def spare(rank: int, length: int) -> int:
        return min(_SPARE, max(length // _SLICES_PER_SPARE, 2), max((length - rank) // 2, 1))

    pairs = zip(ranks, shape, strict=True)
    return feasible_ranks(shape, tuple(rank and rank + spare(rank, n) for rank, n in pairs))


def sketch_rows(length: int, rank: int) -> int:
    """Return the rows of a sketch of an axis, in whole segments of `THIN_ROWS`."""
    segments = max(_SKETCH_ROWS, rank + _ROWS_BEYOND_RANK) // thresholds.THIN_ROWS
    return max(segments, length // _SLICES_PER_SEGMENT) * thresholds.THIN_ROWS


def first_to_project(
    shape: tuple[int, ...], widths: Ranks, layout: Layout
) -> tuple[tuple[int, ...], int]:
    """Order the axes that have a width, and count how many it takes to make the data small.

    Factors from a sketch are noisy, so a pass projects on as few as leave a result to store.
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
    """Put the sample axis last, as the dearest to work on, unless it is the contiguous one."""
    return tuple(sorted(axes, key=lambda axis: axis == 0 and layout.contiguous_axis != 0))

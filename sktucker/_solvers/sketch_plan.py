"""Decide which axes a stored sketch embeds, for `RandomizedTuckerHOOI` with a number for `dr`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .. import _thresholds as thresholds
from .._kernels.products import without
from .._tensors import Layout
from .._tensors.ranks import Ranks, compressed_axes, core_shape, feasible_ranks, full_ranks_to_none
from .plan import Plan, are_small_samples, first_to_project, is_big, longest_axis, widths_for

_FEWEST_MIXTURES = 32  # A start from fewer needs a second sweep more often than it saves time.
_FIBRES_PER_COLUMN = 3  # The start needs about so many fibres to learn each column from.
_PLENTY_OF_FIBRES = 250  # With so many for each column, even a long factor has next to no noise.
_ROWS_PER_COLUMN = 16  # With so many rows, a sketch finds the sample factor in one power step.


@dataclass(frozen=True)
class SketchPlan(Plan):
    """A plan whose sketch embeds several axes. Its `order` is that of a sweep over the sketch."""

    stored_shape: tuple[int, ...] = ()

    @property
    def sketch_shape(self) -> tuple[int, ...]:
        return self.stored_shape

    @property
    def sketch_widths(self) -> Ranks:
        """The widths as far as the sketch has room for them."""
        pairs = zip(self.widths, self.sketch_shape, strict=True)
        widths = feasible_ranks(self.sketch_shape, tuple(w and min(w, m) for w, m in pairs))
        return tuple(
            width if axis in self.learned else short
            for axis, (width, short) in enumerate(
                zip(widths, full_ranks_to_none(self.sketch_shape, widths), strict=True)
            )
        )

    @property
    def n_mixtures(self) -> int:
        """The length to which the start mixes the first axis, or 0 if that saves little."""
        axis, sizes = self.order[0], core_shape(self.sketch_shape, self.sketch_widths)
        widest = max(sizes[each] for each in self.learned)
        fibres_per_row = math.prod(sizes) / sizes[axis] / widest
        count = max(
            _FEWEST_MIXTURES, sizes[axis], math.ceil(_FIBRES_PER_COLUMN * widest / fibres_per_row)
        )
        if self.by_power_step:
            count = max(count, _ROWS_PER_COLUMN * sizes[axis])
        count += -count % thresholds.THIN_ROWS
        is_large = math.prod(self.sketch_shape) > thresholds.CACHED_SIZE
        return count if is_large and 2 * count <= self.sketch_shape[axis] else 0


def plan_sketch(shape: tuple[int, ...], ranks: Ranks, lengths: Ranks, layout: Layout) -> SketchPlan:
    """Plan for embeddings to these lengths."""
    widths, embedded = widths_for(shape, ranks), compressed_axes(lengths)
    longest = longest_axis(shape, layout, embedded)
    width = widths[longest] or 0
    are_many = (lengths[0] or 0) >= _ROWS_PER_COLUMN * width
    by_power_step = longest == 0 and are_many and are_small_samples(shape, width)

    # The learned axis is the cheapest to project on, bar the longest, which has the fewest fibres.
    others, count = first_to_project(shape, tuple(without(widths, longest)), layout)
    fibres = math.prod(core_shape(shape, tuple(without(lengths, longest)))) // shape[longest]
    can_be_learned = len(embedded) > 1 and fibres >= _PLENTY_OF_FIBRES * width
    if count > 1 and can_be_learned and is_big(shape) and not by_power_step:
        # No other axis would make the data small enough to store.
        learned, longest = longest, longest_axis(shape, layout, set(embedded) - {longest})
        others = (learned, *(axis for axis in others if axis != longest))
    axes = others if by_power_step else others[:1]
    sketch_shape = core_shape(shape, tuple(without(lengths, *axes)))
    order, rows = (longest, *others[::-1]), sketch_shape[longest]
    return SketchPlan(
        shape, ranks, widths, order, longest, rows, axes, by_power_step, stored_shape=sketch_shape
    )

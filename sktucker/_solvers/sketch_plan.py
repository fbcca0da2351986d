"""Decide which axes a stored sketch embeds, for `RandomizedTuckerHOOI` with a number for `dr`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .. import _thresholds as thresholds
from .._kernels.products import without
from .._tensors import Layout
from .._tensors.ranks import Ranks, compressed_axes, core_shape, feasible_ranks, full_ranks_to_none
from .plan import (
    Plan,
    are_small_samples,
    first_to_project,
    is_big,
    longest_axis,
    low_accuracy_widths,
)

# With fewer mixtures, the initial guess needs a second sweep so often that it saves no time.
_FEWEST_MIXTURES = 32
_FIBRES_PER_COLUMN = 3  # The initial guess needs about this many fibres per column of a factor.
# With this many fibres per column, sketching noise is negligible even in a long factor.
_PLENTY_OF_FIBRES = 250
# The power step is taken if `dr` leaves at least this many rows per column of the sample factor.
_ROWS_PER_COLUMN = 16


@dataclass(frozen=True)
class SketchPlan(Plan):
    """A plan whose stored sketch embeds all compressed axes but the `learned` ones.

    Its `order` is that of the factor updates in a sweep over the sketch.
    """

    stored_shape: tuple[int, ...] = ()

    @property
    def sketch_shape(self) -> tuple[int, ...]:
        return self.stored_shape

    @property
    def sketch_widths(self) -> Ranks:
        """The widths, lowered to what the shape of the sketch allows."""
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
        """The length to which the first axis of `order` is embedded again, for the initial guess.

        It is 0 if that saves little, and the initial guess then comes from the whole sketch.
        """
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
    """Plan a stored sketch, given the length m_j to which `dr` embeds each axis."""
    widths, embedded = low_accuracy_widths(shape, ranks), compressed_axes(lengths)
    longest = longest_axis(shape, layout, embedded)
    width = widths[longest] or 0
    are_many = (lengths[0] or 0) >= _ROWS_PER_COLUMN * width
    by_power_step = longest == 0 and are_many and are_small_samples(shape, width)

    # Learn the axis that is cheapest to project on, but not the longest: it has the fewest fibres.
    others, count = first_to_project(shape, tuple(without(widths, longest)), layout)
    fibres = math.prod(core_shape(shape, tuple(without(lengths, longest)))) // shape[longest]
    can_be_learned = len(embedded) > 1 and fibres >= _PLENTY_OF_FIBRES * width
    if count > 1 and can_be_learned and is_big(shape) and not by_power_step:
        # Learn the longest after all, since no other axis makes the data small enough to store.
        learned, longest = longest, longest_axis(shape, layout, set(embedded) - {longest})
        others = (learned, *(axis for axis in others if axis != longest))
    axes = others if by_power_step else others[:1]
    sketch_shape = core_shape(shape, tuple(without(lengths, *axes)))
    order, rows = (longest, *others[::-1]), sketch_shape[longest]
    return SketchPlan(
        shape, ranks, widths, order, longest, rows, axes, by_power_step, stored_shape=sketch_shape
    )

"""A share of the squared norm as a rank, which may choose the ranks of only some axes."""

from __future__ import annotations

from collections.abc import Sequence

from .._kernels.products import only
from .ranks import Budget, Ranks, compressed_axes, lower_ranks


class PartialShare(float):
    """A share that chooses the ranks of the `free` axes. A plain float chooses all."""

    free: Sequence[int]
    fixed: Ranks
    """The ranks of the other axes; `None` on the free ones, and on those left alone."""

    @staticmethod
    def of(value: float, free: Sequence[int], fixed: Ranks) -> PartialShare:
        """Attach the axes to a share."""
        share = PartialShare(value)
        share.free, share.fixed = free, fixed
        return share


def axes_of(share: float | Budget, n_axes: int) -> tuple[Sequence[int], Ranks]:
    """Return the axes whose ranks a share chooses, and the ranks of the others."""
    if isinstance(share, PartialShare):
        return share.free, share.fixed
    return range(n_axes), (None,) * n_axes


def chooses_all(share: float) -> bool:
    """Tell whether a share chooses the rank of every axis."""
    return not isinstance(share, PartialShare)


def on_same_axes(share: float, value: float) -> float:
    """Return another share that chooses the same axes."""
    return value if chooses_all(share) else PartialShare.of(value, *axes_of(share, 0))


def chosen_ranks(share: float, shape: Sequence[int], sizes: Sequence[int | None]) -> Ranks:
    """Take the free axes' ranks from `sizes`, such as the shape of a core, and fix the others."""
    free, fixed = axes_of(share, len(shape))
    pairs = zip(only(sizes, *free), fixed, strict=True)
    return lower_ranks(shape, tuple(size or rank for size, rank in pairs))


def require_reach(share: float, lost: float, squared_norm: float, rounding: float) -> None:
    """Refuse a share if the fixed ranks alone lose more of the squared norm than it allows."""
    if lost > (1 - share + rounding) * squared_norm:
        fixed = axes_of(share, 0)[1]
        named = ", ".join(f"{fixed[axis]} on axis {axis}" for axis in compressed_axes(fixed))
        raise ValueError(
            f"A share of {share:.15g} is out of reach: the fixed ranks ({named}) keep only "
            f"{1 - lost / squared_norm:.6g} of the squared norm. Raise them, or ask for less."
        )

"""Rank policies: fixed ranks, or the smallest that stay within an error budget."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._kernels.backend import Array
from .._kernels.products import Factors, squared_norm

Ranks: TypeAlias = tuple[int | None, ...]
"""One rank per axis, `None` for an axis left alone."""


@dataclass(frozen=True)
class Budget:
    """Choose the rank that drops at most this much squared norm."""

    allowed: float

    def rank(self, energies: np.ndarray) -> int:
        """Count the leading energies to keep."""
        tails = np.cumsum(energies[::-1])[::-1]
        return max(int(np.count_nonzero(tails > self.allowed)), 1)


def core_shape(shape: Sequence[int], ranks: Ranks) -> tuple[int, ...]:
    """Return the shape of the core."""
    return tuple(n if r is None else r for n, r in zip(shape, ranks, strict=True))


def projected_shape(shape: Sequence[int], factors: Factors) -> tuple[int, ...]:
    """Return the shape after projecting on `factors`."""
    return core_shape(shape, tuple(f if f is None else f.shape[1] for f in factors))


def lower_ranks(shape: Sequence[int], ranks: Ranks) -> Ranks:
    """Lower a rank that exceeds the product of the others; only one can."""
    size = math.prod(core_shape(shape, ranks))
    return tuple(rank and min(rank, size // rank) for rank in ranks)


def truncating(shape: Sequence[int], ranks: Ranks) -> Ranks:
    """Leave alone the axes that keep their length, since no solver need touch them."""
    return tuple(None if r == n else r for n, r in zip(shape, ranks, strict=True))


def compressed_axes(ranks: Sequence[object], first: int = 0) -> list[int]:
    """List the axes from `first` on that have a rank."""
    return [axis for axis in range(first, len(ranks)) if ranks[axis] is not None]


def trim(core: Array, slack: float) -> tuple[int, ...]:
    """Shrink a core by last slices, weakest first, while the loss is within `slack`."""
    while True:
        losses = {
            axis: squared_norm(core[(slice(None),) * axis + (slice(-1, None),)])
            for axis in range(core.ndim)
            if core.shape[axis] > 1
        }
        affordable = [axis for axis, loss in losses.items() if loss <= slack]
        if not affordable:
            return tuple(core.shape)
        # A slice of a short axis is a larger share of the core.
        axis = min(affordable, key=lambda axis: losses[axis] * core.shape[axis])
        slack -= losses[axis]
        core = core[(slice(None),) * axis + (slice(0, -1),)]

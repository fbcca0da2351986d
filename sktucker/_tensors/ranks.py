"""Rank policies: fixed ranks, or the smallest that stay within an error budget."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._kernels.products import Factors
from .._kernels.spectral import Spectrum
from .._passes.memory import require_memory, working_bytes

Ranks: TypeAlias = tuple[int | None, ...]
"""One rank per axis, `None` for an axis left alone."""


@dataclass(frozen=True)
class ErrorBudget:
    """Choose the smallest rank that discards at most this much squared norm."""

    allowed: float

    def truncate(self, spectrum: Spectrum) -> Spectrum:
        """Keep as few vectors as the budget needs."""
        tails = np.cumsum(spectrum.energies[::-1])[::-1] + spectrum.tail
        return spectrum.leading(max(int(np.count_nonzero(tails > self.allowed)), 1))

    def split(self, spent: float, n_axes: int) -> ErrorBudget:
        """Divide the rest of the budget evenly among the axes, and return one axis's part."""
        return ErrorBudget((self.allowed - spent) / n_axes)


def ranks_of(factors: Factors) -> Ranks:
    """Return the number of columns of each factor."""
    return tuple(None if factor is None else factor.shape[1] for factor in factors)


def core_shape(shape: Sequence[int], ranks: Ranks) -> tuple[int, ...]:
    """Return the shape of the core."""
    return tuple(n if r is None else r for n, r in zip(shape, ranks, strict=True))


def feasible_ranks(shape: Sequence[int], ranks: Ranks) -> Ranks:
    """Lower a rank that exceeds the product of the others; only one can."""
    size = math.prod(core_shape(shape, ranks))
    return tuple(rank and min(rank, size // rank) for rank in ranks)


def full_ranks_to_none(shape: Sequence[int], ranks: Ranks) -> Ranks:
    """Leave alone the axes that keep their length, since no solver need touch them."""
    return tuple(None if r == n else r for n, r in zip(shape, ranks, strict=True))


def oversampled_ranks(
    shape: Sequence[int], ranks: Ranks, oversampling: int | Sequence[int]
) -> Ranks:
    """Add oversampling columns to each rank, as far as the shape allows."""
    columns = zip(ranks, np.broadcast_to(oversampling, len(shape)).tolist(), shape, strict=True)
    oversampled = tuple(rank and min(rank + extra, n) for rank, extra, n in columns)
    return full_ranks_to_none(shape, feasible_ranks(shape, oversampled))


def balanced_halves(
    shape: Sequence[int], ranks: Ranks, axes: Sequence[int]
) -> tuple[list[int], list[int]]:
    """Split a list of axes in two, so that the larger of the projections on them is smallest."""
    kept = [(ranks[axis] or 0) / shape[axis] for axis in axes]
    cuts = range(1, max(len(axes), 2))
    cut = min(cuts, key=lambda at: max(math.prod(kept[:at]), math.prod(kept[at:])))
    return list(axes[:cut]), list(axes[cut:])


def require_dense_core(shape: tuple[int, ...]) -> None:
    """Refuse to search for ranks in a core that does not fit in memory."""
    require_memory(
        working_bytes(math.prod(shape)),
        f"Searching a dense core of shape {shape} for the best ranks",
        "Ask for a smaller share or size, or give the ranks.",
    )


def compressed_axes(ranks: Sequence[object], first: int = 0) -> list[int]:
    """List the axes from `first` on that have a rank."""
    return [axis for axis in range(first, len(ranks)) if ranks[axis] is not None]

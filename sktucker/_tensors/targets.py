"""What a `rank` asks for if it leaves the choice to the fit: an error to reach, or a size."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from .._kernels.products import only
from .corners import Corners
from .ranks import Ranks, compressed_axes, feasible_ranks

_ROUNDOFF_MULTIPLE = 10  # A relative error within this many roundoffs counts as zero.


@dataclass(frozen=True)
class Target(ABC):
    """A rule that chooses the ranks of the `free` axes."""

    free: tuple[int, ...]
    fixed: Ranks
    """The ranks of the other axes; `None` on the free ones, and on those left alone."""

    @property
    def chooses_all(self) -> bool:
        """Whether every axis is free."""
        return len(self.free) == len(self.fixed)

    def ranks_from(self, shape: Sequence[int], sizes: Sequence[int | None]) -> Ranks:
        """Take the free axes' ranks from `sizes`, such as a core's shape, and fix the others."""
        pairs = zip(only(sizes, *self.free), self.fixed, strict=True)
        return feasible_ranks(shape, tuple(size or rank for size, rank in pairs))

    @abstractmethod
    def allowed(self, squared_norm: float) -> float:
        """Return the largest squared error that a model of data with this squared norm may have."""

    @abstractmethod
    def best_corner(
        self, corners: Corners, discarded: float, squared_norm: float, roundoff: float
    ) -> Ranks | None:
        """Choose among the corners of a core whose squared error is `discarded`, if any will do."""

    def require_attainable(self, discarded: float, squared_norm: float, roundoff: float) -> None:
        """Refuse fixed ranks that alone discard more of the squared norm than is allowed."""
        if discarded > self.allowed(squared_norm) + roundoff * squared_norm:
            named = ", ".join(f"{self.fixed[a]} on axis {a}" for a in compressed_axes(self.fixed))
            raise ValueError(
                f"{str(self).capitalize()} is out of reach: the fixed ranks ({named}) keep only "
                f"{1 - discarded / squared_norm:.6g} of the squared norm. "
                "Raise them, or ask for less."
            )


@dataclass(frozen=True)
class ErrorTarget(Target):
    """The smallest model that keeps this share of the squared norm."""

    kept: float

    def __str__(self) -> str:
        return f"a share of {self.kept:.15g}"

    def allowed(self, squared_norm: float) -> float:
        return (1 - self.kept) * squared_norm

    def best_corner(
        self, corners: Corners, discarded: float, squared_norm: float, roundoff: float
    ) -> Ranks | None:
        return corners.smallest(self.allowed(squared_norm) - discarded)


@dataclass(frozen=True)
class SizeTarget(Target):
    """The least error with at most so many entries in the core and the free axes' factors."""

    size: int

    def __str__(self) -> str:
        return f"a size of {self.size} entries"

    def allowed(self, squared_norm: float) -> float:
        return math.inf

    def best_corner(
        self, corners: Corners, discarded: float, squared_norm: float, roundoff: float
    ) -> Ranks | None:
        negligible = (_ROUNDOFF_MULTIPLE * roundoff) ** 2 * squared_norm
        return corners.smallest(max(corners.least_discarded(self.size), negligible - discarded))


RanksOrTarget: TypeAlias = Ranks | Target
"""A `rank` parameter after its checks."""

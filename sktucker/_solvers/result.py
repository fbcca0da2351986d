"""What a solver returns."""

from __future__ import annotations

from dataclasses import dataclass

from .._kernels.backend import Array
from .._kernels.products import Factors


@dataclass(frozen=True)
class Decomposition:
    """A Tucker model of a source, in the source's units."""

    core: Array
    factors: Factors
    error: float
    """The true Frobenius error."""
    history: tuple[float, ...] = ()
    converged: bool = True

"""Choose for each axis between its learned factor, plain cosines, and no factor at all.

A learned factor makes the core cheaper to store, but costs bytes itself. It also spreads what was
local, such as an empty background, over the whole core.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from .. import _thresholds as thresholds
from .._kernels.products import Factors, along
from .._passes.memory import fits_in_memory, working_bytes
from .._passes.tiling import stride_for
from .._tensors import DenseTensor


class Basis(enum.Enum):
    """What the core's entries are coordinates in, along one axis."""

    LEARNED = enum.auto()
    COSINES = enum.auto()
    NONE = enum.auto()


def cost_of(values: np.ndarray, step: float) -> float:
    """Estimate the room that rounded values take, in nats."""
    # NumPy's log in float32 is many times faster than its log1p, and close enough.
    choices = abs((values * (2 / step)).astype(np.float32))
    # Besides its digits, a value that does not round to zero must tell how many it has.
    return float(np.log(1 + choices).sum() + np.minimum(choices, 2).sum())


def cheapest_bases(
    core: np.ndarray, factors: Factors, factor_costs: Sequence[float], step: float
) -> tuple[np.ndarray, list[Basis]]:
    """Return the core in the bases that should take the least room, and those bases."""

    def costs_of(choice: tuple[np.ndarray, list[Basis]]) -> tuple[float, float]:
        entries, pairs = choice[0].reshape(-1, 1), zip(factor_costs, choice[1], strict=True)
        some = _some_fibres(entries, 1, thresholds.CACHED_SIZE)
        of_factors = sum(cost for cost, basis in pairs if basis is Basis.LEARNED)
        return cost_of(some, step) * len(entries) / len(some), of_factors

    chosen = _one_by_one(core, factors, factor_costs, step)
    of_core, of_factors = costs_of(chosen)
    if of_factors <= of_core:
        return chosen
    # Factors can each look worth their cost and not be so together, as a matrix's two often do.
    unlearned = _one_by_one(core, factors, [math.inf] * core.ndim, step)
    return unlearned if sum(costs_of(unlearned)) < of_core + of_factors else chosen


def _one_by_one(
    core: np.ndarray, factors: Factors, factor_costs: Sequence[float], step: float
) -> tuple[np.ndarray, list[Basis]]:
    """Give up each factor that costs more than it saves, the dearest first."""
    bases = [Basis.LEARNED] * core.ndim
    of_factors = sum(factor.size for factor in factors)
    # Beyond this, a wider core would cost more in time and memory than it could save in bytes.
    most = max(2 * (core.size + of_factors), thresholds.CACHED_SIZE)
    for axis in sorted(range(core.ndim), key=lambda axis: -factor_costs[axis]):
        factor = factors[axis]
        length, n_fibres = len(factor), core.size // core.shape[axis]
        size = length * n_fibres + of_factors
        if length * n_fibres > most or not fits_in_memory(working_bytes(size)):
            continue
        changes = {Basis.NONE: factor}
        if length**2 <= most and fits_in_memory(working_bytes(size + length**2)):
            changes[Basis.COSINES] = scipy.fft.dct(factor, axis=0, norm="ortho")
        fibres = _some_fibres(core, axis, thresholds.CACHED_SIZE // length)
        costs = {Basis.LEARNED: cost_of(fibres, step) + factor_costs[axis] * len(fibres) / n_fibres}
        costs |= {basis: cost_of(fibres @ change.T, step) for basis, change in changes.items()}
        bases[axis] = min(costs, key=costs.__getitem__)
        if bases[axis] in changes:
            change = along(axis, changes[bases[axis]].T, core.ndim)
            core = DenseTensor.of(core).projected(change).to_array()
            of_factors += length**2 * (bases[axis] is Basis.COSINES) - factor.size
    return core, bases


def _some_fibres(core: np.ndarray, axis: int, wanted: int) -> np.ndarray:
    """Return evenly spread fibres along an axis, as rows."""
    grid = np.moveaxis(core, axis, -1)
    count = math.prod(grid.shape[:-1])
    stride = stride_for(count, wanted)
    # The first fibre is by far the strongest, and must not stand for many.
    return grid[np.unravel_index(np.arange(stride // 2, count, stride), grid.shape[:-1])]

"""Choose for each axis between its learned factor, plain cosines, and no factor at all.

A learned factor makes the core cheaper to store, but costs bytes itself. It also spreads what was
local, such as an empty background, over the whole core. An axis that was too long to
decompose has no such factor, and gets the cheapest rotation instead.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from .._kernels.products import Factors, along
from .._passes.memory import fits_in_memory, working_bytes
from .._tensors import tensor_of
from .._tensors.ranks import compressed_axes
from .quantized import reflections_of
from .rotation import Rotation

_SMALL_CORE = 2**16  # The core may always grow to this many entries, which take little time.
_SAMPLE_SIZE = 2**16  # Fibres with this many entries in all suffice to estimate a core's cost.

LONGEST_COSINE_MATRIX = 512  # On a longer axis, cosines are a rotation, which needs no matrix.
_MIN_FIBRES = 256  # Fewer are not representative of a core, however long they are.


class Basis(enum.Enum):
    """What the core's entries are coordinates in, along one axis."""

    LEARNED = enum.auto()
    COSINES = enum.auto()
    NONE = enum.auto()


def cost_of(values: np.ndarray, step: float, weights: np.ndarray | float = 1.0) -> float:
    """Estimate the code length of quantized values, in nats. Each row counts by its weight."""
    # NumPy's log in float32 is many times faster than its log1p, and close enough.
    scaled = abs((values * (2 / step)).astype(np.float32))
    # Besides its digits, a value that does not round to zero must store how many it has.
    return float((weights * (np.log(1 + scaled) + np.minimum(scaled, 2)).sum(-1)).sum())


def cheapest_bases(
    core: np.ndarray, factors: Factors, factor_costs: Sequence[float], step: float
) -> tuple[np.ndarray, list[Basis]]:
    """Return the core in the bases with the least estimated cost, and those bases."""

    def costs_of(choice: tuple[np.ndarray, list[Basis]]) -> tuple[float, float]:
        entries, pairs = choice[0], zip(factor_costs, choice[1], strict=True)
        fibres, weights = _sample_fibres(entries, int(np.argmax(entries.shape)), max(entries.shape))
        of_factors = sum(cost for cost, basis in pairs if basis is Basis.LEARNED)
        return cost_of(fibres, step, weights), of_factors

    chosen = _greedy_bases(core, factors, factor_costs, step)
    of_core, of_factors = costs_of(chosen)
    if of_factors <= of_core:
        return chosen
    # Factors can each look worth their cost and not be so together, as a matrix's two often do.
    unlearned = _greedy_bases(core, factors, [math.inf] * core.ndim, step)
    return unlearned if sum(costs_of(unlearned)) < of_core + of_factors else chosen


def _greedy_bases(
    core: np.ndarray, factors: Factors, factor_costs: Sequence[float], step: float
) -> tuple[np.ndarray, list[Basis]]:
    """Give up each factor that costs more than it saves, the most expensive first."""
    bases = [Basis.LEARNED] * core.ndim
    of_factors = sum(factor.size for factor in factors if factor is not None)
    # Beyond this, a larger core would cost more in time and memory than it could save in bytes.
    max_size = max(2 * (core.size + of_factors), _SMALL_CORE)
    for axis in sorted(compressed_axes(factors), key=lambda axis: -factor_costs[axis]):
        factor = factors[axis]
        length, n_fibres = len(factor), core.size // core.shape[axis]
        size = length * n_fibres + of_factors
        if length * n_fibres > max_size or not fits_in_memory(working_bytes(size)):
            continue
        changes = {Basis.NONE: factor}
        cosines_size = length**2 * (length <= LONGEST_COSINE_MATRIX)
        if cosines_size <= max_size and fits_in_memory(working_bytes(size + cosines_size)):
            changes[Basis.COSINES] = scipy.fft.dct(factor, axis=0, norm="ortho")
        fibres, weights = _sample_fibres(core, axis, length)
        costs = {Basis.LEARNED: cost_of(fibres, step, weights) + factor_costs[axis]}
        costs |= {basis: cost_of(fibres @ to.T, step, weights) for basis, to in changes.items()}
        bases[axis] = min(costs, key=costs.__getitem__)
        if bases[axis] in changes:
            change = along(axis, changes[bases[axis]].T, core.ndim)
            core = tensor_of(core).projected(change).to_array()
            of_factors += cosines_size * (bases[axis] is Basis.COSINES) - factor.size
    return core, bases


def cheapest_rotation(
    core: np.ndarray, axis: int, vectors: np.ndarray, step: float, factor_step: float
) -> Rotation | None:
    """Return the rotation by some of these vectors with the least estimated cost, if any."""
    fibres, weights = _sample_fibres(core, axis, core.shape[axis], _MIN_FIBRES)
    norms = np.sqrt(weights @ np.square(fibres @ vectors))
    best, least = None, cost_of(fibres, step, weights)
    # A few vectors too many cost little, so each count is half again as high as the last.
    counts = np.unique(np.geomspace(1, len(norms), round(math.log(len(norms), 1.5))).round())
    for is_cosine in (False, True):
        reflections = reflections_of(vectors, is_cosine)
        for count in counts.astype(int):
            rotation = Rotation(reflections[:, :count], is_cosine)
            cost = cost_of(rotation.apply(fibres, 1), step, weights)
            cost += cost_of(rotation.vectors * norms[:count], factor_step)
            best, least = (rotation, cost) if cost < least else (best, least)
    return best


def _sample_fibres(
    core: np.ndarray, axis: int, length: int, min_count: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return a sample of the fibres along an axis as rows, and how many each stands for.

    They have about `_SAMPLE_SIZE` entries in all, once each has `length` entries. Fibres of large
    norm are picked more often, since a few of them may hold all the signal.
    """
    grid = np.moveaxis(core, axis, -1)
    norms = np.sqrt(np.einsum("...i,...i->...", grid, grid)).ravel()
    importance = norms + (norms.mean() or 1.0)
    ends, wanted = np.cumsum(importance), max(_SAMPLE_SIZE // length, min_count)
    marks = (np.arange(wanted) + 0.5) * (ends[-1] / wanted)
    picks, counts = np.unique(np.searchsorted(ends, marks), return_counts=True)
    weights = counts * ends[-1] / wanted / importance[picks]
    return grid[np.unravel_index(picks, grid.shape[:-1])], weights

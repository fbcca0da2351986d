"""Try rounded models until the error of the decoded array lies just below the allowed one.

That error is not the model's own, since integers are rounded and clipped, and holes do not count.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.special

from .._kernels.products import Factors
from .quantized import Quantized

_MOST_USED = 0.999  # The rest of the allowed error covers another machine's rounding.
_AIM = 0.995  # A try aims at this share of it, so that a small miss is still allowed.
_LEAST_USED = 0.98  # A try that uses this share leaves too few bytes to save by another.
_MOST_TRIES = 15  # If so many have not come close, the error moves in jumps.
_MOST_REPEATS = 3  # So many known errors in a row, between two bounds, show a jump sooner.
_LARGEST_ROUNDED = 10  # Rounding hardly changes an error of more than this many whole numbers.
_FARTHEST_OFF = 100  # At that error, no entry is ever off by this many.
# The spread of the error before rounding lies between these, in whole numbers.
_SPREADS = (1e-3, 20)


@dataclass(frozen=True)
class Try:
    """A rounded model, its factors as matrices, and its measured error."""

    model: Quantized
    factors: Factors
    error: float


@dataclass(frozen=True)
class Allowance:
    """The allowed norm of the error, over so many entries."""

    allowed: float
    grain: float
    """The distance between neighbouring integers, or 0 for floats."""
    n_entries: int

    @property
    def most(self) -> float:
        """The largest error that is accepted."""
        return _MOST_USED * self.allowed

    def is_used_up_by(self, found: Try) -> bool:
        """Tell whether so little of the allowed error, or of the core, is left that we can stop."""
        least = _LEAST_USED * self.allowed
        has_room = math.hypot(found.error, self.grain) <= self.most and found.error < least
        return not (has_room and found.model.multiples.any())

    def before_rounding(self, error: float) -> float:
        """Return the Gaussian error that rounding to integers turns into this one."""
        all_off = self.grain * math.sqrt(self.n_entries)
        if not 0 < error < _LARGEST_ROUNDED * all_off:
            return error
        # All errors below one wrong entry ask for the same, and most tries at this one have none.
        error = max(error, self.grain / 2)
        # An entry is off by k or more with twice the chance below, and that adds 2 k - 1 squared.
        ks = np.arange(1, _FARTHEST_OFF)

        def excess(spread: float) -> float:
            chances = scipy.special.ndtr((0.5 - ks) / spread)
            return float(2 * chances @ (2 * ks - 1)) - (error / all_off) ** 2

        return all_off * float(scipy.optimize.brentq(excess, *_SPREADS))


def closest(
    model_at: Callable[[float], tuple[Quantized, Factors]],
    error_of: Callable[[Quantized, Factors], float],
    allowance: Allowance,
    floor: float = 0.0,
) -> Try | None:
    """Return the try with the largest error that is allowed.

    `model_at` takes a squared error, and gives the same model for any up to `floor`.
    """
    aim = wanted = allowance.before_rounding(_AIM * allowance.allowed)
    too_low, too_high, best = 0.0, math.inf, None
    seen: set[float] = set()
    repeats = 0
    for tries in range(1, _MOST_TRIES + 1):
        model, factors = model_at(aim**2)
        error = error_of(model, factors)
        if error <= allowance.most and (best is None or error >= best.error):
            best = Try(model, factors, error)
            if allowance.is_used_up_by(best):
                break
        too_low, too_high = (aim, too_high) if error <= allowance.most else (too_low, aim)
        repeats = repeats + 1 if error in seen and too_low and too_high < math.inf else 0
        if too_high**2 <= floor or repeats == _MOST_REPEATS:
            break
        seen.add(error)
        ratio = wanted / allowance.before_rounding(error) if error else 2
        # Where the error answers slowly, each correction is bolder than the last.
        aim *= min(max(ratio, 0.5), 2) ** ((1 + tries) / 2)
        if not too_low < aim < too_high:
            aim = math.sqrt(too_low * too_high)
    return best

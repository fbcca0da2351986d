"""Try quantized models until the error of the decoded array lies just below the allowed one.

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

# Fractions of the allowed error.
_MAX_FRACTION = 0.999  # The remainder covers roundoff on another machine.
_AIM_FRACTION = 0.995  # A trial aims here, so that a small overshoot is still accepted.
_MIN_FRACTION = 0.98  # Above this, another trial would save too few bytes.

_MAX_TRIALS = 15  # If this many do not come close, the error is discontinuous.
_MAX_REPEATS = 3  # This many repeated errors in a row, within a bracket, also show a discontinuity.

# These model the rounding of the decoded array to integers, in units of one integer.
_MAX_ROUNDED_RMSE = 10  # Rounding hardly changes a larger root mean square error.
_MAX_DEVIATION = 100  # At that error, no entry is off by this much.
_STD_BRACKET = (1e-3, 20)  # The standard deviation of the error before rounding lies in this range.


@dataclass(frozen=True)
class Trial:
    """A quantized model, its factors as matrices, and its measured error."""

    model: Quantized
    factors: Factors
    error: float


@dataclass(frozen=True)
class ErrorLimit:
    """The allowed Frobenius norm of the error, over `n_entries` entries."""

    allowed: float
    spacing: float
    """The distance between neighbouring integers, or 0 for floats."""
    n_entries: int

    @property
    def max_error(self) -> float:
        """The largest error that is accepted."""
        return _MAX_FRACTION * self.allowed

    def is_reached_by(self, found: Trial) -> bool:
        """Return whether a trial is close enough to the allowed error, or its core is all zero."""
        least = _MIN_FRACTION * self.allowed
        can_grow = math.hypot(found.error, self.spacing) <= self.max_error and found.error < least
        return not (can_grow and found.model.multiples.any())

    def before_rounding(self, error: float) -> float:
        """Return the Gaussian error that rounding to integers turns into this one."""
        unit_error = self.spacing * math.sqrt(self.n_entries)
        if not 0 < error < _MAX_ROUNDED_RMSE * unit_error:
            return error
        # Any error below one wrong entry demands an exact result, which most trials at this give.
        error = max(error, self.spacing / 2)
        # The mean square of a rounded Gaussian e is the sum over k of (2 k - 1) P(|e| >= k - 0.5).
        ks = np.arange(1, _MAX_DEVIATION)

        def excess(std: float) -> float:
            probabilities = scipy.special.ndtr((0.5 - ks) / std)
            return float(2 * probabilities @ (2 * ks - 1)) - (error / unit_error) ** 2

        return unit_error * float(scipy.optimize.brentq(excess, *_STD_BRACKET))


def closest_trial(
    model_at: Callable[[float], tuple[Quantized, Factors]],
    error_of: Callable[[Quantized, Factors], float],
    target: ErrorLimit,
    floor: float = 0.0,
) -> Trial | None:
    """Return the trial with the largest error that is allowed.

    `model_at` takes a squared error, and gives the same model for any up to `floor`.
    """
    aim = wanted = target.before_rounding(_AIM_FRACTION * target.allowed)
    too_low, too_high, best = 0.0, math.inf, None
    seen: set[float] = set()
    repeats = 0
    for trials in range(1, _MAX_TRIALS + 1):
        model, factors = model_at(aim**2)
        error = error_of(model, factors)
        if error <= target.max_error and (best is None or error >= best.error):
            best = Trial(model, factors, error)
            if target.is_reached_by(best):
                break
        too_low, too_high = (aim, too_high) if error <= target.max_error else (too_low, aim)
        repeats = repeats + 1 if error in seen and too_low and too_high < math.inf else 0
        if too_high**2 <= floor or repeats == _MAX_REPEATS:
            break
        seen.add(error)
        ratio = wanted / target.before_rounding(error) if error else 2
        # The error may respond slowly to the aim, so the exponent grows with each trial.
        aim *= min(max(ratio, 0.5), 2) ** ((1 + trials) / 2)
        if not too_low < aim < too_high:
            aim = math.sqrt(too_low * too_high)
    return best

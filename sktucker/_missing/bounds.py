"""Keep the filled values from diverging far outside the range of the observed values.

A surplus component can fit a few odd entries by a spike whose peak lies in a hole. The higher that
peak, the lower the observed error, so no best model exists and the sweeps diverge.
"""

from __future__ import annotations

from collections.abc import Callable

from .._model.decomposition import Decomposition
from .._tensors import IncompleteTensor
from .._tensors.incomplete import Interval
from .._warnings import warn
from .refill import arrays_of

# True values in the holes seldom leave the observed range by this fraction of its width.
_SUSPECT_OVERSHOOT = 0.5
# If the bounds raise the observed error by over this factor, the data supports the extreme fills.
_CLEARLY_WORSE = 2


def with_bounded_fills(
    fit: Callable[[IncompleteTensor], Decomposition], X: IncompleteTensor
) -> Decomposition:
    """Call `fit`. If its fills diverge, fit again with a penalty outside the observed range."""
    model = fit(X)
    observed, fitted = X.ranges(arrays_of(model))
    if not _overshoots(observed, fitted):
        return model
    bounded = fit(X.with_bounds(observed))
    if bounded.error <= _CLEARLY_WORSE * model.error:
        model, fitted = bounded, X.ranges(arrays_of(bounded))[1]
    if _overshoots(observed, fitted):
        low, high, lowest, highest = (f"{X.scale * value:.6g}" for value in (*observed, *fitted))
        warn(
            f"The model fills holes with values from {lowest} to {highest}, but the observed ones "
            f"lie between {low} and {high}. A component may be fitting a few odd entries: check "
            "the fills, and lower rank or use RobustTucker if they are wrong."
        )
    return model


def _overshoots(observed: Interval, fitted: Interval) -> bool:
    low, high = observed
    margin = _SUSPECT_OVERSHOOT * (high - low)
    return margin > 0 and (fitted[0] < low - margin or fitted[1] > high + margin)

"""When to stop iterating."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._kernels.backend import rounding
from .._model.decomposition import Decomposition
from .._tensors import Accuracy, Tensor

# The error is often a tenth of the norm, and `tol` then asks the same of both.
_ERROR_TOL_RATIO = 10
# A search may be this much rougher than the sweeps, since the next continues it.
_SEARCH_TOL_RATIO = 10
# Whatever `tol` is, a search leaves at most this share of the squared error.
_ROUGHEST_SEARCH = 0.01
# This weighs a sketch's noise against `tol`; the randomized estimator documents it.
_SKETCH_NOISE = 10
_MOST_TERMS = 10  # Gains that hardly shrink are trusted to go on for only this many sweeps.


@dataclass(frozen=True)
class Stopping:
    """The caller's limits on an iteration, and where to report on it."""

    tol: float
    max_iter: int
    report: Callable[[str], None] | None = None
    lost: float = 0.0
    """If a projection of the data is fitted, its error. The limits then apply to the total."""

    @property
    def quiet(self) -> Stopping:
        """The same limits for an inner iteration, whose sweeps are not reported."""
        return replace(self, report=None)

    @property
    def error_tol(self) -> float:
        """The gain that is too small to go on, as a share of the error.

        `tol` itself is a share of the norm of the data, which an offset can make huge.
        """
        return _ERROR_TOL_RATIO * self.tol

    def say(self, message: str) -> None:
        """Report a line, if anyone listens."""
        if self.report is not None:
            self.report(message)

    @property
    def start_accuracy(self) -> Accuracy:
        """How far to take a search for vectors of the data, which the next sweep will continue."""
        return Accuracy(min(_SEARCH_TOL_RATIO * self.error_tol, _ROUGHEST_SEARCH))

    def accuracy(self, X: Tensor) -> Accuracy:
        """Return the same for a search in a projection of X."""
        return Accuracy(self.start_accuracy.tol, X.squared_norm + self.lost**2)

    def on_sketch(self, share: float) -> Stopping:
        """Widen `tol` for a sketch of this share of the data, whose noise hides gains."""
        return replace(self, tol=self.tol * (1 + _SKETCH_NOISE * (1 / share - 1)))


class Progress:
    """The error after each sweep, and whether to make another."""

    def __init__(
        self, X: Tensor, stopping: Stopping, negligible: float = 0.0, start_error: float = math.inf
    ) -> None:
        """Also stop at a relative error of `negligible`, or at one that is only rounding."""
        self._negligible = max(negligible, rounding(X.template))
        self._norm = math.sqrt(X.squared_norm)
        self.stopping = stopping
        self.accuracy = stopping.accuracy(X)
        self.errors: list[float] = []
        self.start_error = start_error
        """What the first sweep's gain is measured from."""
        self.converged = False

    @property
    def running(self) -> bool:
        """Whether another sweep is due."""
        return not self.converged and len(self.errors) < self.stopping.max_iter

    def improves(self, error: float) -> bool:
        """Tell whether `error` would be the lowest so far."""
        return not self.errors or error < min(self.errors)

    def record(self, error: float) -> None:
        """Record a sweep."""
        self.converged = self.is_settled(self._gain(error), error)
        self.errors.append(error)
        relative = error / (self._norm or 1.0)
        self.stopping.say(f"sweep {len(self.errors)}: relative error {relative:.6g}")

    def skip_last_sweep(self, expected_gain: float) -> None:
        """Stop now if the next sweep, which should gain this much, would be the last."""
        gain = max(expected_gain, 0.0)
        self.converged |= self.is_settled(gain, min(self.errors) - gain)

    def is_settled(self, gain: float, error: float) -> bool:
        """Tell whether a sweep that gains this much and ends at this error is the last."""
        if self.is_negligible(error):
            return True
        limits, total = self.stopping, math.hypot(error, self.stopping.lost)
        weight = error / total  # The total error falls by this fraction of a small gain.
        is_small = weight * gain <= limits.tol * math.hypot(self._norm, limits.lost)
        return bool(is_small and weight * self._still_to_gain(gain) <= limits.error_tol * total)

    def is_negligible(self, error: float) -> bool:
        """Tell whether an error is too small to be worth lowering."""
        return bool(error <= self._negligible * self._norm)

    def attach(self, result: Decomposition) -> Decomposition:
        """Add this history to a result."""
        return replace(result, history=tuple(self.errors), converged=self.converged)

    def _gain(self, error: float) -> float:
        return min(self.errors, default=self.start_error) - error

    def _still_to_gain(self, gain: float) -> float:
        """Sum the geometric series that the last two gains suggest, up to a few of its terms."""
        if gain <= 0 or len(self.errors) < 2:
            return gain
        slowdown = self.errors[-2] - self.errors[-1] - gain
        return gain * max(gain / max(slowdown, gain / _MOST_TERMS), 1)

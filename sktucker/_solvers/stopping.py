"""When to stop iterating."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

from .._kernels.backend import roundoff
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
# While the other half gains next to nothing, the first half sweep gains this fraction of its gain
# again, and the second one that.
_EARLY_RATIOS = 0.1, 0.05
_LEAST_RATIO = 0.25  # Later gains fall more slowly, so no lower ratio between sweeps is trusted.
_MOST_TERMS = 10  # Gains that hardly shrink are trusted to go on for only this many sweeps.


@dataclass(frozen=True)
class StoppingRule:
    """The caller's limits on an iteration, and where to report on it."""

    tol: float
    max_iter: int
    report: Callable[[str], None] | None = None
    lost: float = 0.0
    """If a projection of the data is fitted, its error. The limits then apply to the total."""
    floor: float = 0.0
    """A relative error at which to stop, since the work must go on in a higher precision."""

    @property
    def quiet(self) -> StoppingRule:
        """The same limits for an inner iteration, whose sweeps are not reported."""
        return replace(self, report=None)

    @property
    def error_tol(self) -> float:
        """The gain that is too small to go on, as a share of the error.

        `tol` itself is a share of the norm of the data, which an offset can make huge.
        """
        return _ERROR_TOL_RATIO * self.tol

    def log(self, message: str) -> None:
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

    def on_sketch(self, share: float) -> StoppingRule:
        """Widen `tol` for a sketch of this share of the data, whose noise hides gains."""
        return replace(self, tol=self.tol * (1 + _SKETCH_NOISE * (1 / share - 1)))


class Convergence:
    """The error after each sweep, and whether to make another."""

    def __init__(
        self,
        X: Tensor,
        stopping: StoppingRule,
        negligible: float = 0.0,
        start_error: float = math.inf,
    ) -> None:
        """Also stop at a relative error of `negligible`, or at one that is only rounding."""
        self._negligible = max(negligible, roundoff(X.template))
        self._norm = math.sqrt(X.squared_norm)
        self.stopping = stopping
        self.accuracy = stopping.accuracy(X)
        self.errors: list[float] = []
        self.start_error = start_error
        """What the first sweep's gain is measured from."""
        self.converged = False
        self._halves = [start_error]

    @property
    def running(self) -> bool:
        """Whether another sweep is due."""
        return not self.converged and len(self.errors) < self.stopping.max_iter

    def improves(self, error: float) -> bool:
        """Tell whether `error` would be the lowest so far."""
        return not self.errors or error < min(self.errors)

    def record(self, error: float) -> None:
        """Record a sweep."""
        self.converged = self.has_converged(self._gain(error), error)
        self.errors.append(error)
        relative = error / (self._norm or 1.0)
        self.stopping.log(f"sweep {len(self.errors)}: relative error {relative:.6g}")

    def note_half_sweep(self, error: float) -> bool:
        """Note the error after half a sweep, and tell whether a further sweep would be the last."""
        self._halves.append(min(error, self._halves[-1]))
        gains = [old - new for old, new in pairwise(self._halves) if old < math.inf]
        if len(gains) < 2:
            return False
        *earlier, before, last = gains[-4:]
        if len(earlier) == 2:
            # Each half is assumed to shrink again as it just did, but only half as fast.
            pairs = zip((before, last), earlier, strict=True)
            ahead = (
                new * min(max(2 * new / (old or math.inf), _LEAST_RATIO), 1) for new, old in pairs
            )
            return self.has_converged(sum(ahead), error)
        left = self._weighted(_EARLY_RATIOS[len(earlier)] * before, error)
        is_little = left <= self.stopping.error_tol * self._total(error)
        return is_little and self.has_converged(last, error)

    def has_converged(self, gain: float, error: float) -> bool:
        """Tell whether a sweep that gains this much and ends at this error is the last."""
        if self.is_negligible(error):
            return True
        limits = self.stopping
        is_small = self._weighted(gain, error) <= limits.tol * self._total(self._norm)
        left = self._weighted(self._still_to_gain(gain), error)
        return bool(is_small and left <= limits.error_tol * self._total(error))

    def is_negligible(self, error: float) -> bool:
        """Tell whether an error is too small to be worth lowering."""
        is_at_floor = self._total(error) <= self.stopping.floor * self._total(self._norm)
        return bool(is_at_floor or error <= self._negligible * self._norm)

    def attach(self, result: Decomposition) -> Decomposition:
        """Add this history to a result."""
        return replace(result, history=tuple(self.errors), converged=self.converged)

    def _gain(self, error: float) -> float:
        return min(self.errors, default=self.start_error) - error

    def _total(self, error: float) -> float:
        return math.hypot(error, self.stopping.lost)

    def _weighted(self, gain: float, error: float) -> float:
        """Return what a small gain in this error takes off the total one."""
        return gain * error / (self._total(error) or 1.0)

    def _still_to_gain(self, gain: float) -> float:
        """Sum the geometric series that the last two gains suggest, up to a few of its terms."""
        if gain <= 0 or len(self.errors) < 2:
            return gain
        slowdown = self.errors[-2] - self.errors[-1] - gain
        return gain * max(gain / max(slowdown, gain / _MOST_TERMS), 1)

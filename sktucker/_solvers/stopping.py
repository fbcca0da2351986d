"""When to stop iterating."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

from .._kernels.backend import roundoff
from .._model.decomposition import Decomposition
from .._tensors import Accuracy, Tensor

# The tolerance relative to the error is this many times `tol`, which is relative to the data's
# norm. The two agree at a typical relative error of 0.1.
_ERROR_TOL_RATIO = 10
# The eigensolver's tolerance may be this much looser, since the next sweep resumes from its result.
_EIGENSOLVER_TOL_RATIO = 10
# The eigensolver's loosest tolerance, as a fraction of the squared error.
_LOOSEST_EIGENSOLVER_TOL = 0.01
# How much sketching noise raises `tol`. `RandomizedTuckerHOOI` documents the formula.
_SKETCH_NOISE = 10
# With fewer than four half sweeps, the next decrease is predicted as a fraction of the last but
# one: the first number after two half sweeps, and the second after three.
_EARLY_RATIOS = 0.1, 0.05
_LEAST_RATIO = 0.25  # Convergence slows down, so no lower ratio of successive decreases is assumed.
_MOST_TERMS = 10  # Nearly constant decreases are assumed to go on for only this many sweeps.


@dataclass(frozen=True)
class StoppingRule:
    """The tolerance and the most sweeps of an iteration, and where to report on it."""

    tol: float
    max_iter: int
    report: Callable[[str], None] | None = None
    outside_error: float = 0.0
    """When a projection of the data is fitted, its own error. `tol` applies to the total error."""
    floor: float = 0.0
    """A relative error at which to stop, since the work must go on in a higher precision."""

    @property
    def quiet(self) -> StoppingRule:
        """The same rule for an inner iteration, whose sweeps are not reported."""
        return replace(self, report=None)

    @property
    def error_tol(self) -> float:
        """The tolerance on the remaining decrease, as a fraction of the error.

        `tol` itself is relative to the norm of the data, which an offset can make huge.
        """
        return _ERROR_TOL_RATIO * self.tol

    def log(self, message: str) -> None:
        """Report a line, if anyone listens."""
        if self.report is not None:
            self.report(message)

    @property
    def initial_accuracy(self) -> Accuracy:
        """The eigensolver's tolerance for an initial guess, which the sweeps will improve."""
        return Accuracy(min(_EIGENSOLVER_TOL_RATIO * self.error_tol, _LOOSEST_EIGENSOLVER_TOL))

    def accuracy(self, X: Tensor) -> Accuracy:
        """Return the eigensolver's tolerance within a sweep over X."""
        return Accuracy(self.initial_accuracy.tol, X.squared_norm + self.outside_error**2)

    def on_sketch(self, fraction: float) -> StoppingRule:
        """Raise `tol` for a sketch of this fraction of the data, whose noise hides decreases."""
        return replace(self, tol=self.tol * (1 + _SKETCH_NOISE * (1 / fraction - 1)))


class Convergence:
    """The error after each sweep, and whether to make another."""

    def __init__(
        self,
        X: Tensor,
        stopping: StoppingRule,
        negligible: float = 0.0,
        initial_error: float = math.inf,
    ) -> None:
        """Also stop at a relative error of `negligible`, or at the level of roundoff."""
        self._negligible = max(negligible, roundoff(X.template))
        self._norm = math.sqrt(X.squared_norm)
        self.stopping = stopping
        self.accuracy = stopping.accuracy(X)
        self.errors: list[float] = []
        self.initial_error = initial_error
        """The error of the initial guess, from which the first decrease is measured."""
        self.converged = False
        self._half_sweep_errors = [initial_error]

    @property
    def running(self) -> bool:
        """Whether another sweep is due."""
        return not self.converged and len(self.errors) < self.stopping.max_iter

    def improves(self, error: float) -> bool:
        """Return whether `error` would be the lowest so far."""
        return not self.errors or error < min(self.errors)

    def record(self, error: float) -> None:
        """Record a sweep."""
        self.converged = self.has_converged(self._decrease(error), error)
        self.errors.append(error)
        relative = error / (self._norm or 1.0)
        self.stopping.log(f"sweep {len(self.errors)}: relative error {relative:.6g}")

    def note_half_sweep(self, error: float) -> bool:
        """Record the error after a half sweep, and return whether to skip further sweeps.

        They are skipped if the next one is predicted to pass the convergence test. A half sweep is
        one pass of `refinements`, or one of the two parts into which `hooi` divides a plain sweep.
        """
        self._half_sweep_errors.append(min(error, self._half_sweep_errors[-1]))
        decreases = [old - new for old, new in pairwise(self._half_sweep_errors) if old < math.inf]
        if len(decreases) < 2:
            return False
        *earlier, before, last = decreases[-4:]
        if len(earlier) == 2:
            # Assume that each half's decrease shrinks again, by twice its last ratio.
            pairs = zip((before, last), earlier, strict=True)
            ahead = (
                new * min(max(2 * new / (old or math.inf), _LEAST_RATIO), 1) for new, old in pairs
            )
            return self.has_converged(sum(ahead), error)
        remaining = self._weighted(_EARLY_RATIOS[len(earlier)] * before, error)
        is_within_tol = remaining <= self.stopping.error_tol * self._total(error)
        return is_within_tol and self.has_converged(last, error)

    def has_converged(self, decrease: float, error: float) -> bool:
        """Return whether a sweep with this decrease, which ends at this error, is the last."""
        if self.is_negligible(error):
            return True
        limits = self.stopping
        is_small = self._weighted(decrease, error) <= limits.tol * self._total(self._norm)
        remaining = self._weighted(self._remaining_decrease(decrease), error)
        return bool(is_small and remaining <= limits.error_tol * self._total(error))

    def is_negligible(self, error: float) -> bool:
        """Return whether an error is too small to be worth lowering."""
        is_at_floor = self._total(error) <= self.stopping.floor * self._total(self._norm)
        return bool(is_at_floor or error <= self._negligible * self._norm)

    def attach(self, result: Decomposition) -> Decomposition:
        """Add this history to a result."""
        return replace(result, history=tuple(self.errors), converged=self.converged)

    def _decrease(self, error: float) -> float:
        return min(self.errors, default=self.initial_error) - error

    def _total(self, error: float) -> float:
        return math.hypot(error, self.stopping.outside_error)

    def _weighted(self, decrease: float, error: float) -> float:
        """Convert a small decrease of this error into the decrease of the total error."""
        return decrease * error / (self._total(error) or 1.0)

    def _remaining_decrease(self, decrease: float) -> float:
        """Estimate the remaining decrease as a geometric series, from the last two decreases."""
        if decrease <= 0 or len(self.errors) < 2:
            return decrease
        slowdown = self.errors[-2] - self.errors[-1] - decrease
        return decrease * max(decrease / max(slowdown, decrease / _MOST_TERMS), 1)

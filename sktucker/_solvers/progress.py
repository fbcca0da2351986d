"""When to stop iterating, and where the time went."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from .._kernels.backend import precision
from .._model.decomposition import Decomposition
from .._tensors import Accuracy, Tensor


@dataclass(frozen=True)
class Stopping:
    """The caller's limits on an iteration."""

    tol: float
    max_iter: int
    report: Callable[[str], None] | None = None

    def accuracy(self, X: Tensor) -> Accuracy:
        """How far to take eigenvector searches that the next sweep continues."""
        return Accuracy(min(100 * self.tol, 1e-2), X.squared_norm)

    def on_sketch(self, share: float) -> Stopping:
        """Widen `tol` for a sketch of this share of the data, whose noise hides gains."""
        return replace(self, tol=self.tol * (1 + 10 * (1 / share - 1)))


def rough(X: Tensor, tol: float = 3e-2) -> Accuracy:
    """Return an accuracy that is enough for a start, or beside a sketch's noise."""
    # The spectra of very sparse data are too flat for power steps.
    return Accuracy(tol, X.squared_norm, is_rough=not X.is_large_sparse)


class Progress:
    """The error after each sweep, and whether to make another."""

    def __init__(
        self, X: Tensor, stopping: Stopping, negligible: float = 0.0, start_error: float = math.inf
    ) -> None:
        """Stop at a relative error of `negligible`, or at rounding."""
        self._negligible = max(negligible, 8 * float(precision(X.template).eps))
        self._X = X
        self._stopping = stopping
        self.errors: list[float] = []
        self.start_error = start_error
        """What the first sweep's gain is measured from."""
        self.converged = False
        self._sample_gain = 0.0
        """What the latest sweep gained on the sample factor, as `is_enough` was told."""

    @property
    def running(self) -> bool:
        """Whether another sweep is due."""
        return not self.converged and len(self.errors) < self._stopping.max_iter

    @property
    def accuracy(self) -> Accuracy:
        """How far a sweep should take its searches."""
        return self._stopping.accuracy(self._X)

    def improves(self, error: float) -> bool:
        """Tell whether `error` would be the lowest so far."""
        return not self.errors or error < min(self.errors)

    def is_enough(self, captured: float) -> bool:
        """Tell whether a sweep may end at the sample factor, which captures this much.

        The last sweep tells how much more than that factor a whole sweep gains. If that is
        far more, this factor says little about the others.
        """
        errors = [self.start_error, *self.errors]
        error, before = self._X.identity_error(captured), self._sample_gain
        self._sample_gain = errors[-1] - error if error else 0.0
        if error is None or not (0 < before < math.inf and self.improves(error)):
            return False
        multiple = (errors[-2] - errors[-1]) / before
        return multiple <= 10 and self._would_settle(error, max(multiple, 3))

    def expect(self, gain: float) -> None:
        """Stop now if the next sweep, which is expected to gain this much, would be the last."""
        self.converged |= self._would_settle(min(self.errors) - max(gain, 0.0))

    def judge_start(self) -> None:
        """Stop after a first sweep in which the feature factors hardly moved.

        The sample factor is then the best for them, and neither half of the next sweep should
        gain more than they did.
        """
        if len(self.errors) == 1 and 0 < self._sample_gain < math.inf:
            self.expect(2 * (self.start_error - self._sample_gain - self.errors[0]))

    def attach(self, result: Decomposition) -> Decomposition:
        """Add this history to a result."""
        return replace(result, history=tuple(self.errors), converged=self.converged)

    def _would_settle(self, error: float, multiple: float = 1.0) -> bool:
        """Tell whether `multiple` times the gain down to `error` is too small to go on."""
        norm, tol = math.sqrt(self._X.squared_norm), self._stopping.tol
        gain = multiple * (min(self.errors, default=self.start_error) - error)
        # Against the norm alone, a close fit would stop while still improving fast.
        settled = gain <= tol * norm and self._still_to_gain(gain) <= 10 * tol * error
        return bool(settled or error <= self._negligible * norm)

    def record(self, error: float) -> None:
        """Record a sweep."""
        self.converged = self._would_settle(error)
        self.errors.append(error)
        if self._stopping.report is not None:
            relative = error / (math.sqrt(self._X.squared_norm) or 1.0)
            self._stopping.report(f"sweep {len(self.errors)}: relative error {relative:.6g}")

    def _still_to_gain(self, gain: float) -> float:
        """Sum the geometric series that the last two gains suggest."""
        if gain <= 0 or len(self.errors) < 2:
            return gain
        slowdown = self.errors[-2] - self.errors[-1] - gain
        return gain * max(gain / max(slowdown, gain / 10), 1)


_stage_seconds: ContextVar[dict[str, float] | None] = ContextVar("stages", default=None)


@contextmanager
def timing_stages() -> Iterator[dict[str, float]]:
    """Collect the seconds that solvers spend in each `stage`."""
    seconds: dict[str, float] = defaultdict(float)
    token = _stage_seconds.set(seconds)
    try:
        yield seconds
    finally:
        _stage_seconds.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Book the time inside to `name`, if anyone is timing; an outer stage takes all."""
    seconds, started = _stage_seconds.get(), time.perf_counter()
    token = _stage_seconds.set(None)
    try:
        yield
    finally:
        _stage_seconds.reset(token)
    if seconds is not None:
        seconds[name] += time.perf_counter() - started

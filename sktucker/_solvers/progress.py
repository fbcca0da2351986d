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
from .._sources import Source
from .bases import Accuracy


@dataclass(frozen=True)
class Stopping:
    """The caller's limits on an iteration."""

    tol: float
    max_iter: int
    report: Callable[[str], None] | None = None

    def accuracy(self, source: Source) -> Accuracy:
        """How far to take eigenvector searches that the next sweep continues."""
        return Accuracy(min(100 * self.tol, 1e-2), source.squared_norm)

    def on_sketch(self, share: float) -> Stopping:
        """Widen `tol` for a sketch of this share of the data, whose noise hides gains."""
        return replace(self, tol=self.tol * (1 + 10 * (1 / share - 1)))


class History:
    """The error after each sweep, and whether to make another."""

    def __init__(self, source: Source, stopping: Stopping, negligible: float = 0.0) -> None:
        """Stop at a relative error of `negligible`, or at rounding."""
        self._negligible = max(negligible, 8 * float(precision(source.template).eps))
        self._source = source
        self._stopping = stopping
        self.errors: list[float] = []
        self.start_error = math.inf
        """What the first sweep's gain is measured from."""
        self.converged = False

    @property
    def running(self) -> bool:
        """Whether another sweep is due."""
        return not self.converged and len(self.errors) < self._stopping.max_iter

    def improves(self, error: float) -> bool:
        """Tell whether `error` would be the lowest so far."""
        return not self.errors or error < min(self.errors)

    def would_settle(self, error: float, multiple: float = 1.0) -> bool:
        """Tell whether `multiple` times the gain down to `error` is too small to go on."""
        norm, tol = math.sqrt(self._source.squared_norm), self._stopping.tol
        gain = multiple * (min(self.errors, default=self.start_error) - error)
        # Against the norm alone, a close fit would stop while still improving fast.
        settled = gain <= tol * norm and self._still_to_gain(gain) <= 10 * tol * error
        return bool(settled or error <= self._negligible * norm)

    def add(self, error: float) -> None:
        """Record a sweep."""
        self.converged = self.would_settle(error)
        self.errors.append(error)
        if self._stopping.report is not None:
            relative = error / (math.sqrt(self._source.squared_norm) or 1.0)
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

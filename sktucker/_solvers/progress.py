"""When to stop iterating, and where the time went."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from .._kernels.backend import precision
from .._sources import Source


@dataclass(frozen=True)
class Stopping:
    """The caller's limits on an iteration."""

    tol: float
    max_iter: int
    report: Callable[[str], None] | None = None

    @property
    def inner_tol(self) -> float:
        """The tolerance of eigenvector searches that the next sweep continues."""
        return min(10 * self.tol, 1e-3)


class History:
    """The error after each sweep, and whether to make another."""

    def __init__(self, source: Source, stopping: Stopping) -> None:
        self._source = source
        self._stopping = stopping
        self.errors: list[float] = []
        self.converged = False

    @property
    def running(self) -> bool:
        """Whether another sweep is due."""
        return not self.converged and len(self.errors) < self._stopping.max_iter

    def improves(self, error: float) -> bool:
        """Tell whether `error` would be the lowest so far."""
        return not self.errors or error < min(self.errors)

    def add(self, error: float) -> None:
        """Record a sweep."""
        norm = math.sqrt(self._source.squared_norm)
        gain = min(self.errors, default=math.inf) - error
        # Against the norm alone, a close fit would stop while still improving fast.
        enough = self._stopping.tol * min(norm, 5 * error)
        rounding = 8 * precision(self._source.template).eps * norm
        self.converged = bool(gain <= enough or error <= rounding)
        self.errors.append(error)
        if self._stopping.report is not None:
            relative = error / norm if norm else 0.0
            self._stopping.report(
                f"sweep {len(self.errors)}: relative error {relative:.6g}"
            )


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
    """Book the time inside to `name`, if anyone is timing."""
    started = time.perf_counter()
    yield
    if (seconds := _stage_seconds.get()) is not None:
        seconds[name] += time.perf_counter() - started

"""Measure on one thread how much of a big fit more cores could take over."""

from __future__ import annotations

import math
import time
from typing import Any
from unittest import mock

import numpy as np
from harness import load_tensor, publish, table
from speed import BIG_RANKS
from threadpoolctl import threadpool_limits

from sktucker import TuckerHOOI
from sktucker._kernels import threads

MANY_THREADS = 32


def shared_passes(model: TuckerHOOI, X: np.ndarray) -> tuple[float, list[tuple[float, int]]]:
    """Fit; return the seconds, and those of each pass that threads share, with its pieces."""
    drain, passes = threads._Queue.drain, []

    def timed_drain(queue: Any) -> None:
        started = time.perf_counter()
        drain(queue)
        passes.append((time.perf_counter() - started, queue._n_jobs))

    with mock.patch.object(threads._Queue, "drain", timed_drain):
        started = time.perf_counter()
        model.fit(X)
        return time.perf_counter() - started, passes


def seconds_with_the_lock() -> float:
    """Time a piece so tiny that it is all Python, which bounds what any piece spends in there."""
    X, model = np.random.default_rng(0).standard_normal((2000, 6, 6)), TuckerHOOI(2, max_iter=500)
    with mock.patch("sktucker._thresholds.PIECE_SIZE", X[0].size):
        passes = shared_passes(model, X)[1]
    return sum(seconds for seconds, _ in passes) / sum(count for _, count in passes)


def row(name: str, rank: int, locked: float) -> list[str]:
    X, model = load_tensor(name), TuckerHOOI(rank)
    total, passes = shared_passes(model.fit(X), X)
    shared = sum(seconds for seconds, _ in passes)
    in_many = sum(seconds for seconds, count in passes if count >= MANY_THREADS)
    in_python = locked * sum(count for _, count in passes)
    # A pass takes as many rounds as its pieces need, and no less than their time with the lock.
    least = sum(max(s * math.ceil(n / MANY_THREADS) / n, locked * n) for s, n in passes)
    shares = 1 - shared / total, in_many / shared, in_python / shared
    return [name, *(f"{share:.0%}" for share in shares), f"{total / (total - shared + least):.1f}x"]


def main() -> None:
    header = ["tensor", "not shared", f"in {MANY_THREADS} pieces or more", "holds the GIL", "bound"]
    with threadpool_limits(1):
        locked = seconds_with_the_lock()
        publish("cores", table(header, [row(*case, locked) for case in BIG_RANKS.items()]))


if __name__ == "__main__":
    main()

"""Share work between threads, within the caller's BLAS thread limit.

BLAS threads small products badly, and its idle threads spin against ours. So
inside `own_threads` BLAS runs single-threaded and we spread the pieces ourselves.
The pool is the standard library's: a `joblib.Parallel` call polls for about 10 ms,
longer than a pass over most tensors.
"""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import threadpoolctl

Job = TypeVar("Job")
Result = TypeVar("Result")

_local = threading.local()


@functools.cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Keep threads between fits; a forked `process` needs its own."""
    return ThreadPoolExecutor(workers, thread_name_prefix="sktucker")


class _BlasHold:
    """Keeps BLAS at one thread until the last of any concurrent fits ends."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._allowed = 1
        self._limiter: Any = None

    def acquire(self) -> int:
        """Return the number of threads that BLAS was allowed."""
        with self._lock:
            if self._holders == 0:
                counts = [library["num_threads"] for library in _blas().info()]
                # A BLAS that cannot be limited keeps the cores to itself.
                self._allowed = min(counts, default=1)
                self._limiter = _blas().limit(limits=1)
            self._holders += 1
            return self._allowed

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limiter.restore_original_limits()


_hold = _BlasHold()


def free_threads() -> int:
    """Return how many threads the calling code may keep busy."""
    return getattr(_local, "threads", 1)


@contextmanager
def own_threads() -> Iterator[None]:
    """Take over BLAS's threads for `share_out`. Nested uses are free."""
    if hasattr(_local, "threads"):
        yield
        return
    _local.threads = _hold.acquire()
    try:
        yield
    finally:
        del _local.threads
        _hold.release()


def _alone(work: Callable[[Sequence[Job]], Result], jobs: Sequence[Job]) -> Result:
    previous, _local.threads = free_threads(), 1
    try:
        return work(jobs)
    finally:
        _local.threads = previous


def share_out(work: Callable[[Sequence[Job]], Result], jobs: Sequence[Job]) -> list[Result]:
    """Call `work` on one run of `jobs` per thread; fixed runs keep sums repeatable."""
    with own_threads():
        count = min(free_threads(), len(jobs))
        if count <= 1:
            return [work(jobs)]
        edges = [len(jobs) * thread // count for thread in range(count + 1)]
        runs = [jobs[edges[thread] : edges[thread + 1]] for thread in range(count)]
        pool = _pool(os.getpid(), free_threads() - 1)
        futures = [pool.submit(np.errstate(**np.geterr())(_alone), work, run) for run in runs[1:]]
        try:
            first = _alone(work, runs[0])
        finally:
            wait(futures)
        return [first, *(future.result() for future in futures)]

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
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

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


class _Queue(Generic[Job, Result]):
    """Hands out jobs as threads fall free, but merges results in the jobs' order."""

    def __init__(
        self,
        work: Callable[[Job], Result],
        jobs: Sequence[Job],
        merge: Callable[[Result, Result], Result],
    ) -> None:
        self.work, self._merge = work, merge
        self._jobs = enumerate(jobs)
        self._claiming, self._merging = threading.Lock(), threading.Lock()
        self._waiting: dict[int, Result] = {}
        self._merged_count = 0
        self.errors: dict[int, BaseException] = {}
        self.total: Result

    def drain(self) -> None:
        """Work until the jobs run out or one fails."""
        previous, _local.threads = free_threads(), 1
        while not self.errors:
            with self._claiming:
                claimed = next(self._jobs, None)
            if claimed is None:
                break
            try:
                self._deliver(claimed[0], self.work(claimed[1]))
            except BaseException as error:
                self.errors[claimed[0]] = error
        _local.threads = previous

    def _deliver(self, number: int, result: Result) -> None:
        with self._merging:
            self._waiting[number] = result
            while self._merged_count in self._waiting:
                due = self._waiting.pop(self._merged_count)
                self.total = self._merge(self.total, due) if self._merged_count else due
                self._merged_count += 1


def share_out(
    work: Callable[[Job], Result], jobs: Sequence[Job], merge: Callable[[Result, Result], Result]
) -> Result:
    """Run `work` on one or more jobs across threads; the sum is the same on every run."""
    queue = _Queue(work, jobs, merge)
    with own_threads():
        helpers = [
            _pool(os.getpid(), free_threads() - 1).submit(np.errstate(**np.geterr())(queue.drain))
            for _ in range(min(free_threads(), len(jobs)) - 1)
        ]
        queue.drain()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    del queue.work  # a cancelled helper lingers in the pool, and must not pin the data
    if queue.errors:
        raise queue.errors[min(queue.errors)]
    return queue.total

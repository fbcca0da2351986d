"""Run work in parallel, within the caller's BLAS thread limit.

BLAS parallelizes small products badly, and its idle threads busy-wait on the cores that ours need.
So inside `single_threaded_blas` BLAS has one thread, and we run the pieces in parallel ourselves.
The pool is the standard library's: a `joblib.Parallel` call polls for about 10 ms,
longer than a pass over most tensors.
"""

from __future__ import annotations

import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Generic, TypeVar

import numpy as np

from .._warnings import on_behalf_of
from .blas_limits import hold

Job = TypeVar("Job")
Result = TypeVar("Result")

_local = threading.local()


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Keep threads between fits; a forked `process` needs its own."""
    return ThreadPoolExecutor(workers, thread_name_prefix="sktucker")


def available_threads() -> int:
    """Return how many threads the calling code may keep busy."""
    return getattr(_local, "threads", 1)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread, and give its threads to `parallel_reduce`. Uses may nest."""
    if hasattr(_local, "threads"):
        yield
        return
    try:
        _local.threads = hold.acquire()
        yield
    finally:
        try:
            vars(_local).pop("threads", None)
            hold.release()
        except KeyboardInterrupt:
            vars(_local).pop("threads", None)
            hold.release()
            raise


class _Queue(Generic[Job, Result]):
    """Hands out jobs as threads fall free, but merges results in the jobs' order."""

    def __init__(
        self,
        work: Callable[[Job], Result],
        jobs: Sequence[Job],
        merge: Callable[[Result, Result], Result],
    ) -> None:
        self.work, self._merge = work, merge
        self._jobs, self._n_jobs = enumerate(jobs), len(jobs)
        self._claiming, self._merging = threading.Lock(), threading.Lock()
        self._waiting: dict[int, Result] = {}
        self._merged_count = 0
        self.errors: dict[int, BaseException] = {}
        self.total: Result
        self.caller: FrameType | None = None

    def drain(self) -> None:
        """Work until the jobs run out or one fails."""
        previous, _local.threads = available_threads(), 1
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

    def help(self) -> None:
        """Drain the queue from a thread of the pool."""
        hold.limit_helper()
        with on_behalf_of(self.caller):
            self.drain()

    def wait(self) -> None:
        """Wait for the jobs of a helper whose submission seemed to fail, but ran."""
        while not self.errors and self._merged_count < self._n_jobs:
            time.sleep(sys.getswitchinterval())

    def _deliver(self, number: int, result: Result) -> None:
        with self._merging:
            self._waiting[number] = result
            while self._merged_count in self._waiting:
                due = self._waiting.pop(self._merged_count)
                self.total = self._merge(self.total, due) if self._merged_count else due
                self._merged_count += 1


def parallel_reduce(
    work: Callable[[Job], Result], jobs: Sequence[Job], merge: Callable[[Result, Result], Result]
) -> Result:
    """Run `work` on one or more jobs in parallel, and merge the results in a fixed order."""
    queue = _Queue(work, jobs, merge)
    helpers: list[Future[None]] = []
    with single_threaded_blas():
        try:
            queue.caller = sys._getframe()
            # Once the main thread has returned, executors take no work; the caller does it all.
            with suppress(RuntimeError):
                for _ in range(min(available_threads(), len(jobs)) - 1):
                    pool = _pool(os.getpid(), available_threads() - 1)
                    helpers.append(pool.submit(np.errstate(**np.geterr())(queue.help)))
            queue.drain()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
            queue.wait()
        except BaseException as interrupt:
            queue.errors[-1] = interrupt  # stops the helpers
            raise
        finally:
            queue.caller = None  # This frame holds the queue, and a cycle would pin the data.
    del queue.work  # a cancelled helper lingers in the pool, and must not pin the data
    if queue.errors:
        raise queue.errors[min(queue.errors)]
    return queue.total

"""Hold BLAS at one thread while any fit runs, and leave its limits as they were.

Some libraries have one limit for the process, which the first fit lowers and the last
restores. Others have one for each thread, which every fit handles for itself.
"""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import threadpoolctl

Result = TypeVar("Result")

_UNTHREADED = ("disabled", "sequential")
"""What OpenBLAS and BLIS, and what MKL, report if they cannot use threads."""


@functools.cache
def _libraries() -> list[Any]:
    """List each BLAS that has threads. Any other reports 1, which is not a user's limit."""
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [each for each in found if getattr(each, "threading_layer", None) not in _UNTHREADED]


def _set_limit(library: Any, count: int) -> None:
    # From version 3.8 the public setter binds OpenBLAS to the first thread that calls it, and
    # ignores all others: the last fit could not restore what the first one set.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def in_new_thread(function: Callable[[], Result]) -> Result:
    """Call a function apart from the caller's thread-local settings.

    Unlike an executor, a plain thread also starts once the main thread has returned.
    """
    outcome: list[Any] = []

    def run() -> None:
        try:
            outcome.extend([function(), None])
        except BaseException as error:
            outcome.extend([None, error])

    thread = threading.Thread(target=run)
    thread.start()
    thread.join()
    if outcome[1] is not None:
        raise outcome[1]
    result: Result = outcome[0]
    return result


class BlasHold:
    """The limits that fits have lowered, and what to put back."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._is_shared: dict[Any, bool] = {}
        self._shared: dict[Any, int] = {}
        self._own: dict[int, dict[Any, int]] = {}
        """For each thread that holds, the limits that are its alone."""

    def acquire(self) -> int:
        """Return the threads that BLAS was allowed. `release` undoes any part of this."""
        with self._lock:
            own, allowed = self._own.setdefault(threading.get_ident(), {}), []
            for library in _libraries():
                count = library.num_threads or 1
                if count > 1:
                    # Noted before anything changes, in case of an interrupt.
                    own[library] = count
                    if self._shares_its_limit(library):
                        self._shared.setdefault(library, own.pop(library))
                    _set_limit(library, 1)
                allowed.append(self._shared.get(library, count))
            # A BLAS that cannot be limited, such as Accelerate, keeps the cores to itself.
            return min(allowed, default=1)

    def release(self) -> None:
        """End the calling thread's hold, if it has one."""
        with self._lock:
            for library, count in self._own.get(threading.get_ident(), {}).items():
                _set_limit(library, count)
            self._own.pop(threading.get_ident(), None)
            self._restore_if_unused()

    def limit_helper(self) -> None:
        """Limit BLAS permanently in a thread of our own pool."""
        with self._lock:
            for library in _libraries() if self._own else []:
                # Also a shared limit: an OpenMP build may report one, yet count by thread.
                if library in self._shared or not self._is_shared.get(library, True):
                    _set_limit(library, 1)

    def before_fork(self) -> None:
        """Keep a child from seeing a change half made."""
        self._lock.acquire()

    def after_fork_in_parent(self) -> None:
        """Undo `before_fork`."""
        self._lock.release()

    def after_fork_in_child(self) -> None:
        """Drop the holds of threads that the child lacks."""
        self._lock = threading.RLock()
        self._own = {key: own for key, own in self._own.items() if key == threading.get_ident()}
        self._restore_if_unused()

    def _shares_its_limit(self, library: Any) -> bool:
        """Test whether the limit applies to the whole process. It must be above 1."""
        if library not in self._is_shared:
            in_new_thread(lambda: _set_limit(library, 1))
            self._is_shared[library] = library.num_threads == 1
        return self._is_shared[library]

    def _restore_if_unused(self) -> None:
        if not self._own:
            for library, count in self._shared.items():
                _set_limit(library, count)
            self._shared.clear()


hold = BlasHold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=hold.before_fork,
        after_in_parent=hold.after_fork_in_parent,
        after_in_child=hold.after_fork_in_child,
    )

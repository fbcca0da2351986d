"""Hold PyTorch's float32 products at full precision, and leave its settings as they were.

The settings belong to the process, so the first thread that needs full precision changes them, and
the last restores them. Since version 2.9 each device has a setting of its own beside the older,
common one, and PyTorch raises errors while the two disagree.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def _device_settings(torch: Any) -> list[Any]:
    backends = torch.backends
    has_them = hasattr(backends, "fp32_precision")
    return [backends.cuda.matmul, backends.mkldnn.matmul] if has_them else []


def _is_reduced(torch: Any) -> bool:
    if settings := _device_settings(torch):
        return any(each.fp32_precision not in ("ieee", "none") for each in settings)
    return bool(torch.get_float32_matmul_precision() != "highest")


def _raise_precision(torch: Any) -> Callable[[], None]:
    """Ask for full precision, and return what undoes that."""
    by_device = [(each, each.fp32_precision) for each in _device_settings(torch)]
    for setting, _ in by_device:
        setting.fp32_precision = "ieee"  # Until then, reading the common setting may fail.
    common = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        if _is_reduced(torch):  # The caller has made a new choice meanwhile.
            return
        torch.set_float32_matmul_precision(common)
        for setting, value in by_device:
            # A setting that followed `torch.backends.fp32_precision` must go on doing so.
            setting.fp32_precision = "none"
            if setting.fp32_precision != value:
                setting.fp32_precision = value

    return restore


_lock = threading.RLock()
_holders: set[int] = set()
_restores: list[Callable[[], None]] = []
"""What undoes the latest change, if there is one to undo."""


@contextmanager
def full_torch_precision(torch: Any) -> Iterator[None]:
    """Switch off TF32 and bfloat16 products. Uses may nest, and overlap between threads."""
    thread = threading.get_ident()
    is_outermost = thread not in _holders
    try:
        with _lock:
            _holders.add(thread)
            if _is_reduced(torch):
                _restores[:] = [_raise_precision(torch)]
        yield
    finally:
        if is_outermost:
            with _lock:
                _holders.discard(thread)
                _restore_if_unused()


def _restore_if_unused() -> None:
    if _restores and not _holders:
        _restores.pop()()


def _after_fork_in_child() -> None:
    """Drop the holds of threads that the child lacks."""
    global _lock
    _lock = threading.RLock()
    _holders.intersection_update([threading.get_ident()])
    _restore_if_unused()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _lock.acquire(),
        after_in_parent=lambda: _lock.release(),
        after_in_child=_after_fork_in_child,
    )

"""Warnings that point at the caller's own line."""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = Path(__file__).parent
_WRAPPER_PACKAGES = ("sklearn", "joblib", "contextlib", "functools")
"""The packages whose wrappers, pipelines and loops stand between a caller and this one."""

_local = threading.local()
_is_silenced = ContextVar("is_silenced", default=False)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside this package and `_WRAPPER_PACKAGES`.

    Python shows a warning once for each line, so all calls through a wrapper would warn only once.
    """
    if _is_silenced.get():
        return
    frame = getattr(_local, "caller", None) or sys._getframe()
    while frame.f_back is not None and _is_internal(frame):
        frame = frame.f_back
    warnings.warn_explicit(
        message,
        category,
        frame.f_code.co_filename,
        frame.f_lineno,
        module=frame.f_globals.get("__name__", "<string>"),
        registry=frame.f_globals.setdefault("__warningregistry__", {}),
    )


@contextmanager
def on_behalf_of(caller: FrameType | None) -> Iterator[None]:
    """Let a helper thread warn as if it ran in this frame of the thread that it helps."""
    _local.caller = caller
    try:
        yield
    finally:
        _local.caller = None


@contextmanager
def silenced() -> Iterator[None]:
    """Drop this package's warnings in this thread. `catch_warnings` would affect every thread."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def _is_internal(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package in _WRAPPER_PACKAGES or Path(frame.f_code.co_filename).is_relative_to(_PACKAGE)

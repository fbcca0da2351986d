"""What `verbose` shows: lines, and a bar for a pass over a file if someone is watching."""

from __future__ import annotations

import functools
import importlib.util
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from .._inputs.opening import Opened
from .._passes import Reader
from .._passes.reader import Track
from .parameters import check_integer

_QUICK_SECONDS = 0.5  # A notebook cannot erase a bar, so a pass this quick gets none.

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"


class _Screen:
    """A stream that may be closed, broken or absent. A bar is never worth a fit."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    @property
    def encoding(self) -> str | None:
        return getattr(self._stream, "encoding", None)

    def fileno(self) -> int | None:
        return self._call("fileno")

    def isatty(self) -> bool:
        return bool(self._call("isatty"))

    def write(self, text: str) -> None:
        self._call("write", text)

    def flush(self) -> None:
        self._call("flush")

    def _call(self, method: str, *args: str) -> Any:
        with suppress(AttributeError, OSError, ValueError):
            return getattr(self._stream, method)(*args)
        return None


def reporter(name: str, verbose: object) -> Callable[[str], None] | None:
    """Check a `verbose` parameter, and return what prints its lines, if it asks for any."""
    is_on = verbose is True or (verbose is not False and check_integer("verbose", verbose, 0))
    return functools.partial(_print_line, name) if is_on else None


def report_passes(data: Opened, name: str, verbose: object) -> None:
    """Let each pass over the data print a line and show a bar, if `verbose` asks for that."""
    report = reporter(name, verbose)
    if isinstance(data, Reader):  # Sparse data is not read in passes.
        data.report, data.track = report, report and progress_bar(name)


def _print_line(name: str, message: str) -> None:
    """Print one line of a verbose fit, which must go on even if the stream is closed."""
    print(f"[{name}] {message}", file=_Screen(sys.stdout), flush=True)


def progress_bar(name: str) -> Track | None:
    """Return what wraps the steps of a pass in a bar, or `None` where lines must do."""
    stderr, stdout = _Screen(sys.stderr), _Screen(sys.stdout)
    terminal = next((screen for screen in (stderr, stdout) if screen.isatty()), None)
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    in_notebook = hasattr(shell, "kernel")
    if not (terminal or in_notebook):
        return None
    try:
        # Without widgets, a notebook takes the text bar.
        use_widget = in_notebook and importlib.util.find_spec("ipywidgets")
        tqdm = importlib.import_module("tqdm.notebook" if use_widget else "tqdm").tqdm
    except ImportError:
        return None
    # tqdm measures a terminal other than the standard streams themselves only if it is told to.
    where: dict[str, Any] = {"file": terminal, "dynamic_ncols": True}
    if in_notebook:
        where = {"file": stdout, "delay": _QUICK_SECONDS}
    return functools.partial(
        tqdm, desc=f"[{name}] reading", bar_format=_FORMAT, leave=False, **where
    )

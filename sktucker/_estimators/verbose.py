"""Show progress: the lines of `verbose`, and a bar for long work if someone is watching."""

from __future__ import annotations

import functools
import importlib.util
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

from sklearn.utils.parallel import Parallel

from .._inputs.opening import Opened
from .._passes import Reader
from .._passes.reader import Track
from .parameters import check_integer

_QUICK_SECONDS = 0.5  # A notebook cannot erase a bar, so a pass this quick gets none.
_LONG_SECONDS = 2.0  # After so long without a sign, a user wonders whether the work has hung.

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"


class _Screen:
    """A stream that may be closed, broken or absent. Its errors must not stop a fit."""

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
    return _bar(f"[{name}] reading", 0.0)


def _watched_terminal() -> _Screen | None:
    return next((each for each in map(_Screen, (sys.stderr, sys.stdout)) if each.isatty()), None)


def _in_notebook() -> bool:
    return hasattr(getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)(), "kernel")


def _bar(title: str, delay: float) -> Callable[..., Iterable[Any]] | None:
    terminal, in_notebook = _watched_terminal(), _in_notebook()
    if not (terminal or in_notebook):
        return None
    try:
        # Without widgets, a notebook takes the text bar.
        use_widget = in_notebook and importlib.util.find_spec("ipywidgets")
        tqdm = importlib.import_module("tqdm.notebook" if use_widget else "tqdm").tqdm
    except ImportError:
        return None
    # tqdm measures a terminal other than the standard streams themselves only if it is told to.
    where: dict[str, Any] = {"file": terminal, "dynamic_ncols": True, "delay": delay}
    if in_notebook:
        where = {"file": _Screen(sys.stdout), "delay": max(delay, _QUICK_SECONDS)}
    return functools.partial(tqdm, desc=title, bar_format=_FORMAT, leave=False, **where)


def run_tasks(name: str, tasks: Sequence[Any], n_jobs: int | None) -> list[Any]:
    """Run scikit-learn's `delayed` tasks. If that takes long and someone watches, show progress."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral)):
        raise ValueError(f"n_jobs must be None or an integer, got {n_jobs!r}.")
    results = streaming_parallel(n_jobs)(tasks)
    if bar := _bar(f"[{name}]", _LONG_SECONDS):
        return list(bar(results, total=len(tasks)))
    is_watched, done = bool(_watched_terminal() or _in_notebook()), []
    started = reported = time.perf_counter()
    for result in results:
        done.append(result)
        if is_watched and (now := time.perf_counter()) - reported > _LONG_SECONDS:
            left, reported = (now - started) * (len(tasks) / len(done) - 1), now
            _print_line(name, f"{len(done)} of {len(tasks)} done, about {left:.0f} s left")
    return done


def streaming_parallel(n_jobs: int | None, **options: Any) -> Parallel:
    """Return a `Parallel` that yields each result as it comes, if its backend can."""
    try:
        return Parallel(n_jobs, return_as="generator", **options)
    except ValueError:
        return Parallel(n_jobs, **options)

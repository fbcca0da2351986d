"""A progress bar for passes over a file, where someone is watching and tqdm is installed."""

from __future__ import annotations

import functools
import importlib.util
import sys

from .._passes.reader import Track

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"


def progress_bar(name: str) -> Track | None:
    """Return what wraps the steps of a pass in a bar, or `None` where lines must do."""
    terminal = next((s for s in (sys.stderr, sys.stdout) if getattr(s, "isatty", bool)()), None)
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
    # A notebook cannot erase a bar without a trace, so it gets none for a quick pass.
    where = {"delay": 0.5, "file": sys.stdout} if in_notebook else {"file": terminal}
    return functools.partial(
        tqdm, desc=f"[{name}] reading", bar_format=_FORMAT, leave=False, **where
    )

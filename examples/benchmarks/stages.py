"""Time the stages of a fit from outside, by wrapping the functions that carry them out."""

from __future__ import annotations

import functools
import pkgutil
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

FUNCTIONS = {
    "start": [
        "_solvers.hooi:factors_from_init",
        "_solvers.oversampling:project_oversampled",
        "_solvers.randomized:_initial_model_of_sketch",
    ],
    "factors": [
        "_solvers.hooi:sweep",
        "_solvers.refinement:converge",
        "_solvers.hosvd:truncate_axes",
        "_solvers.algorithm_1:algorithm_1",
        "_solvers.refinement:refine",
        "_tensorsketch.solver:_update_factors",
    ],
    "core": [
        "_solvers.hooi:Iterate.core",
        "_solvers.hosvd:_with_core",
        "_solvers.randomized:_project_data",
        "_solvers.randomized:_with_sketched_core",
        "_solvers.refinement:fit_within",
        "_tensorsketch.solver:_update_core",
    ],
}


@contextmanager
def timing_stages() -> Iterator[dict[str, float]]:
    """Collect the seconds of each stage. A stage that calls another takes its time too."""
    seconds: dict[str, float] = defaultdict(float)
    running: list[str] = []

    def timed(stage: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        started = time.perf_counter()
        running.append(stage)
        try:
            return function(*args, **kwargs)
        finally:
            running.pop()
            seconds[stage] += 0 if running else time.perf_counter() - started

    with ExitStack() as patches:
        for stage, names in FUNCTIONS.items():
            for name in names:
                for holder, attribute in _references(pkgutil.resolve_name(f"sktucker.{name}")):
                    wrapper = functools.partial(timed, stage, getattr(holder, attribute))
                    patches.enter_context(mock.patch.object(holder, attribute, wrapper))
        yield seconds


def _references(function: Any) -> list[tuple[Any, str]]:
    """List the places from which a function is called: every module that has imported it."""
    if isinstance(function, functools.cached_property):
        return [(function, "func")]
    ours = [module for name, module in sys.modules.items() if name.startswith("sktucker.")]
    return [
        (each, name) for each in ours for name, value in vars(each).items() if value is function
    ]

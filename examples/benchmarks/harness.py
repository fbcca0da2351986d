"""Timing, memory, tables and test tensors for the benchmarks."""

from __future__ import annotations

import functools
import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import iris_sample_data
import netCDF4
import numpy as np
import tensorly as tl

from sktucker.datasets import load_orl_faces, make_tucker

ROOT = Path(__file__).resolve().parents[2]
FIGURES, SCRATCH = ROOT / "docs/figures", ROOT / "build/benchmarks"
LONG_RUN = 4  # seconds; so long a run needs no warm-up, and is timed once
SHORTEST_TIMING = 0.05  # seconds; a shorter fit is repeated, or its cold start would be timed
PAUSE = 0.1  # seconds for the previous contender's BLAS threads to stop spinning


@functools.lru_cache(maxsize=1)
def load_tensor(name: str, data: Path) -> np.ndarray:
    """Return a test tensor. "large" stands in for the paper's restricted hippocampus data."""
    if name == "faces":
        return load_orl_faces(data / "orl_faces.zip").images
    if name == "pines":
        return tl.datasets.load_indian_pines().tensor
    if name == "temperatures":
        with netCDF4.Dataset(Path(iris_sample_data.path) / "A1B_north_america.nc") as file:
            return np.asarray(file["air_temperature"][:])
    if name in ("cube", "frames"):
        shape = (500, 500, 500) if name == "cube" else (120, 1080, 960)
        return make_tucker(shape, 80, decay=0.8, noise=0.2, random_state=0)
    shape = {"large": (824, 100, 150, 2, 4), "tall": (50000, 28, 28)}[name]
    return make_tucker(shape, 100, decay=0.75, noise=0.3, random_state=0)


@dataclass
class Measurement:
    """One contender's figures."""

    summary: Any
    warm_up_seconds: float
    runs: list[float] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return statistics.median(self.runs or [self.warm_up_seconds])


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """Run once; return the result and the seconds."""
    time.sleep(PAUSE)
    started = time.perf_counter()
    result = function()
    return result, time.perf_counter() - started


def repeated(function: Callable[[], Any]) -> tuple[Callable[[], Any], int]:
    """Return a call that takes long enough to time, and how many fits it makes."""
    function()
    started = time.perf_counter()
    function()
    count = math.ceil(SHORTEST_TIMING / (time.perf_counter() - started))
    return lambda: [function() for _ in range(count)][-1], count


def race(
    contenders: Mapping[str, Callable[[], Any]],
    repeats: int,
    summarize: Callable[[Any], Any] = lambda result: None,
    worth_repeating: Callable[[str, Mapping[str, Measurement]], bool] = lambda name, all_: True,
) -> dict[str, Measurement]:
    """Warm each contender up, then time them in interleaved rounds."""
    measured = {}
    for name, function in contenders.items():
        result, seconds = timed(function)
        measured[name] = Measurement(summarize(result), seconds)
        del result
    repeated = [name for name in contenders if worth_repeating(name, measured)]
    for _ in range(repeats):
        for name in repeated:
            each = measured[name]
            if each.warm_up_seconds < LONG_RUN:
                each.runs.append(timed(contenders[name])[1])
    return measured


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Format a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)

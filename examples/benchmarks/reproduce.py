"""Rerun the study of Pietrosanu, Jiang and Kong (2024) on the faces."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import study_figures
from harness import load_tensor, table, timed
from published import FACE_ERRORS, RANKS
from stages import timing_stages
from study_figures import DRS, STAGES, Results

from sktucker import RandomizedTuckerHOOI, TensorSketchTucker, TuckerHOOI, TuckerHOSVD

REPEATS = 10
SECONDS_PER_CELL = 10  # a slow cell stops repeating after this, and three runs


def methods(rank: int) -> Iterator[tuple[str, float | None, Any]]:
    yield "HOOI", None, TuckerHOOI(rank)
    yield "HOSVD", None, TuckerHOSVD(rank)
    for variant in ("RE*", "RE"):
        for dr in DRS:
            yield variant, dr, RandomizedTuckerHOOI(rank, dr=dr, variant=variant)
    for dr in DRS[-2:]:
        yield "RE, literal", dr, RandomizedTuckerHOOI(rank, dr=dr, variant="RE", oversample=0)
    for method in ("TS", "TTMTS"):
        yield method, None, TensorSketchTucker(rank, method=method)


def run_cell(model: Any, X: np.ndarray, repeats: int) -> list[dict[str, float]]:
    runs: list[dict[str, float]] = []
    for seed in range(repeats):
        if seed >= 3 and sum(run["seconds"] for run in runs) > SECONDS_PER_CELL:
            break
        if "random_state" in model.get_params():
            model.set_params(random_state=seed)
        try:
            with timing_stages() as stages:
                _, seconds = timed(functools.partial(model.fit, X))
        except ValueError as error:
            if "working_memory" not in str(error):
                raise
            break
        per_stage = {stage: stages[stage] for stage in STAGES[:-1]}
        per_stage[STAGES[-1]] = seconds - sum(per_stage.values())
        runs.append({"seconds": seconds, "error": model.reconstruction_error_, **per_stage})
    return runs


def published(method: str, dr: float | None, rank: int) -> str:
    """Give the paper's mean error."""
    figures = FACE_ERRORS[method.split(",")[0], dr][RANKS.index(rank)]
    return str(figures[0]) if figures else "out of memory"


def errors_table(results: Results) -> str:
    def cells(*key: Any) -> list[str]:
        errors = [run["error"] for run in results[key]]
        return [f"{np.mean(errors):.1f}" if errors else "too large", published(*key)]

    rows = [
        [method, dr or "", *(cell for rank in RANKS for cell in cells(method, dr, rank))]
        for method, dr in dict.fromkeys(key[:2] for key in results)
    ]
    return table(["method", "DR", *(each for r in RANKS for each in (f"R={r}", "paper"))], rows)


def study_table(data: Path) -> str:
    warnings.filterwarnings("ignore", ".*oversample=0|The sketch of shape|TensorSketchTucker fits")
    X = load_tensor("faces", data)
    results = {
        (method, dr, rank): run_cell(model, X, REPEATS)
        for rank in RANKS
        for method, dr, model in methods(rank)
    }
    study_figures.box_plots("faces", results)
    study_figures.stage_bars("faces", results)
    return errors_table(results)

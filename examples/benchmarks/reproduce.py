"""Rerun the study of Pietrosanu, Jiang and Kong (2024): tables here, figures beside."""

from __future__ import annotations

import argparse
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import study_figures
from harness import load_tensor, machine, publish, table, timed
from published import FACE_ERRORS, RANKS
from stages import timing_stages
from study_figures import DRS, STAGES, Results

from sktucker import RandomizedTuckerHOOI, TensorSketchTucker, TuckerHOOI, TuckerHOSVD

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


def over_runs(statistic: Any, runs: list[dict[str, float]], key: str, digits: int) -> str:
    return f"{statistic([run[key] for run in runs]):.{digits}f}" if runs else "too large"


def published(which: int, method: str, dr: float | None, rank: int) -> str:
    """Give the paper's mean error (0) or its standard deviation (1)."""
    figures = FACE_ERRORS[method.split(",")[0], dr][RANKS.index(rank)]
    return str(figures[which]) if figures else "out of memory"


def tables(name: str, results: Results) -> None:
    rows = list(dict.fromkeys(key[:2] for key in results))

    def write(title: str, columns: dict[str, Any]) -> None:
        header = ["method", "DR", *(label.format(rank) for rank in RANKS for label in columns)]
        lines = [
            [method, dr or "", *(cell(method, dr, r) for r in RANKS for cell in columns.values())]
            for method, dr in rows
        ]
        publish(f"{name}_{title}", table(header, lines))

    for which, (title, statistic) in enumerate({"errors": np.mean, "spreads": np.std}.items()):
        ours = {"R={}": lambda *key, of=statistic: over_runs(of, results[key], "error", 1)}
        paper = {"paper": functools.partial(published, which)}
        write(title, ours | (paper if name == "faces" else {}))
    write("times", {"R={}": lambda *key: over_runs(np.mean, results[key], "seconds", 2)})

    def stages(*key: Any) -> str:
        runs = results[key]
        means = (1000 * np.mean([run[stage] for run in runs]) for stage in STAGES)
        return " / ".join(f"{mean:.0f}" for mean in means) if runs else "too large"

    write("stages", {"R={}, ms: " + " / ".join(STAGES): stages})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", required=True, help="the ORL zip file or folder")
    parser.add_argument("--repeats", type=int, default=10, help="runs per cell on the faces")
    parser.add_argument("--large-repeats", type=int, default=2, help="0 skips the five-way tensor")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*oversample=0")
    publish("machine", machine("pyttb"))
    for name, repeats in {"faces": arguments.repeats, "large": arguments.large_repeats}.items():
        if not repeats:
            continue
        X = load_tensor(name, arguments.faces)
        results = {
            (method, dr, rank): run_cell(model, X, repeats)
            for rank in RANKS
            for method, dr, model in methods(rank)
        }
        tables(name, results)
        study_figures.box_plots(name, results)
        study_figures.stage_bars(name, results)
        study_figures.reconstructions(name, X)


if __name__ == "__main__":
    main()

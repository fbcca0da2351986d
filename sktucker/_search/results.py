"""Turn the outcomes of a search into `cv_results_`, and report what failed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import FitFailedWarning

from .._warnings import warn
from .fold import Outcome
from .steps import Params

Outcomes = Sequence[Sequence[Outcome]]
"""One row for each candidate, with one entry for each fold."""


def report_failures(outcomes: Outcomes, error_score: Any) -> None:
    """Warn of the fits that failed, or raise an error if all did."""
    errors = Counter(each.error for row in outcomes for each in row)
    total = errors.total()
    n_failed = total - errors.pop(None, 0)
    details = "".join(f"\n{count} fits failed with:\n{error}" for error, count in errors.items())
    advice = f"Set error_score='raise' to stop at the first.{details}"
    if n_failed == total:
        raise ValueError(f"All the {total} fits failed. {advice}")
    if n_failed:
        message = f"{n_failed} fits failed out of a total of {total}, and score {error_score}."
        warn(f"{message} {advice}", FitFailedWarning)


def metric_names(outcomes: Outcomes) -> list[str] | None:
    """Return the names of the scores, or `None` if the scorer gives a single one."""
    scores = (each.scores.get("test") for row in outcomes for each in row)
    return next((list(each) for each in scores if isinstance(each, Mapping)), None)


def tabulate(
    grid: Sequence[Params], outcomes: Outcomes, parts: Sequence[str], error_score: Any
) -> dict[str, Any]:
    """Return the columns that `GridSearchCV` has, in its order."""
    results: dict[str, Any] = {}
    for name in ("fit_time", "score_time"):
        times = np.array([[getattr(each, name) for each in row] for row in outcomes])
        results |= {f"mean_{name}": times.mean(1), f"std_{name}": times.std(1)}
    for name in dict.fromkeys(key for params in grid for key in params):
        results[f"param_{name}"] = _column(name, grid)
    results["params"] = list(grid)
    for metric in metric_names(outcomes) or ["score"]:
        for part in parts:
            name = f"{part}_{metric}"
            scores = np.array(
                [[_score(each, part, metric, error_score) for each in row] for row in outcomes]
            )
            results |= {f"split{fold}_{name}": column for fold, column in enumerate(scores.T)}
            with np.errstate(invalid="ignore"):
                results |= {f"mean_{name}": (means := scores.mean(1)), f"std_{name}": scores.std(1)}
            if not np.isfinite(means).all():
                warn(f"One or more of the {part} scores are non-finite: {means}")
            if part == "test":
                last_if_failed = np.where(np.isnan(means), -np.inf, means)
                results[f"rank_{name}"] = rankdata(-last_if_failed, method="min").astype(np.int32)
    return results


def _score(outcome: Outcome, part: str, metric: str, error_score: Any) -> float:
    score = outcome.scores.get(part, error_score)
    score = score[metric] if isinstance(score, Mapping) else score
    if isinstance(score, str):
        warn(f"Scoring failed, so this fold scores {error_score}:\n{score}")
        return float(error_score)
    return float(score)


def _column(name: str, grid: Sequence[Params]) -> np.ma.MaskedArray:
    """List one parameter's values, masked for the candidates that do not set it."""
    values = {at: params[name] for at, params in enumerate(grid) if name in params}
    dtype = np.dtype(object)
    if all(isinstance(value, (int, float, np.number, np.bool_)) for value in values.values()):
        with suppress(OverflowError):
            dtype = np.array(list(values.values())).dtype
    column = np.ma.masked_all(len(grid), dtype)
    for at, value in values.items():
        column[at] = value
    return column

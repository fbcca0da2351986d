"""The plot of a grid search over the rank or the DR."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._estimators.parameters import values_of
from .._estimators.pipelines import is_search
from ._panels import make_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_FILLED = 0.5  # With a smaller fraction of its cells filled, a heat map is mostly gaps.
_NUMBER = r"\d+\.?\d*"
_MOST_COLUMNS = 12  # More columns leave no room for their numbers.
_MOST_CURVES = 6  # The error bars of more curves hide each other.


class _Candidates(NamedTuple):
    """What a plot shows of each candidate of a search."""

    params: Sequence[dict[str, Any]]
    values: np.ndarray
    spreads: np.ndarray | None
    """The standard deviations over the folds, if the values are means."""
    worst_first: np.ndarray
    chosen: int | None
    label: str


def plot_grid_search(
    search: BaseEstimator, *, value: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a search's scores by rank and DR, with the chosen model outlined in red.

    A grid over one of the two is drawn as a curve for each setting of the other parameters, or
    as the best of them if there are over six. A grid over both is a heat map, whose cells show
    their best-scoring candidates. If most cells would be empty, as in a random search, each
    candidate is a dot. Error bars and "±" are one standard deviation over the folds.

    Parameters
    ----------
    search : fitted TuckerSearchCV, GridSearchCV or one of its relatives
        Or a Pipeline that holds one. Its grid must hold `rank` or `dr`, at any depth of a
        Pipeline.
    value : str, default=None
        The column of ``cv_results_`` to show, such as "mean_fit_time". By default, the mean test
        score of the metric that `refit` goes by.
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    matplotlib Axes
        With the curves, the heat map as its image, or the dots.
    """
    candidates = _candidates(_search_in(search), value)
    ranks, drs = (_labels(candidates.params, name) for name in ("rank", "dr"))
    if ranks and drs:
        rows, columns = len(set(ranks)), len(set(drs))
        filled = len(set(zip(ranks, drs, strict=True))) / (rows * columns)
        is_sparse = filled < _LEAST_FILLED or columns > _MOST_COLUMNS
        return (_plot_dots if is_sparse else _plot_heat_map)(candidates, ranks, drs, ax)
    if not ranks and not drs:
        varied = sorted({key for each in candidates.params for key in each})
        raise ValueError(
            f"The search did not vary 'rank' or 'dr', only {varied}. Put one of them in its grid."
        )
    return _plot_curves(candidates, "rank" if ranks else "dr", ranks or drs, ax)


def _search_in(estimator: Any) -> Any:
    searches = _searches_in(estimator)
    if not searches:
        raise TypeError(
            "plot_grid_search needs a fitted search such as GridSearchCV, or a Pipeline that "
            f"holds one; got {type(estimator).__name__}. For a TuckerCV, use plot_rank_search."
        )
    for search in searches:
        check_is_fitted(search, "cv_results_")
    # A Pipeline may tune its classifier in a search of its own, after that of the Tucker step.
    ours = [
        search
        for search in searches
        if any(_labels(search.cv_results_["params"], name) for name in ("rank", "dr"))
    ]
    return (ours or searches)[-1]


def _searches_in(estimator: Any) -> list[Any]:
    if isinstance(estimator, Pipeline):
        return [search for _, step in estimator.steps for search in _searches_in(step)]
    if isinstance(estimator, FrozenEstimator):
        return _searches_in(estimator.estimator)
    return [estimator] if is_search(estimator) else []


def _candidates(search: Any, value: str | None) -> _Candidates:
    results, score = search.cv_results_, _score_column(search)
    value = score if value is None else value
    if value is None or value not in results:
        columns = [name for name in results if name.startswith("mean_")]
        cause = (
            "The search has several metrics, and refit names none of them"
            if value is None
            else f"cv_results_ has no column {value!r}"
        )
        raise ValueError(f"{cause}. Choose one of {columns} as value.")
    scores = np.nan_to_num(results[score or value], nan=-np.inf)
    # Later rounds of a halving search saw more data, and so overrule the earlier ones.
    worst_first = np.lexsort((scores, results.get("iter", np.zeros(len(scores)))))
    spreads = results.get("std_" + value.removeprefix("mean_"))
    return _Candidates(
        results["params"],
        np.asarray(results[value], dtype=float),
        None if spreads is None else np.asarray(spreads),
        worst_first,
        getattr(search, "best_index_", None),
        value.replace("_", " "),
    )


def _score_column(search: Any) -> str | None:
    """Name the column that the search chooses by, or else its only score."""
    metric = search.refit if isinstance(search.refit, str) else getattr(search.refit, "metric", "")
    columns = [name for name in search.cv_results_ if name.startswith("mean_test_")]
    named = [name for name in (f"mean_test_{metric}", "mean_test_score") if name in columns]
    return named[0] if named else columns[0] if len(columns) == 1 else None


def _plot_curves(candidates: _Candidates, name: str, labels: list[str], ax: Axes | None) -> Axes:
    (ax,) = make_panels(ax, 1, (6, 4))
    settings = _other_settings(candidates.params, name)
    if len(set(settings)) > _MOST_CURVES:
        settings = ["best over the other parameters"] * len(settings)
    curves = list(dict.fromkeys(settings))
    x = np.array(_places(ax.xaxis, labels, evenly=len(set(labels)) <= _MOST_COLUMNS), dtype=float)
    if max(len(_short(each)) for each in labels) * len(set(labels)) > 50:  # letters across a panel
        ax.tick_params(axis="x", labelrotation=90)
    gap = np.ptp(x) / max(len(set(labels)) - 1, 1) or 1.0
    for number, setting in enumerate(curves):
        own = [at for at in candidates.worst_first if settings[at] == setting]
        shown = sorted({labels[at]: at for at in own}.values(), key=x.__getitem__)
        # A small shift keeps the error bars of the curves apart.
        x[own] += 0.05 * gap * (number - (len(curves) - 1) / 2)
        spreads = None if candidates.spreads is None else candidates.spreads[shown]
        ax.errorbar(
            x[shown], candidates.values[shown], spreads, fmt="o-", ms=4, capsize=3, label=setting
        )
    if (chosen := candidates.chosen) is not None:
        ax.scatter(x[chosen], candidates.values[chosen], 200, "none", edgecolors="red", lw=2)
    spread = "" if candidates.spreads is None else " ± s.d. over folds"
    ax.set(xlabel=name, ylabel=candidates.label + spread)
    if any(curves):
        ax.legend()
    return ax


def _other_settings(params: Sequence[Mapping[str, Any]], name: str) -> list[str]:
    """Describe each candidate by the parameters that vary, apart from `name`."""
    others = [
        {
            key: type(value).__name__ if hasattr(value, name) else _short(str(value))
            for key, value in each.items()
            if key.split("__")[-1] != name
        }
        for each in params
    ]
    keys = {key for each in others for key in each}
    varied = {key for key in keys if len({each.get(key) for each in others}) > 1}
    return [
        ", ".join(f"{key.split('__')[-1]}={text}" for key, text in each.items() if key in varied)
        for each in others
    ]


def _plot_heat_map(
    candidates: _Candidates, ranks: list[str], drs: list[str], ax: Axes | None
) -> Axes:
    rows, columns = list(dict.fromkeys(ranks)), list(dict.fromkeys(drs))
    cells = [(rows.index(rank), columns.index(dr)) for rank, dr in zip(ranks, drs, strict=True)]
    shown = {cells[at]: at for at in candidates.worst_first}
    grid = np.full((len(rows), len(columns)), np.nan)
    for cell, at in shown.items():
        grid[cell] = candidates.values[at]
    (ax,) = make_panels(ax, 1, (2.8 + 0.9 * len(columns), 1.6 + 0.5 * len(rows)))
    image = ax.imshow(grid, aspect="auto")
    for (row, column), number in np.ndenumerate(grid):
        dark = np.isfinite(number) and image.norm(number) < 0.6
        text = f"{number:.4g}" if np.isfinite(number) else "none"
        if np.isfinite(number) and candidates.spreads is not None:
            text += f"\n± {candidates.spreads[shown[row, column]]:.2g}"
        ax.text(column, row, text, ha="center", va="center", color="white" if dark else "black")
    if candidates.chosen is not None:
        row, column = cells[candidates.chosen]
        corners = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) * 0.47
        ax.fill(column + corners[0], row + corners[1], fill=False, edgecolor="red", lw=2)
    ax.set_xticks(range(len(columns)), [_short(each) for each in columns])
    ax.set_yticks(range(len(rows)), [_short(each) for each in rows])
    ax.set(xlabel="dr", ylabel="rank")
    ax.figure.colorbar(image, ax=ax, label=candidates.label)
    return ax


def _plot_dots(candidates: _Candidates, ranks: list[str], drs: list[str], ax: Axes | None) -> Axes:
    (ax,) = make_panels(ax, 1, (6, 4))
    x, y = _places(ax.xaxis, drs), _places(ax.yaxis, ranks)
    dots = ax.scatter(x, y, 70, candidates.values, edgecolors="grey", plotnonfinite=True)
    if (chosen := candidates.chosen) is not None:
        ax.scatter(x[chosen], y[chosen], 240, "none", edgecolors="red", lw=2)
    ax.set(xlabel="dr", ylabel="rank")
    label = candidates.label
    if candidates.spreads is not None and np.isfinite(candidates.spreads).any():
        label += f" (median s.d. over folds {np.nanmedian(candidates.spreads):.2g})"
    ax.figure.colorbar(dots, ax=ax, label=label)
    return ax


def _places(axis: Any, labels: list[str], evenly: bool = False) -> list[float]:
    """Put numbers where they belong, unless `evenly`, and anything else side by side in order."""
    if not evenly:
        with suppress(ValueError):
            return [float(label) for label in labels]
    kinds = sorted(
        dict.fromkeys(labels), key=lambda label: [float(n) for n in re.findall(_NUMBER, label)]
    )
    step = math.ceil(len(kinds) / _MOST_COLUMNS)
    axis.set_ticks(range(0, len(kinds), step), [_short(each) for each in kinds[::step]])
    return [kinds.index(label) for label in labels]


def _short(label: str) -> str:
    """Round the numbers that were drawn at random, and keep those that someone typed."""
    return re.sub(r"\d+\.\d{9,}", lambda found: f"{float(found[0]):.3g}", label)


def _labels(params: Sequence[dict[str, Any]], name: str) -> list[str]:
    """Return each candidate's value of a parameter as text, or nothing if none has one."""
    found = [values_of(name, each) for each in params]
    return [", ".join(map(str, values)) or "default" for values in found] if any(found) else []

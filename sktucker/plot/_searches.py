"""Plots of searches for a rank or a DR."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._cv.estimator import TuckerCV
from .._estimators.parameters import values_of
from ._panels import (
    axes_with_factors,
    axis_name,
    make_panels,
    whole_numbers,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.model_selection._search import BaseSearchCV

_FILLED_SHARE = 0.5  # With fewer cells than this filled, a heat map is mostly gaps.
_NUMBER = r"\d+\.?\d*"
_MOST_COLUMNS = 12  # More columns leave no room for their numbers.


def plot_rank_search(estimator: TuckerCV, *, ax: Axes | None = None) -> Axes:
    """Plot the held-out error by rank along each axis, with the chosen ranks marked.

    Parameters
    ----------
    estimator : fitted TuckerCV
        The search.
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    matplotlib Axes
        With one line per compressed axis.
    """
    compressed = axes_with_factors(estimator)
    if not hasattr(estimator, "cv_errors_"):
        raise ValueError(f"{type(estimator).__name__} searches no ranks. Pass a TuckerCV.")
    (ax,) = make_panels(ax, 1, (5.5, 3.8))
    curves = {axis: np.asarray(estimator.cv_errors_[axis]) for axis in compressed}
    for axis, errors in curves.items():
        rank, name = estimator.rank_[axis] or 0, axis_name(estimator, axis)
        (line,) = ax.plot(np.arange(1, len(errors) + 1), errors, ".-", label=f"{name}: {rank}")
        ax.scatter(rank, errors[rank - 1], 120, facecolor="none", edgecolor=line.get_color())
    if max(errors.max() / errors.min() for errors in curves.values()) > 100:
        ax.set_yscale("log")
    ax.set(xlabel="rank", ylabel="relative error of held-out prediction")
    whole_numbers(ax.xaxis)
    ax.legend(title="chosen rank")
    return ax


def plot_grid_search(
    search: BaseSearchCV, *, value: str = "mean_test_score", ax: Axes | None = None
) -> Axes:
    """Draw a rank-by-DR heat map of a search, with the chosen model outlined.

    Where other parameters vary too, a cell shows its best-scoring candidate. A search that leaves
    most cells empty, as a random one does, is drawn as a dot for each candidate.

    Parameters
    ----------
    search : fitted TuckerSearchCV, GridSearchCV or one of its relatives
        Its grid must hold `rank` and `dr`, at any depth of a Pipeline.
    value : str, default="mean_test_score"
        The column of ``cv_results_`` to show, such as "mean_fit_time".
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    matplotlib Axes
        With the heat map as its image, or with the dots.
    """
    check_is_fitted(search, "cv_results_")
    results = search.cv_results_
    if value not in results:
        columns = [name for name in results if name.startswith("mean_")]
        raise ValueError(f"cv_results_ has no column {value!r}. Choose one of {columns}.")
    ranks, drs = (_labels(results["params"], name) for name in ("rank", "dr"))
    rows, columns = list(dict.fromkeys(ranks)), list(dict.fromkeys(drs))
    cells = [(rows.index(rank), columns.index(dr)) for rank, dr in zip(ranks, drs, strict=True)]
    if len(set(cells)) < _FILLED_SHARE * len(rows) * len(columns) or len(columns) > _MOST_COLUMNS:
        return _plot_dots(search, value, ax)
    grid = np.full((len(rows), len(columns)), np.nan)
    scores = np.nan_to_num(results.get("mean_test_score", results[value]), nan=-np.inf)
    for candidate in np.argsort(scores):
        grid[cells[candidate]] = results[value][candidate]
    (ax,) = make_panels(ax, 1, (2.8 + 0.9 * len(columns), 1.6 + 0.5 * len(rows)))
    image = ax.imshow(grid, aspect="auto")
    for (row, column), number in np.ndenumerate(grid):
        dark = np.isfinite(number) and image.norm(number) < 0.6
        text = f"{number:.4g}" if np.isfinite(number) else "none"
        ax.text(column, row, text, ha="center", va="center", color="white" if dark else "black")
    if hasattr(search, "best_index_"):
        row, column = cells[search.best_index_]
        corners = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) * 0.47
        ax.fill(column + corners[0], row + corners[1], fill=False, edgecolor="red", lw=2)
    ax.set_xticks(range(len(columns)), [_short(each) for each in columns])
    ax.set_yticks(range(len(rows)), [_short(each) for each in rows])
    ax.set(xlabel="dr", ylabel="rank")
    ax.figure.colorbar(image, ax=ax, label=value.replace("_", " "))
    return ax


def _plot_dots(search: BaseSearchCV, value: str, ax: Axes | None) -> Axes:
    results = search.cv_results_
    (ax,) = make_panels(ax, 1, (6, 4))
    x, y = (
        _places(axis, _labels(results["params"], name))
        for axis, name in ((ax.xaxis, "dr"), (ax.yaxis, "rank"))
    )
    dots = ax.scatter(x, y, 70, results[value], edgecolors="grey", plotnonfinite=True)
    if hasattr(search, "best_index_"):
        ax.scatter(
            x[search.best_index_], y[search.best_index_], 240, "none", edgecolors="red", lw=2
        )
    ax.set(xlabel="dr", ylabel="rank")
    ax.figure.colorbar(dots, ax=ax, label=value.replace("_", " "))
    return ax


def _places(axis: Any, labels: list[str]) -> list[float]:
    """Put numbers where they belong, and anything else side by side, in its natural order."""
    try:
        return [float(label) for label in labels]
    except ValueError:
        kinds = sorted(
            set(labels), key=lambda label: [float(n) for n in re.findall(_NUMBER, label)]
        )
        step = math.ceil(len(kinds) / _MOST_COLUMNS)
        axis.set_ticks(range(0, len(kinds), step), [_short(each) for each in kinds[::step]])
        return [kinds.index(label) for label in labels]


def _short(label: str) -> str:
    """Round the numbers that were drawn at random, and keep those that someone typed."""
    return re.sub(r"\d+\.\d{9,}", lambda found: f"{float(found[0]):.3g}", label)


def _labels(candidates: Sequence[dict[str, Any]], name: str) -> list[str]:
    found = [values_of(name, each) for each in candidates]
    if not any(found):
        raise ValueError(f"The search did not vary {name!r}. Put both 'rank' and 'dr' in its grid.")
    return [", ".join(map(str, values)) or "default" for values in found]

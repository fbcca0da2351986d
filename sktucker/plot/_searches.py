"""Plots that help to choose the ranks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch

from .._estimators.pipelines import fitted_tucker
from ..inspection import rank_tradeoff
from ._panels import axes_with_factors, axis_name, make_panels, whole_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL_SPACING = 0.08  # Ranks written closer than this fraction of the axis would crowd the plot.


def plot_rank_search(estimator: BaseEstimator, *, ax: Axes | None = None) -> Axes:
    """Plot the held-out error by rank along each axis, with the chosen ranks marked.

    Parameters
    ----------
    estimator : fitted TuckerCV, Pipeline or search
        The `TuckerCV`, or what holds it.
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    matplotlib Axes
        With one line per compressed axis.
    """
    model = fitted_tucker(estimator, "plot_rank_search")
    compressed = axes_with_factors(model)
    if not hasattr(model, "cv_errors_"):
        raise ValueError(f"{type(model).__name__} searches no ranks. Pass a TuckerCV.")
    (ax,) = make_panels(ax, 1, (5.5, 3.8))
    curves = {axis: np.asarray(model.cv_errors_[axis]) for axis in compressed}
    for axis, errors in curves.items():
        rank, name = model.rank_[axis] or 0, axis_name(model._axis_labels(), axis)
        (line,) = ax.plot(np.arange(1, len(errors) + 1), errors, ".-", label=f"{name}: {rank}")
        ax.scatter(rank, errors[rank - 1], 120, facecolor="none", edgecolor=line.get_color())
    if max(errors.max() / errors.min() for errors in curves.values()) > 100:
        ax.set_yscale("log")
    ax.set(xlabel="rank", ylabel="relative error of held-out prediction")
    whole_numbers(ax.xaxis)
    ax.legend(title="chosen rank")
    return ax


def plot_rank_tradeoff(model: BaseEstimator | Bunch, *, ax: Axes | None = None) -> Axes:
    """Plot the fit against the size of the smaller models within one, with the elbow marked.

    Parameters
    ----------
    model : fitted sktucker estimator, Pipeline or search, or the result of `rank_tradeoff`
        The largest model.
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    matplotlib Axes
        With a dot for the best ranks of each size, and a line along their convex hull.
    """
    found = model if isinstance(model, Bunch) else rank_tradeoff(model)
    (ax,) = make_panels(ax, 1, (6, 4))
    size, explained, hull = found.size, found.explained, np.flatnonzero(found.on_hull)
    ax.plot(size, explained, ".", color="0.7", ms=4, label="best for its size")
    (line,) = ax.plot(size[hull], explained[hull], "o-", ms=4, label="convex hull")
    elbow, label = (size[found.elbow], explained[found.elbow]), f"elbow: {found.ranks[found.elbow]}"
    ax.scatter(*elbow, 160, facecolor="none", edgecolor="red", zorder=3, label=label)
    ax.set(xscale="log", xlabel="entries in the core and the factors", ylabel="fraction explained")
    ax.xaxis.get_major_locator().set_params(subs=(1, 3))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    place = np.log(size / size[0]) / (np.log(size[-1] / size[0]) or 1.0)  # from 0 to 1 along x
    named = -np.inf
    for at in hull:
        if place[at] - named >= _LABEL_SPACING:
            point, named = (size[at], explained[at]), place[at]
            style: dict[str, Any] = {
                "rotation": 90,
                "va": "top" if at else "bottom",
                "ha": "center",
            }
            offset = (0, -9 if at else 9)
            ax.annotate(
                str(found.ranks[at]),
                point,
                offset,
                textcoords="offset points",
                color=line.get_color(),
                **style,
            )
    ax.legend(loc="lower right")
    return ax

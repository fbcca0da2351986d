"""The plot of `TuckerCV`'s search for ranks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import BaseEstimator

from .._estimators.pipelines import fitted_tucker
from ._panels import axes_with_factors, axis_name, make_panels, whole_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

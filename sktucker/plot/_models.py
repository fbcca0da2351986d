"""Plots of a model's spectra and sweeps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import BaseEstimator

from .._estimators.pipelines import fitted_tucker
from .._kernels.backend import to_numpy
from ._panels import axes_with_factors, axis_name, make_panels, whole_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_spectra(estimator: BaseEstimator, *, ax: Axes | None = None) -> Axes:
    """Plot the singular values of each axis; a flat tail suggests a lower rank.

    Parameters
    ----------
    estimator : fitted sktucker estimator, Pipeline or search
        The model, or what holds it.
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    matplotlib Axes
        With one line per compressed axis.
    """
    model = fitted_tucker(estimator, "plot_spectra")
    compressed = axes_with_factors(model)
    if not hasattr(model, "singular_values_"):
        raise ValueError(
            f"{type(model).__name__} has no singular values, since its factors are not "
            "orthogonal. Plot those of a TuckerHOSVD to judge the rank."
        )
    (ax,) = make_panels(ax, 1, (5.5, 3.8))
    spectra = {axis: to_numpy(model.singular_values_[axis]) for axis in compressed}
    for axis, values in spectra.items():
        marker = "os^vD"[axis % 5]
        ax.plot(
            np.arange(1, len(values) + 1),
            values,
            marker=marker,
            ms=4,
            mfc="none",
            label=axis_name(model._axis_labels(), axis),
        )
    if any(values.any() for values in spectra.values()):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="component", ylabel="singular value")
    whole_numbers(ax.xaxis)
    ax.legend()
    return ax


def plot_convergence(estimator: BaseEstimator, *, ax: Axes | None = None) -> Axes:
    """Plot the error after each sweep.

    Parameters
    ----------
    estimator : fitted iterative sktucker estimator, Pipeline or search
        The model, or what holds it.
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    matplotlib Axes
        With `error_history_`, and a level line at `reconstruction_error_`.
    """
    model = fitted_tucker(estimator, "plot_convergence")
    if not hasattr(model, "error_history_"):
        raise ValueError(
            f"{type(model).__name__} does not iterate. Pass a TuckerHOOI, for example."
        )
    (ax,) = make_panels(ax, 1, (5.5, 3.8))
    errors = model.error_history_
    (line,) = ax.plot(
        np.arange(1, len(errors) + 1), errors, marker="o", ms=4, label="after each sweep"
    )
    ax.axhline(model.reconstruction_error_, color=line.get_color(), ls=":", label="final model")
    if max(errors) > 100 * min(errors) > 0:
        ax.set_yscale("log")
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    penalty = ", with the penalty" if getattr(model, "alpha", 0) else ""
    ax.set(xlabel="sweep", ylabel=f"Frobenius error{penalty}")
    whole_numbers(ax.xaxis)
    ax.legend()
    return ax

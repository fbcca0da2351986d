"""The plot of factors: a model's own, rotated ones, or ones with intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch
from tensorly.tucker_tensor import TuckerTensor

from .._estimators.parameters import check_integer
from .._estimators.pipelines import fitted_tucker
from .._inputs.labels.record import AxisLabels
from .._kernels.backend import to_numpy
from ._panels import (
    are_names,
    axes_with_factors,
    axis_name,
    curve_style,
    guide_to_names,
    panels_with_room,
    positions,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

    from ._panels import Panels

_STABILITY_KEYS = ("factors", "lower", "upper", "congruence", "axis_labels")
_ROWS_TO_CHECK = 100  # This many rows identify an identity, which may be too large to read.
_POINTS_WIDTH = 0.6  # The points of one name spread over this fraction of the gap to the next.


class _Factor(NamedTuple):
    """A factor, with what `factor_stability` found of it."""

    columns: Any
    lower: Any = None
    upper: Any = None
    congruence: Any = None


@overload
def plot_factors(
    estimator: BaseEstimator | TuckerTensor | Bunch,
    *,
    axis: int,
    n_components: int = 3,
    ax: Axes | None = None,
) -> Axes: ...
@overload
def plot_factors(
    estimator: BaseEstimator | TuckerTensor | Bunch,
    *,
    axis: None = None,
    n_components: int = 3,
    ax: Panels = None,
) -> NDArray[np.object_]: ...
def plot_factors(
    estimator: BaseEstimator | TuckerTensor | Bunch,
    *,
    axis: int | None = None,
    n_components: int = 3,
    ax: Panels = None,
) -> Axes | NDArray[np.object_]:
    """Plot the strongest columns of the factors.

    Along an axis whose coordinates are names, such as channels, the entries are points. A new
    figure has room for up to 128 names; a panel that is too small labels only some.

    Parameters
    ----------
    estimator : fitted sktucker estimator, Pipeline, search, TuckerTensor or Bunch
        The model or what holds it, or the result of `varimax` or `factor_stability`. The
        intervals of the last are drawn as bands or error bars, and its congruences are in the
        legend.
    axis : int, default=None
        The one axis to show. By default every compressed axis gets a panel.
    n_components : int, default=3
        The most columns per panel.
    ax : matplotlib Axes or sequence of them, default=None
        One per panel.

    Returns
    -------
    matplotlib Axes or ndarray of them
        One Axes if `axis` is given, else one per compressed axis.
    """
    factors, labels = _factors_of(estimator)
    if not factors:
        raise ValueError("No axis has a factor to draw. Give a rank to an axis of the samples.")
    if axis is not None and axis not in factors:
        raise ValueError(f"Axis {axis} has no factor. Choose one of {list(factors)}.")
    check_integer("n_components", n_components, 1)
    shown = list(factors) if axis is None else [axis]
    panels = panels_with_room(ax, len(shown), (4.0, 3.4), [labels[each][1] for each in shown])
    for panel, each in zip(panels, shown, strict=True):
        coords, name = labels[each][1], axis_name(labels, each)
        _draw_factor(panel, factors[each], coords, n_components)
        panel.set(xlabel=f"index along {name}" if coords is None else name, ylabel="loading")
    return panels if axis is None else panels[0]


def _factors_of(source: Any) -> tuple[dict[int, _Factor], AxisLabels]:
    """Return the factor of each axis that has one, and the labels of all axes."""
    if isinstance(source, Bunch):
        if missing := [key for key in _STABILITY_KEYS if key not in source]:
            raise TypeError(
                f"plot_factors takes the Bunch of factor_stability, and this one lacks {missing}."
            )
        by_axis = zip(source.factors, source.lower, source.upper, source.congruence, strict=True)
        found = {axis: _Factor(*each) for axis, each in enumerate(by_axis) if each[0] is not None}
        return found, source.axis_labels
    if isinstance(source, TuckerTensor):
        factors = source.factors
        axes = getattr(source, "_compressed_axes", None)
        if axes is None:
            axes = [axis for axis, factor in enumerate(factors) if not _is_identity(factor)]
        labels = getattr(source, "_axis_labels", [("", None)] * len(factors))
    else:
        model = fitted_tucker(source, "plot_factors")
        factors, axes, labels = model.factors_, axes_with_factors(model), model._axis_labels()
    return {axis: _Factor(factors[axis]) for axis in axes}, labels


def _is_identity(factor: Any) -> bool:
    if factor.shape[0] != factor.shape[1]:
        return False
    rows = to_numpy(factor[:_ROWS_TO_CHECK])
    return np.array_equal(rows, np.eye(*rows.shape))


def _draw_factor(panel: Any, factor: _Factor, coords: np.ndarray | None, most: int) -> None:
    columns = to_numpy(factor.columns[:, :most]).T
    places, as_points = positions(panel.xaxis, coords, columns.shape[1]), are_names(coords)
    has_intervals = factor.lower is not None
    for number, column in enumerate(columns):
        shift = _POINTS_WIDTH * ((number + 0.5) / len(columns) - 0.5)
        # Side by side, the error bars of one name do not hide each other.
        x = places + shift if as_points and has_intervals else places
        label = f"{number + 1}" + (f" ({factor.congruence[number]:.2f})" if has_intervals else "")
        (line,) = panel.plot(x, column, label=label, **curve_style(coords))
        if has_intervals:
            lower, upper = (to_numpy(each[:, number]) for each in (factor.lower, factor.upper))
            if as_points:
                panel.vlines(x, lower, upper, color=line.get_color(), lw=1, alpha=0.6)
            else:
                panel.fill_between(x, lower, upper, color=line.get_color(), lw=0, alpha=0.2)
    guide_to_names(panel, coords)
    panel.legend(
        title="component (congruence)" if has_intervals else "component",
        ncols=3 if has_intervals else 5,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        frameon=False,
        handlelength=1.2,
        columnspacing=1,
    )

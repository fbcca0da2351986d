"""Make the panels of a plot, and label them as the data was labelled."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._tensors.ranks import compressed_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

    Panels = Axes | Sequence[Axes] | NDArray[np.object_] | None


def make_panels(ax: Any, count: int, size: tuple[float, float]) -> Any:
    """Return `count` axes: the caller's, or a row of new ones."""
    if ax is not None:
        axes = np.asarray(ax, dtype=object).ravel()
        if len(axes) != count:
            raise ValueError(
                f"This plot has {count} panel(s), so ax must hold {count} axes, not {len(axes)}."
            )
        return axes
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "sktucker.plot needs matplotlib. Install it with: pip install matplotlib "
            "(or pip install '.[plot]' in a clone of sktucker)."
        ) from error
    figsize = (size[0] * count, size[1])
    return plt.subplots(1, count, figsize=figsize, layout="constrained", squeeze=False)[1][0]


def whole_numbers(axis: Any) -> None:
    """Put ticks on whole numbers alone."""
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def axes_with_factors(estimator: Any) -> list[int]:
    """List the compressed axes of a fitted model, which must have some."""
    check_is_fitted(estimator)
    axes = compressed_axes(estimator.rank_)
    if not axes:
        raise ValueError(
            "The model leaves every axis alone, so it has no factors. Give an axis a rank."
        )
    return axes


def axis_name(estimator: Any, axis: int) -> str:
    """Return the name that `fit` saw, or else the number."""
    return estimator._axis_labels()[axis][0] or (
        "axis 0 (samples)" if axis == 0 else f"axis {axis}"
    )


def positions(axis: Any, coords: np.ndarray | None, length: int) -> np.ndarray:
    """Return where to draw each index: at its coordinate, or evenly with that as its tick."""
    if coords is not None and coords.dtype.kind in "iufM":
        rises, falls = coords[1:] > coords[:-1], coords[1:] < coords[:-1]
        if rises.all() or falls.all():
            if coords.dtype.kind == "M":
                from matplotlib import dates

                axis.axis_date()
                axis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=6))
                axis.set_major_formatter(dates.ConciseDateFormatter(locator))
            return coords
    tick_by_index(axis, coords)
    return np.arange(length)


def tick_by_index(axis: Any, coords: np.ndarray | None) -> None:
    """Put ticks on whole indices, and name them by their coordinates."""
    whole_numbers(axis)
    if coords is not None:
        if len(coords) <= 10:
            axis.set_ticks(range(len(coords)))
        else:
            axis.get_major_locator().set_params(nbins=5)
        if axis.axis_name == "x" and max(len(_text(at)) for at in coords[:50]) > 3:
            axis.set_tick_params(labelrotation=90)
        axis.set_major_formatter(
            lambda at, _: _text(coords[int(at)]) if 0 <= at < len(coords) else ""
        )


def _text(coordinate: Any) -> str:
    if isinstance(coordinate, np.floating):
        return f"{coordinate:.4g}"
    if isinstance(coordinate, np.datetime64):
        return str(np.datetime_as_string(coordinate, "auto"))
    if isinstance(coordinate, np.timedelta64):
        return str(coordinate.astype("timedelta64[us]").item())
    return str(coordinate).removesuffix(" 00:00:00")

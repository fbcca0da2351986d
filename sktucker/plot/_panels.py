"""Make the panels of a plot, and label them as the data was labelled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._tensors.ranks import compressed_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

    from .._inputs.labels.record import AxisLabels

    Panels = Axes | Sequence[Axes] | NDArray[np.object_] | None

_INCHES_PER_NAME = 0.14  # This holds a line of 8-point type.
_MARGIN = 1.0  # Inches of a panel that go to its title and its axis labels.
_MOST_NAMES = 128  # Room for more would make a figure larger than a screen.
_WIDEST_IN_A_ROW = 5.0  # Inches. Wider panels go below each other, to fit a page.
_SMALLEST_TYPE = 6.0  # Points. Smaller type cannot be read, so names are skipped instead.


def make_panels(ax: Any, count: int, size: tuple[float, float]) -> Any:
    """Return `count` axes: the caller's, or a row of new ones."""
    return _grid_of_panels(ax, 1, count, size)


def panels_with_room(
    ax: Any,
    count: int,
    size: tuple[float, float],
    across: Sequence[np.ndarray | None],
    down: np.ndarray | None = None,
) -> Any:
    """Like `make_panels`, but new panels grow to hold the names among these coordinates."""
    width, height = max(size[0], *map(_room_for, across)), max(size[1], _room_for(down))
    rows, columns = (count, 1) if width > _WIDEST_IN_A_ROW else (1, count)
    return _grid_of_panels(ax, rows, columns, (width, height))


def _room_for(coords: np.ndarray | None) -> float:
    if coords is None or not are_names(coords):
        return 0.0
    return _MARGIN + _INCHES_PER_NAME * len(coords) if len(coords) <= _MOST_NAMES else 0.0


def _grid_of_panels(ax: Any, rows: int, columns: int, size: tuple[float, float]) -> Any:
    count = rows * columns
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
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure.subplots(rows, columns, squeeze=False).ravel()


def whole_numbers(axis: Any) -> None:
    """Put ticks on whole numbers alone."""
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def axes_with_factors(estimator: Any) -> list[int]:
    """List the compressed axes of a fitted model, which must have some."""
    axes = compressed_axes(estimator.rank_)
    if not axes:
        raise ValueError(
            "The model leaves every axis alone, so it has no factors. Give an axis a rank."
        )
    return axes


def axis_name(labels: AxisLabels, axis: int) -> str:
    """Return the name that `fit` saw, or else the number."""
    return labels[axis][0] or ("axis 0 (samples)" if axis == 0 else f"axis {axis}")


def are_names(coords: np.ndarray | None) -> bool:
    """Return whether coordinates are names, such as those of channels, which have no order."""
    return coords is not None and all(isinstance(each, (str, bytes)) for each in coords)


def curve_style(coords: np.ndarray | None) -> dict[str, Any]:
    """Return the style of values along an axis. A line between names would suggest an order."""
    return {"ls": "none", "marker": "o", "ms": 3.5} if are_names(coords) else {"lw": 1.2}


def guide_to_names(panel: Any, coords: np.ndarray | None) -> None:
    """Lead the eye from each point down to its name."""
    if coords is not None and are_names(coords):
        panel.grid(color="0.9", lw=0.6)
        panel.set(axisbelow=True, xlim=(-0.7, len(coords) - 0.3))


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
        if are_names(coords):
            _tick_names(axis, len(coords))
        elif len(coords) <= 10:
            axis.set_ticks(range(len(coords)))
        else:
            axis.get_major_locator().set_params(nbins=5)
        longest = max(len(_text(at)) for at in coords[:50])
        is_crowded = are_names(coords) and len(coords) > 10 and longest > 1
        if axis.axis_name == "x" and (longest > 3 or is_crowded):
            axis.set_tick_params(labelrotation=90)
        axis.set_major_formatter(
            lambda at, _: _text(coords[int(at)]) if 0 <= at < len(coords) else ""
        )


def _tick_names(axis: Any, count: int) -> None:
    """Give every name a tick, in smaller type if need be, or as many as the panel holds."""
    box = axis.axes.bbox
    points = (box.width if axis.axis_name == "x" else box.height) * 72 / axis.figure.dpi
    step = math.ceil(count * _SMALLEST_TYPE / points)
    usual = axis.get_major_ticks(1)[0].label1.get_fontsize()
    axis.set_ticks(range(0, count, step))
    axis.set_tick_params(labelsize=min(usual, points * step / count))


def _text(coordinate: Any) -> str:
    if isinstance(coordinate, bytes):
        return coordinate.decode(errors="replace")
    if isinstance(coordinate, np.floating):
        return f"{coordinate:.4g}"
    if isinstance(coordinate, np.datetime64):
        return str(np.datetime_as_string(coordinate, "auto"))
    if isinstance(coordinate, np.timedelta64):
        return str(coordinate.astype("timedelta64[us]").item())
    return str(coordinate).removesuffix(" 00:00:00")

"""Plots of samples and basis tensors, as images or curves."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._estimators.parameters import check_integer
from .._estimators.pipelines import fitted_tucker, split_at_tucker
from .._inputs.labels.record import AxisLabels
from .._kernels.backend import to_numpy
from .._types import IndexLike, TensorLike
from ._panels import (
    are_names,
    curve_style,
    guide_to_names,
    panels_with_room,
    positions,
    tick_by_index,
)
from ._rebuilding import rebuild_sample

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from ._panels import Panels

_COLOUR_AXES = 3  # A colour image has rows, columns and channels.
_HOLE_COLOUR = (1.0, 0.84, 0.0)  # This is the gold that shows through the holes of a grey image.
_CHANNELS = 3  # These are red, green and blue.


def plot_components(
    estimator: BaseEstimator,
    *,
    n_components: int = 6,
    index: IndexLike = ...,
    ax: Panels = None,
) -> NDArray[np.object_]:
    """Show the first of `components_` side by side.

    Parameters
    ----------
    estimator : fitted sktucker estimator, Pipeline or search
        The model, or what holds it.
    n_components : int, default=6
        The most to show. Only these are built.
    index : NumPy index, default=...
        Cuts a component with more than two axes down to an image or a curve, for example
        ``numpy.s_[:, :, 0]``.
    ax : sequence of matplotlib Axes, default=None
        One per component shown.

    Returns
    -------
    ndarray of matplotlib Axes
        Each image has its own scale. Red is positive and blue negative, or in a non-negative
        model white is zero. In a colour image, whose last axis has 3 channels, zero is grey,
        or black in a non-negative model.
    """
    model = fitted_tucker(estimator, "plot_components")
    count = min(check_integer("n_components", n_components, 1), model._n_features_out)
    components = to_numpy(model._components(count))
    labels = _labels_left(model._sample_shape, model._axis_labels()[1:], index)
    pictures = [each[index] for each in components]
    panels, is_signed = _panels_for(ax, count, (2.4, 2.8), labels), components.min() < 0
    for number, (panel, picture) in enumerate(zip(panels, pictures, strict=True), 1):
        if picture.ndim == 1:
            _draw_curve(panel, picture, labels)
        elif picture.ndim == _COLOUR_AXES:
            reach = abs(picture).max()
            _draw_colours(panel, picture, labels, -reach if is_signed else 0, reach)
        else:
            style = _diverging(picture) if is_signed else {"cmap": "gray_r", "vmin": 0}
            _draw_image(panel, picture, labels, style)
        panel.set_title(f"component {number}")
    for left, panel in itertools.pairwise(panels) if pictures[0].ndim > 1 else ():
        if panel.get_position(original=True).x0 > left.get_position(original=True).x0:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
    return panels


def plot_reconstruction(
    estimator: BaseEstimator,
    X: TensorLike,
    sample: int = 0,
    *,
    index: IndexLike = ...,
    ax: Panels = None,
) -> NDArray[np.object_]:
    """Show one sample beside its reconstruction and their difference.

    In a Pipeline the sample goes through the steps before the Tucker step, and is shown in the
    units of `X`. If those steps cannot be inverted, it is shown as the Tucker step gets it, and
    the first title says so.

    Parameters
    ----------
    estimator : fitted sktucker estimator, Pipeline or search
        The model, or what holds it.
    X : array-like of shape (n_samples, d1, ..., dk)
        Samples, seen by `fit` or not.
    sample : int, default=0
        Which one to show.
    index : NumPy index, default=...
        Cuts a sample with more than two axes down to an image or a curve, for example
        ``numpy.s_[:, :, 0]``.
    ax : sequence of three matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    ndarray of three matplotlib Axes
        Original, reconstruction and residual. The first two share one scale.
    """
    parts = split_at_tucker(estimator, "plot_reconstruction")
    check_is_fitted(parts.tucker)
    pair = rebuild_sample(parts, X, sample)
    labels = _labels_left(pair.original.shape, pair.labels, index)
    original, rebuilt = pair.original[index], pair.rebuilt[index]
    panels = _panels_for(ax, 3, (3.6, 3.4), labels)
    first = "original" if pair.is_in_callers_units else f"after {type(parts.before[-1]).__name__}"
    pictures = {first: original, "reconstruction": rebuilt, "residual": original - rebuilt}
    shared = {"cmap": "gray", "vmin": np.nanmin(original), "vmax": np.nanmax(original)}
    for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
        if picture.ndim == 1:
            _draw_curve(panel, picture, labels)
        elif picture.ndim == _COLOUR_AXES:
            style = _diverging(picture) if title == "residual" else shared
            _draw_colours(panel, picture, labels, style["vmin"], style["vmax"])
        else:
            style = _diverging(picture) if title == "residual" else shared
            panel.figure.colorbar(_draw_image(panel, picture, labels, style), ax=panel, shrink=0.8)
        panel.set_title(title)
    if original.ndim == 1:
        panels[1].sharey(panels[0])
    return panels


def _panels_for(ax: Panels, count: int, size: tuple[float, float], labels: AxisLabels) -> Any:
    rows = labels[0][1] if len(labels) > 1 else None
    return panels_with_room(ax, count, size, [labels[-1][1]], rows)


def _labels_left(shape: tuple[int, ...], of_sample: AxisLabels, index: Any) -> AxisLabels:
    """Return the labels of the one or two axes that an index leaves of a sample."""
    grids = [np.broadcast_to(grid, shape)[index] for grid in np.indices(shape, sparse=True)]
    n_axes = grids[0].ndim
    n_axes -= n_axes == _COLOUR_AXES and grids[0].shape[-1] == _CHANNELS
    if n_axes not in (1, 2):
        raise ValueError(
            f"A sample of shape {grids[0].shape} is neither an image nor a curve. Pass an "
            "index that leaves one or two axes, such as index=numpy.s_[:, :, 0]."
        )
    labels: AxisLabels = []
    for axis in range(n_axes):
        # An axis keeps its label if just one index of the sample changes along it.
        lines = [np.moveaxis(grid, axis, 0).reshape(grid.shape[axis], -1)[:, 0] for grid in grids]
        moving = [at for at, line in enumerate(lines) if np.ptp(line)]
        name, coords = of_sample[moving[0]] if len(moving) == 1 else ("", None)
        labels.append((name, None if coords is None else coords[lines[moving[0]]]))
    return labels


def _draw_curve(panel: Any, curve: np.ndarray, labels: AxisLabels) -> None:
    ((name, coords),) = labels
    panel.plot(positions(panel.xaxis, coords, len(curve)), curve, **curve_style(coords))
    guide_to_names(panel, coords)
    panel.set_xlabel(name or "index")


def _diverging(image: np.ndarray) -> dict[str, Any]:
    reach = np.nanmax(np.abs(image)) or 1.0
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}


def _draw_colours(
    panel: Any, image: np.ndarray, labels: AxisLabels, low: float, high: float
) -> None:
    """Draw a colour image in which `low` is black and `high` is white."""
    colours = np.clip((image - low) / (high - low or 1.0), 0, 1)
    _draw_image(
        panel, np.where(np.isnan(colours).any(-1, keepdims=True), _HOLE_COLOUR, colours), labels, {}
    )


def _draw_image(panel: Any, image: np.ndarray, labels: AxisLabels, style: dict[str, Any]) -> Any:
    """Draw rows downward, unless their coordinates are a measure such as latitude."""
    edges, lengths = [], image.shape[:2]
    for axis, length, (name, coords) in zip(
        (panel.yaxis, panel.xaxis), lengths, labels, strict=True
    ):
        axis.set_label_text(name)
        first, step = 0.0, 1.0
        if coords is not None and _is_even_grid(coords):
            first, step = float(coords[0]), (float(coords[-1]) - float(coords[0])) / (length - 1)
        else:
            tick_by_index(axis, coords)
        edges.append((first - step / 2, first + step * (length - 0.5)))
    (top, bottom), (left, right) = edges
    if max(lengths) <= 256:  # smoothing would mix neighbours, which may be unrelated channels
        style = style | {"interpolation": "nearest"}
    drawn = panel.imshow(image, aspect="auto", extent=(left, right, bottom, top), **style)
    has_names = any(are_names(coords) for _, coords in labels)  # Names need all the room.
    if max(lengths) <= 3 * min(lengths) and not has_names:
        panel.set_aspect(abs((right - left) / (bottom - top)) * lengths[0] / lengths[1])
    rows = labels[0][1]
    is_measure = rows is not None and rows.dtype.kind in "iuf"
    if rows is not None and is_measure and rows[-1] > rows[0] and not _counts_rows(rows):
        panel.invert_yaxis()
    panel.set_facecolor("gold")  # holes show through
    return drawn


def _counts_rows(coords: np.ndarray) -> bool:
    return coords.dtype.kind in "iu" and coords[0] in (0, 1) and bool((np.diff(coords) == 1).all())


def _is_even_grid(coords: np.ndarray) -> bool:
    if coords.dtype.kind not in "iuf" or len(coords) < 2:
        return False
    steps = np.diff(coords.astype(float))
    return bool(np.ptp(steps) < 0.01 * abs(steps[0]))

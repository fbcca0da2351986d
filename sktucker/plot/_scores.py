"""The plot of the samples' coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._estimators.orthogonal import OrthogonalTucker
from .._estimators.pipelines import split_at_tucker
from .._inputs.containers import as_dense_data
from .._kernels.backend import to_numpy
from .._kernels.products import expand, flatten_samples, without
from .._passes import open_reader
from .._types import Integer, TensorLike
from .._warnings import warn
from ._panels import make_panels, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

_COLOURS = 10  # matplotlib's cycle has so many. Each further round of classes gets a new marker.
_MARKERS = "o^sXvD"
_MOST_CLASSES = _COLOURS * len(_MARKERS)  # With more, two classes would look the same.
_LEGEND_ROWS = 15  # So many rows of a legend fit beside a panel.
_MISSING_COLOUR = "0.8"

_Classes = list[tuple[str | None, np.ndarray]]


def plot_scores(
    estimator: BaseEstimator,
    X: TensorLike | None = None,
    y: ArrayLike | None = None,
    *,
    components: Integer | Sequence[Integer] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Plot two coordinates of the samples against each other, as in PCA's score plot.

    Parameters
    ----------
    estimator : fitted sktucker estimator, Pipeline or search
        The model, or what holds it.
    X : array-like of shape (n_samples, d1, ..., dk), default=None
        Samples, seen by `fit` or not. They go through any steps before the Tucker step. By
        default, the training samples as the core and the factors hold them.
    y : array-like of shape (n_samples,), default=None
        Colours the samples, in their order. Classes get a legend. Dates and numbers get a colour
        bar, except for up to 60 distinct whole numbers that repeat, which count as classes. Pass
        strings or a pandas Categorical to force classes. Missing values are grey.
    components : int or pair of int, default=(0, 1)
        Columns of `transform`, counted from 0, with each sample's core flattened. The axis labels
        count from 1, as `plot_components` does. A single column, or the only one that the model
        has, is drawn against the order of the samples.
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    matplotlib Axes
        With a collection of points for each class, or one for all samples. If the model centres
        and has a sample rank, the axis labels give each component's percentage of the variance.
    """
    parts = split_at_tucker(estimator, "plot_scores")
    check_is_fitted(model := parts.tucker)
    columns = _checked_columns(components, model._n_features_out)
    if X is None:
        scores = _training_scores(model)
    else:
        codes = as_dense_data(model.transform(parts.to_tucker_input(X)))
        scores = to_numpy(open_reader(codes).to_callers_array())
    points = scores.reshape(len(scores), -1)[:, columns]
    target = None if y is None else _checked_target(y, len(points))
    classes = None if target is None or _is_continuous(y, target) else _classes(y, target)
    (ax,) = make_panels(ax, 1, (5.0 + _key_width(target, classes), 4.2))
    across, names = points[:, 0], [_component_name(model, column) for column in columns]
    if len(columns) == 1:
        name, coords = model._axis_labels()[0] if X is None else ("", None)
        across, names = positions(ax.xaxis, coords, len(points)), [name or "sample", *names]
    ax.set(xlabel=names[0], ylabel=names[1])
    # Points shrink as they grow in number, so that a crowd still shows its classes.
    style = {"s": float(np.clip(8000 / len(points), 6, 30)), "linewidths": 0, "alpha": 0.85}
    title = getattr(y, "name", None)
    if target is None:
        ax.scatter(across, points[:, -1], **style)
    elif classes is None:
        _draw_continuous(ax, across, points[:, -1], target, title, style)
    else:
        _draw_classes(ax, across, points[:, -1], classes, title, style)
    return ax


def _checked_columns(components: Any, width: int) -> list[int]:
    columns = np.asarray(components).ravel().tolist()
    if width == 1 and columns == [0, 1]:
        return [0]
    if len(columns) not in (1, 2) or not all(type(c) is int and 0 <= c < width for c in columns):
        raise ValueError(
            f"components must be one or two integers from 0 to {width - 1}, since transform gives "
            f"{width} column(s); got {components!r}."
        )
    return list(columns)


def _training_scores(model: Any) -> np.ndarray:
    """Return the coordinates that `inverse_transform` turns into the model of the training data."""
    if not hasattr(model, "core_"):
        raise ValueError(f"{type(model).__name__} keeps no training samples. Pass X.")
    core = to_numpy(model.core_)
    if model.rank_[0] is None:
        return core
    factor = to_numpy(model.factors_[0])
    if isinstance(model, OrthogonalTucker):
        return factor @ (flatten_samples(core) @ to_numpy(model._sample_basis))
    # The non-negative components are the core's slices, expanded and scaled to unit norm.
    triangles = [
        None if each is None else np.linalg.qr(to_numpy(each), mode="r")
        for each in without(model.factors_, 0)
    ]
    return factor * np.linalg.norm(flatten_samples(expand(core, triangles)), axis=1)


def _component_name(model: Any, column: int) -> str:
    ratios = getattr(model, "explained_variance_ratio_", [None])[0] if model.center else None
    percentage = "" if ratios is None else f" ({float(ratios[column]):.1%})"
    return f"component {column + 1}{percentage}"


def _checked_target(y: Any, n_samples: int) -> np.ndarray:
    target = np.asarray(y)
    if target.shape not in ((n_samples,), (n_samples, 1)):
        raise ValueError(
            f"y must hold one value for each of the {n_samples} samples; got shape {target.shape}."
        )
    target = target.ravel()
    if target.dtype == object:
        missing = _is_missing(target)
        # Numbers with gaps arrive as objects, from a list or a nullable column.
        if np.array(target[~missing].tolist()).dtype.kind in "iuf":
            return np.where(missing, np.nan, target).astype(float)
    return target


def _is_missing(target: np.ndarray) -> np.ndarray:
    if target.dtype != object:
        return np.asarray(target != target)
    # pandas' NA is neither equal nor unequal to itself: the comparison gives NA again.
    return np.array([each is None or str(each == each) != "True" for each in target])


def _is_continuous(y: Any, target: np.ndarray) -> bool:
    if _categories(y) is not None or target.dtype.kind not in "iufM":
        return False
    if target.dtype.kind == "M":
        return True
    seen = target[np.isfinite(target)]
    count = len(np.unique(seen))
    rarely_repeats = count > max(_COLOURS, len(seen) / 2)
    return bool((seen % 1).any()) or count > _MOST_CLASSES or rarely_repeats


def _categories(y: Any) -> Any:
    return getattr(getattr(y, "dtype", None), "categories", None)


def _classes(y: Any, target: np.ndarray) -> _Classes:
    """List the name and the samples of each class, in order. Those without a class come last."""
    missing = _is_missing(target)
    members: dict[Any, list[np.intp]] = {}
    for at in np.flatnonzero(~missing):
        members.setdefault(target[at], []).append(at)
    if (order := _categories(y)) is not None:
        kinds = [kind for kind in order if kind in members]
    else:
        kinds = sorted(members, key=lambda kind: (isinstance(kind, str), kind))
    classes: _Classes = [(_class_name(kind), np.array(members[kind])) for kind in kinds]
    return [*classes, (None, np.flatnonzero(missing))] if missing.any() else classes


def _class_name(kind: Any) -> str:
    if isinstance(kind, bytes):
        return kind.decode(errors="replace")
    return str(kind).removesuffix(".0") if isinstance(kind, (float, np.floating)) else str(kind)


def _key_width(target: np.ndarray | None, classes: _Classes | None) -> float:
    """Return the inches that the legend or the colour bar takes."""
    if classes is None or len(classes) > _MOST_CLASSES:
        return 0.0 if target is None else 1.0
    letters = max(len(name or "missing") for name, _ in classes)
    # A marker takes 0.4 inches, and a letter 0.085.
    return math.ceil(len(classes) / _LEGEND_ROWS) * (0.4 + 0.085 * letters)


def _draw_classes(
    ax: Any,
    across: np.ndarray,
    up: np.ndarray,
    classes: _Classes,
    title: Any,
    style: dict[str, Any],
) -> None:
    handles = []
    for number, (name, members) in enumerate(classes):
        colour = _MISSING_COLOUR if name is None else f"C{number % _COLOURS}"
        marker = _MARKERS[number // _COLOURS % len(_MARKERS)]
        handles.append(ax.scatter(across[members], up[members], c=colour, marker=marker, **style))
        handles[-1].set_label("missing" if name is None else name)
    if len(classes) > _MOST_CLASSES:
        warn(
            f"y has {len(classes)} classes, and the plot can tell only {_MOST_CLASSES} apart, so "
            "it has no legend. Merge some classes, or plot fewer."
        )
        return
    ax.legend(
        handles=handles,
        title=title,
        ncols=math.ceil(len(classes) / _LEGEND_ROWS),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        markerscale=math.sqrt(40 / style["s"]),
        handletextpad=0.1,
        columnspacing=0.5,
    )


def _draw_continuous(
    ax: Any,
    across: np.ndarray,
    up: np.ndarray,
    target: np.ndarray,
    title: Any,
    style: dict[str, Any],
) -> None:
    from matplotlib import dates

    are_dates = target.dtype.kind == "M"
    values = dates.date2num(target) if are_dates else target
    seen = np.isfinite(values)
    dots = ax.scatter(across[seen], up[seen], c=values[seen], **style)
    if not seen.all():
        ax.scatter(across[~seen], up[~seen], c=_MISSING_COLOUR, zorder=0.9, **style)
    bar = ax.figure.colorbar(dots, ax=ax, label="" if title is None else title)
    if are_dates:
        bar.locator = dates.AutoDateLocator()
        bar.formatter = dates.AutoDateFormatter(bar.locator)

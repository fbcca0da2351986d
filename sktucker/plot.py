"""Plots of fitted models and searches. They need matplotlib, the ``plot`` extra.

Each function draws on `ax`, or on a new figure, and returns the axes it drew on.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ._estimators.inputs import as_dense_data
from ._estimators.parameters import check_integer, values_of
from ._estimators.transformer import TuckerTransformer
from ._kernels.backend import to_numpy
from ._passes import open_reader
from ._types import TensorLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray
    from sklearn.model_selection._search import BaseSearchCV

    _Panels = Axes | Sequence[Axes] | NDArray[np.object_] | None

__all__ = [
    "plot_convergence",
    "plot_factors",
    "plot_grid_search",
    "plot_reconstruction",
    "plot_spectra",
]


def _axes(ax: Any, count: int, size: tuple[float, float]) -> Any:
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


def _whole_numbers(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def _axis_name(axis: int) -> str:
    return "axis 0 (samples)" if axis == 0 else f"axis {axis}"


def _compressed_axes(estimator: Any) -> list[int]:
    check_is_fitted(estimator)
    axes = [axis for axis, rank in enumerate(estimator.rank_) if rank is not None]
    if not axes:
        raise ValueError(
            "The model leaves every axis alone, so it has no factors. Give an axis a rank."
        )
    return axes


def plot_spectra(estimator: TuckerTransformer, *, ax: Axes | None = None) -> Axes:
    """Plot the singular values of each axis; a flat tail suggests a lower rank.

    Parameters
    ----------
    estimator : fitted sktucker estimator
        The model.
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    matplotlib Axes
        With one line per compressed axis.
    """
    compressed = _compressed_axes(estimator)
    if not hasattr(estimator, "singular_values_"):
        raise ValueError(
            f"{type(estimator).__name__} has no singular values, since its factors are not "
            "orthogonal. Plot those of a TuckerHOSVD to judge the rank."
        )
    (ax,) = _axes(ax, 1, (5.5, 3.8))
    spectra = {axis: to_numpy(estimator.singular_values_[axis]) for axis in compressed}
    for axis, values in spectra.items():
        marker = "os^vD"[axis % 5]
        ax.plot(
            np.arange(1, len(values) + 1),
            values,
            marker=marker,
            ms=4,
            mfc="none",
            label=_axis_name(axis),
        )
    if any(values.any() for values in spectra.values()):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="component", ylabel="singular value")
    _whole_numbers(ax.xaxis)
    ax.legend()
    return ax


@overload
def plot_factors(
    estimator: TuckerTransformer, *, axis: int, n_components: int = 3, ax: Axes | None = None
) -> Axes: ...
@overload
def plot_factors(
    estimator: TuckerTransformer, *, axis: None = None, n_components: int = 3, ax: _Panels = None
) -> NDArray[np.object_]: ...
def plot_factors(
    estimator: TuckerTransformer,
    *,
    axis: int | None = None,
    n_components: int = 3,
    ax: _Panels = None,
) -> Axes | NDArray[np.object_]:
    """Plot the strongest columns of the factors.

    Parameters
    ----------
    estimator : fitted sktucker estimator
        The model.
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
    compressed = _compressed_axes(estimator)
    if axis is not None and axis not in compressed:
        raise ValueError(f"Axis {axis} has no factor. Choose one of {compressed}.")
    check_integer("n_components", n_components, 1)
    shown = compressed if axis is None else [axis]
    panels = _axes(ax, len(shown), (4.0, 3.4))
    for panel, each in zip(panels, shown, strict=True):
        for number, column in enumerate(to_numpy(estimator.factors_[each]).T[:n_components], 1):
            panel.plot(column, lw=1.2, label=f"{number}")
        panel.set(xlabel=f"index along {_axis_name(each)}", ylabel="loading")
        _whole_numbers(panel.xaxis)
        panel.legend(
            title="component", ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False
        )
    return panels if axis is None else panels[0]


def plot_reconstruction(
    estimator: TuckerTransformer,
    X: TensorLike,
    sample: int = 0,
    *,
    index: Any = ...,
    ax: _Panels = None,
) -> NDArray[np.object_]:
    """Show one sample beside its reconstruction and their difference.

    Parameters
    ----------
    estimator : fitted sktucker estimator
        The model.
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
    check_is_fitted(estimator)
    data: Any = X if hasattr(X, "iloc") else as_dense_data(estimator._aligned(X))
    position = range(data.shape[0])[sample]
    one = getattr(data, "iloc", data)[position : position + 1]
    rebuilt = estimator.inverse_transform(estimator.transform(one))
    original, rebuilt = (
        to_numpy(open_reader(as_dense_data(each), allow_missing=True).to_callers_array()).reshape(
            estimator._sample_shape
        )[index]
        for each in (one, rebuilt)
    )
    if original.ndim not in (1, 2):
        raise ValueError(
            f"A sample of shape {original.shape} is neither an image nor a curve. Pass an "
            "index that leaves one or two axes, such as index=numpy.s_[:, :, 0]."
        )
    panels = _axes(ax, 3, (3.6, 3.4))
    pictures = {"original": original, "reconstruction": rebuilt, "residual": original - rebuilt}
    (_draw_curves if original.ndim == 1 else _draw_images)(panels, list(pictures.values()))
    for panel, title in zip(panels, pictures, strict=True):
        panel.set_title(title)
    return panels


def _draw_curves(panels: Any, curves: Sequence[np.ndarray]) -> None:
    for panel, curve in zip(panels, curves, strict=True):
        panel.plot(curve, lw=1.2)
        panel.set_xlabel("index")
    panels[1].sharey(panels[0])


def _draw_images(panels: Any, images: Sequence[np.ndarray]) -> None:
    shared = {"cmap": "gray", "vmin": np.nanmin(images[0]), "vmax": np.nanmax(images[0])}
    reach = np.nanmax(np.abs(images[2])) or 1.0
    styles = shared, shared, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    aspect = "equal" if max(images[0].shape) <= 3 * min(images[0].shape) else "auto"
    for panel, image, style in zip(panels, images, styles, strict=True):
        panel.figure.colorbar(panel.imshow(image, aspect=aspect, **style), ax=panel, shrink=0.8)
        panel.set(xticks=[], yticks=[], facecolor="gold")  # holes show through


def plot_convergence(estimator: TuckerTransformer, *, ax: Axes | None = None) -> Axes:
    """Plot the error after each sweep.

    Parameters
    ----------
    estimator : fitted iterative sktucker estimator
        The model.
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    matplotlib Axes
        With `error_history_`, and a level line at `reconstruction_error_`.
    """
    check_is_fitted(estimator)
    if not hasattr(estimator, "error_history_"):
        raise ValueError(
            f"{type(estimator).__name__} does not iterate. Pass a TuckerHOOI, for example."
        )
    (ax,) = _axes(ax, 1, (5.5, 3.8))
    errors = estimator.error_history_
    (line,) = ax.plot(
        np.arange(1, len(errors) + 1), errors, marker="o", ms=4, label="after each sweep"
    )
    ax.axhline(estimator.reconstruction_error_, color=line.get_color(), ls=":", label="final model")
    if max(errors) > 100 * min(errors) > 0:
        ax.set_yscale("log")
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="sweep", ylabel="Frobenius error")
    _whole_numbers(ax.xaxis)
    ax.legend()
    return ax


def plot_grid_search(
    search: BaseSearchCV, *, value: str = "mean_test_score", ax: Axes | None = None
) -> Axes:
    """Draw a rank-by-DR heat map of a search, with the chosen model outlined.

    Where other parameters vary too, a cell shows its best-scoring candidate.

    Parameters
    ----------
    search : fitted GridSearchCV
        Its grid must hold `rank` and `dr`, at any depth of a Pipeline.
    value : str, default="mean_test_score"
        The column of ``cv_results_`` to show, such as "mean_fit_time".
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    matplotlib Axes
        With the heat map as its image.
    """
    check_is_fitted(search, "cv_results_")
    results = search.cv_results_
    if value not in results:
        columns = [name for name in results if name.startswith("mean_")]
        raise ValueError(f"cv_results_ has no column {value!r}. Choose one of {columns}.")
    ranks, drs = (_labels(results["params"], name) for name in ("rank", "dr"))
    rows, columns = list(dict.fromkeys(ranks)), list(dict.fromkeys(drs))
    cells = [(rows.index(rank), columns.index(dr)) for rank, dr in zip(ranks, drs, strict=True)]
    grid = np.full((len(rows), len(columns)), np.nan)
    scores = np.nan_to_num(results.get("mean_test_score", results[value]), nan=-np.inf)
    for candidate in np.argsort(scores):
        grid[cells[candidate]] = results[value][candidate]
    (ax,) = _axes(ax, 1, (2.8 + 0.9 * len(columns), 1.6 + 0.5 * len(rows)))
    image = ax.imshow(grid, aspect="auto")
    for (row, column), number in np.ndenumerate(grid):
        dark = np.isfinite(number) and image.norm(number) < 0.6
        text = f"{number:.4g}" if np.isfinite(number) else "none"
        ax.text(column, row, text, ha="center", va="center", color="white" if dark else "black")
    if hasattr(search, "best_index_"):
        row, column = cells[search.best_index_]
        corners = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) * 0.47
        ax.fill(column + corners[0], row + corners[1], fill=False, edgecolor="red", lw=2)
    ax.set_xticks(range(len(columns)), columns)
    ax.set_yticks(range(len(rows)), rows)
    ax.set(xlabel="dr", ylabel="rank")
    ax.figure.colorbar(image, ax=ax, label=value.replace("_", " "))
    return ax


def _labels(candidates: Sequence[dict[str, Any]], name: str) -> list[str]:
    found = [values_of(name, each) for each in candidates]
    if not any(found):
        raise ValueError(f"The search did not vary {name!r}. Put both 'rank' and 'dr' in its grid.")
    return [", ".join(map(str, values)) or "default" for values in found]

"""The control chart of a monitor."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._estimators.pipelines import flat_steps, with_samples_first
from .._inputs.labels.record import axis_labels, labels_of
from .._inputs.lists import is_table
from .._monitor.estimator import TuckerMonitor
from .._types import TensorLike
from ._panels import make_panels, positions

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from sklearn.base import BaseEstimator

    from ._panels import Panels

_TITLES = {"t2": "Hotelling's T²", "q": "squared residual Q"}


def plot_monitor(
    estimator: BaseEstimator, X: TensorLike, *, ax: Panels = None
) -> NDArray[np.object_]:
    """Draw the control chart: each sample's T² and Q, with their limits and the alarms.

    Parameters
    ----------
    estimator : fitted TuckerMonitor
        Or a Pipeline that ends in one, or a fitted search over either.
    X : array-like of shape (n_samples, d1, ..., dk)
        Samples in the order to draw. The labels of its first axis name them.
    ax : sequence of two matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    ndarray of two matplotlib Axes
        T² and Q, on logarithmic scales. Each marks the samples above its own limit.
    """
    steps = flat_steps(estimator)
    if not (steps and isinstance(monitor := steps[-1], TuckerMonitor)):
        names = ", ".join(type(step).__name__ for step in steps) or repr(estimator)
        raise TypeError(
            "plot_monitor needs a TuckerMonitor, or a Pipeline or a fitted search that ends in "
            f"one; got {names}. Wrap a Tucker model as TuckerMonitor(model), and fit that."
        )
    samples = X = with_samples_first(steps, X)
    for step in steps[:-1]:
        samples = step.transform(samples)
    statistics, (name, coords) = monitor.statistics(samples), _sample_labels(X)
    panels = make_panels(ax, len(_TITLES), (4.5, 3.2))
    for panel, (key, title) in zip(panels, _TITLES.items(), strict=True):
        values, limit = statistics[key], monitor.limits_[key]
        at, is_alarm = positions(panel.xaxis, coords, len(values)), values > limit
        panel.plot(at, values, ".-", linewidth=0.8)
        panel.axhline(limit, color="black", linestyle="--", linewidth=1, label="limit")
        panel.plot(at[is_alarm], values[is_alarm], "o", color="C3", markersize=4, label="alarm")
        panel.set(title=title, xlabel=name or "sample", yscale="log")
    panels[0].legend()
    return panels


def _sample_labels(X: Any) -> tuple[str, np.ndarray | None]:
    if is_table(X) and hasattr(X, "index"):
        return str(X.index.name or ""), np.asarray(X.index)
    return axis_labels(labels)[0] if (labels := labels_of(X)) else ("", None)

"""Permutation importance for whole slices of the samples."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.metrics import check_scoring
from sklearn.utils import Bunch
from sklearn.utils.parallel import delayed
from sklearn.utils.validation import check_is_fitted

from .._estimators.parameters import check_feature_axes, check_integer, make_rng
from .._estimators.pipelines import flat_steps, with_samples_first
from .._estimators.verbose import run_tasks
from .._inputs.labels.record import dims_of, is_labelled
from .._inputs.labels.relabelling import container_of, in_container, with_labels_of
from .._types import Integer, RandomStateLike, TensorLike
from ._samples import loaded, unflattened


def slice_importance(
    estimator: BaseEstimator,
    X: TensorLike,
    y: object,
    *,
    axis: Integer | str,
    width: Integer = 1,
    scoring: object = None,
    n_repeats: Integer = 5,
    n_jobs: int | None = None,
    random_state: RandomStateLike = None,
) -> Bunch:
    """Measure how far the score falls when one slice is shuffled between the samples.

    A slice, such as a channel or a window of time, that others can stand in for gets a low
    importance even if it holds the signal. Wider slices help with that.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        Any kind, with or without a Tucker step.
    X : array-like of shape (n_samples, d1, ..., dk)
        Samples, best ones that `fit` did not see. Flat rows count as having the `sample_shape` of
        the Tucker step.
    y : array-like or None
        Their targets.
    axis : int or str
        The axis to cut, where 0 is that of the samples, or the name of a ``DataArray``'s dimension.
    width : int, default=1
        How many neighbouring indices make one slice. The last slice may be narrower.
    scoring : str, callable, list or dict, default=None
        One or more scorers. None uses the estimator's `score`.
    n_repeats : int, default=5
        How often each slice is shuffled.
    n_jobs : int, default=None
        How many slices are scored at once.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the shuffles, which are the same for every slice.

    Returns
    -------
    Bunch
        With ``importances`` of shape (n_slices, n_repeats), and their ``importances_mean`` and
        ``importances_std`` by slice, in the order of `X` or of its first sample. With several
        scorers, one such Bunch under each name.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn.pipeline import make_pipeline
    >>> from sktucker import TuckerHOOI
    >>> from sktucker.inspection import slice_importance
    >>> X = np.random.default_rng(0).standard_normal((200, 4, 10)).cumsum(axis=2)
    >>> y = X[:, 2].sum(axis=1) > 0
    >>> pipeline = make_pipeline(TuckerHOOI((None, 4, 3)), LogisticRegression()).fit(X, y)
    >>> int(slice_importance(pipeline, X, y, axis=1).importances_mean.argmax())
    2
    """
    check_is_fitted(estimator)
    step, count = check_integer("width", width, 1), check_integer("n_repeats", n_repeats, 1)
    rng, steps = make_rng(random_state), flat_steps(estimator)
    scorer = check_scoring(estimator, scoring)
    X = with_samples_first(steps, X)
    samples, container = loaded(X), container_of(X)
    layout, shape = samples.shape, (len(samples), *unflattened(steps, samples.shape[1:]))
    if len(samples) == 1:
        raise ValueError("X has one sample, and so nothing to shuffle. Pass more.")
    axes = check_feature_axes("axis", axis, shape, dims_of(X))
    if len(axes) != 1:
        raise ValueError(f"axis must be one axis, got {axis!r}. Call once for each.")

    def score(values: np.ndarray) -> Any:
        values = values.reshape(layout)
        given = with_labels_of(X, values) if is_labelled(X) else in_container(container, values)
        return scorer(estimator, given) if y is None else scorer(estimator, given, y)

    samples, orders = samples.reshape(shape), [rng.permutation(shape[0]) for _ in range(count)]
    tasks = [
        delayed(_shuffled_scores)(score, samples, axes[0], slice(start, start + step), orders)
        for start in range(0, shape[axes[0]], step)
    ]
    baseline, scores = score(samples.copy()), run_tasks("slice_importance", tasks, n_jobs)
    if not isinstance(baseline, Mapping):
        return _summary(baseline - np.array(scores))
    by_name = {
        name: np.array([[each[name] for each in row] for row in scores]) for name in baseline
    }
    return Bunch(**{name: _summary(baseline[name] - each) for name, each in by_name.items()})


def _shuffled_scores(
    score: Callable[[np.ndarray], Any],
    samples: np.ndarray,
    axis: int,
    part: slice,
    orders: list[np.ndarray],
) -> list[Any]:
    scores, index = [], (*[slice(None)] * axis, part)
    for order in orders:
        shuffled = samples.copy()  # A step may write to its input.
        shuffled[index] = samples[index][order]
        scores.append(score(shuffled))
    return scores


def _summary(losses: np.ndarray) -> Bunch:
    return Bunch(importances=losses, importances_mean=losses.mean(1), importances_std=losses.std(1))

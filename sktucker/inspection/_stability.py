"""The bootstrap of a model's factors."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import Bunch
from sklearn.utils.parallel import delayed
from sklearn.utils.validation import check_is_fitted

from .._cv.folds import take_samples
from .._estimators.hooi import TuckerHOOI
from .._estimators.hosvd import TuckerHOSVD
from .._estimators.observed import incomplete_or_none
from .._estimators.parameters import check_integer, check_number, make_rng
from .._estimators.pipelines import split_at_tucker
from .._estimators.randomized import RandomizedTuckerHOOI
from .._estimators.verbose import run_tasks
from .._inputs.labels.record import axis_labels, labels_of
from .._inputs.opening import Opened
from .._kernels.backend import to_float64
from .._kernels.products import flatten_samples
from .._nonnegative.estimator import NonNegativeTucker
from .._passes import Reader
from .._tensors.ranks import compressed_axes, feasible_ranks
from .._types import Integer, RandomStateLike, TensorLike

_ROUNDABLE_ERROR = 1e-2  # Beside a larger relative error, float32 roundoff is negligible.


def factor_stability(
    estimator: BaseEstimator,
    X: TensorLike,
    *,
    n_resamples: Integer = 100,
    groups: TensorLike | None = None,
    level: float = 0.95,
    n_jobs: int | None = None,
    random_state: RandomStateLike = None,
) -> Bunch:
    """Refit on samples drawn with replacement, and measure how much each factor's columns move.

    The columns of each refit are matched to the model's own, in order and sign. The *congruence*
    of two columns is the cosine of their angle. Columns whose strengths nearly tie mix from one
    resample to the next. They get a low congruence even if the plane that they span is real.

    Parameters
    ----------
    estimator : sktucker estimator, Pipeline or fitted search
        If it is not fitted, a clone is fitted to `X`. The ranks, and any steps before the Tucker
        step, then stay as they are.
    X : array-like of shape (n_samples, d1, ..., dk)
        The training samples.
    n_resamples : int, default=100
        The number of refits.
    groups : array-like of shape (n_samples,), default=None
        Labels of samples that depend on each other, such as the trials of one subject. Whole groups
        are then drawn.
    level : float, default=0.95
        The fraction of the refits that each entry's interval holds.
    n_jobs : int, default=None
        How many refits run at once.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the draws.

    Returns
    -------
    Bunch
        Of lists with an item for each axis, None where ``factors_`` has None. ``congruence`` has
        each column's mean over the refits. ``factors`` has the model's own, and ``lower`` and
        ``upper`` have intervals about their entries. Along the sample axis, the columns are the
        coordinates of `X`, scaled to unit norm. ``axis_labels`` serves `plot_factors`.

    Examples
    --------
    >>> from sktucker import TuckerHOOI
    >>> from sktucker.datasets import make_tucker
    >>> from sktucker.inspection import factor_stability
    >>> X = make_tucker((100, 20, 15), (None, 2, 2), noise=0.3, random_state=0)
    >>> result = factor_stability(TuckerHOOI((None, 4, 2)), X, n_resamples=20, random_state=0)
    >>> (result.congruence[1] > 0.9).tolist()
    [True, True, False, False]
    """
    count, rng = check_integer("n_resamples", n_resamples, 2), make_rng(random_state)
    if not 0 < check_number("level", level, 0) < 1:
        raise ValueError(f"level must be strictly between 0 and 1, got {level!r}.")
    model, X = _fitted_with_input(estimator, X)
    if not (axes := compressed_axes(model.rank_)):
        raise ValueError("The model leaves every axis alone, so it has no factors. Give it a rank.")
    data = model._open_like_training(X)
    members = _group_numbers(groups, data.shape[0])
    n_groups = members.max() + 1
    draws = rng.multinomial(n_groups, np.full(n_groups, 1 / n_groups), count)
    reference = _columns(model, model.transform(X) if model.rank_[0] else None)
    refit = delayed(_refitter(model, data))
    tasks = [refit(draw[members]) for draw in draws]
    refits = run_tasks("factor_stability", tasks, n_jobs)

    names = "congruence", "factors", "lower", "upper"
    result = Bunch(**{name: [None] * len(reference) for name in names})
    for axis in axes:
        own = result.factors[axis] = reference[axis]
        matched = np.array([_matched(each[axis], own) for each in refits])
        result.congruence[axis] = np.minimum((matched * own).sum(1).mean(0), 1.0)
        # Unit norm pulls refits towards zero, so their own quantiles would often miss the truth.
        reach = np.quantile(abs(matched - own), level, axis=0, method="higher")
        least = 0.0 if isinstance(model, NonNegativeTucker) else -1.0
        result.lower[axis], result.upper[axis] = np.clip([own - reach, own + reach], least, 1.0)
    # X need not hold the samples that `fit` saw, nor in that order.
    (name, _), *features = model._axis_labels()
    given = axis_labels(labels) if (labels := labels_of(X)) else []
    result.axis_labels = [(name, dict(given).get(name) if name else None), *features]
    return result


def _fitted_with_input(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Return the fitted Tucker step, and the samples as they reach it."""
    parts = split_at_tucker(estimator, "factor_stability")
    # A step with `copy=False` writes to its input.
    X = copy.deepcopy(X) if any(getattr(s, "copy", True) is False for s in parts.before) else X
    try:
        check_is_fitted(parts.tucker)
    except NotFittedError:
        for step in parts.before:
            X = clone(step).fit_transform(X)
        return clone(parts.tucker).fit(X), X
    return parts.tucker, parts.to_tucker_input(X)


def _group_numbers(groups: Any, n_samples: int) -> np.ndarray:
    labels = np.arange(n_samples) if groups is None else np.asarray(groups)
    if labels.shape != (n_samples,):
        raise ValueError(f"groups must have one label for each of the {n_samples} samples.")
    try:
        numbers = np.unique(labels, return_inverse=True)[1]
    except TypeError as error:
        raise ValueError(
            "groups has missing labels, or labels of mixed types. Use one type."
        ) from error
    if not numbers.any():
        raise ValueError("Resampling needs at least two samples or groups, and there is one.")
    return numbers


def _refitter(model: Any, data: Opened) -> Callable[[np.ndarray], list[Any]]:
    """Return a function that refits on so many copies of each sample, and gives the columns."""
    unfitted = model._unfitted_at(model.rank_).set_params(verbose=0, sample_shape=None)
    takes_weights = type(unfitted) in (TuckerHOOI, TuckerHOSVD, RandomizedTuckerHOOI)
    is_array = isinstance(data, Reader) and type(data.data) is np.ndarray
    if not (takes_weights and is_array and incomplete_or_none(data) is None):
        everyone = take_samples(data, np.arange(data.shape[0]), None) if model.rank_[0] else None
        return functools.partial(_refit_on_copies, unfitted, data, everyone)
    assert isinstance(data, Reader)
    X = data.data.reshape(data.shape)
    X = (X - X.mean(0, np.float64) if model.center else X) / (data.norm or 1.0)
    dtype = np.float32 if model.relative_error_ > _ROUNDABLE_ERROR else np.float64
    return functools.partial(_refit_with_weights, unfitted, np.ascontiguousarray(X, dtype))


def _refit_on_copies(unfitted: Any, data: Opened, everyone: Any, counts: np.ndarray) -> list[Any]:
    drawn = take_samples(data, np.repeat(np.arange(len(counts)), counts), None)
    model = _fitted(clone(unfitted), drawn)
    return _columns(model, model.transform(everyone) if model.rank_[0] else None)


def _refit_with_weights(unfitted: Any, X: np.ndarray, counts: np.ndarray) -> list[Any]:
    """In least squares, k copies count as one sample times the root of k. That is a third less."""
    rows, weights = flatten_samples(X), counts.astype(X.dtype)
    drawn = rows[counts > 0]
    mean = weights @ rows / weights.sum() if unfitted.center else np.zeros_like(rows[0])
    drawn -= mean
    drawn *= np.sqrt(weights[counts > 0, None])
    model = _fitted(clone(unfitted).set_params(center=False), drawn.reshape(-1, *X.shape[1:]))
    if not model.rank_[0]:
        return _columns(model, None)
    components = flatten_samples(model.components_).T
    return _columns(model, rows @ components - mean @ components)


def _fitted(model: Any, X: Any) -> Any:
    # A draw may hold fewer samples than the rank.
    ranks = tuple(rank and min(rank, n) for rank, n in zip(model.rank, X.shape, strict=True))
    return model.set_params(rank=feasible_ranks(X.shape, ranks)).fit(X)


def _columns(model: Any, coordinates: Any) -> list[Any]:
    """Return the factors with columns of unit norm; for the sample axis, these coordinates."""
    factors = [coordinates, *model.factors_[1:]]
    return [None if factor is None else _normalized(to_float64(factor)) for factor in factors]


def _normalized(columns: np.ndarray) -> np.ndarray:
    norms = np.hypot.reduce(columns, axis=0)
    return columns / np.where(norms != 0, abs(norms), 1)


def _matched(columns: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Order and flip columns to be closest to the reference. One without a match is zero."""
    cosines = reference.T @ columns
    own, other = linear_sum_assignment(abs(cosines), maximize=True)
    matched = np.zeros(reference.shape)
    matched[:, own] = columns[:, other] * np.where(cosines[own, other] < 0, -1, 1)
    return matched

"""The bootstrap of a model's factors."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import Bunch
from sklearn.utils.parallel import delayed
from sklearn.utils.validation import check_is_fitted

from .. import _thresholds as thresholds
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
from .._nonnegative.estimator import NonNegativeTucker
from .._passes import Reader
from .._passes.tiling import spans
from .._tensors.ranks import compressed_axes, feasible_ranks
from .._types import Integer, RandomStateLike, TensorLike

_ROUNDABLE_ERROR = 1e-2  # Beside a larger relative error, the rounding of float32 does not show.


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
    """Refit on samples drawn with replacement, and tell how much each factor's columns move.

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
    reference, samples = _columns(model, X), _Resamples(model, data)
    tasks = [delayed(samples.refit)(draw[members]) for draw in draws]
    refits = run_tasks("factor_stability", tasks, n_jobs)

    names = "congruence", "factors", "lower", "upper"
    result = Bunch(**{name: [None] * len(reference) for name in names})
    for axis in axes:
        own = result.factors[axis] = reference[axis]
        matched = np.array([_matched(refit[axis], own) for refit in refits])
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
    numbers = np.unique(labels, return_inverse=True)[1]
    if not numbers.any():
        raise ValueError("Resampling needs at least two samples or groups, and there is one.")
    return numbers


class _Resamples:
    """Refits a model on its data, with each sample taken a given number of times."""

    def __init__(self, model: Any, data: Opened) -> None:
        self._data, self._ranks = data, model.rank_
        self._unfitted = model._unfitted_at(model.rank_)
        self._everyone = self._take(np.arange(data.shape[0])) if model.rank_[0] else None
        self._takes_weights = (
            type(self._unfitted) in (TuckerHOOI, TuckerHOSVD, RandomizedTuckerHOOI)
            and isinstance(data, Reader)
            and type(data.data) is np.ndarray
            and incomplete_or_none(data) is None
        )
        is_rough = self._takes_weights and model.relative_error_ > _ROUNDABLE_ERROR
        self._dtype, self._unit = np.float32 if is_rough else np.float64, data.norm or 1.0

    def refit(self, counts: np.ndarray) -> list[Any]:
        """Return the columns of the new model."""
        model = clone(self._unfitted).set_params(verbose=0, sample_shape=None)
        if self._takes_weights:
            X, mean = self._weighted(counts, model.center)
            model.set_params(center=False)
        else:
            X, mean = self._take(np.repeat(np.arange(len(counts)), counts)), None
        # A draw may hold fewer samples than the rank.
        ranks = tuple(r and min(r, n) for r, n in zip(self._ranks, X.shape, strict=True))
        model.set_params(rank=feasible_ranks(X.shape, ranks)).fit(X)
        model.mean_ = model.mean_ if mean is None else mean
        return _columns(model, self._everyone)

    def _weighted(self, counts: np.ndarray, center: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """Take k copies of a sample as one, times the root of k. That saves a third of the data."""
        assert isinstance(self._data, Reader)
        X, drawn = self._data.data.reshape(self._data.shape), np.flatnonzero(counts)
        mean = np.tensordot(counts / counts.sum(), X, 1) if center else None
        weighted = np.empty((len(drawn), *X.shape[1:]), self._dtype)
        for part in spans(0, len(drawn), max(thresholds.CACHED_SIZE // X[0].size, 1)):
            samples = X[drawn[part]] if mean is None else X[drawn[part]] - mean
            weights = np.sqrt(counts[drawn[part]]) / self._unit
            np.multiply(samples.T, weights, out=weighted[part].T, casting="same_kind")
        return weighted, mean

    def _take(self, indices: np.ndarray) -> Any:
        return take_samples(self._data, indices, None)


def _columns(model: Any, X: Any) -> list[Any]:
    """Return the factors with columns of unit norm; on the sample axis, the coordinates of `X`."""
    factors = [model.transform(X) if model.rank_[0] else None, *model.factors_[1:]]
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

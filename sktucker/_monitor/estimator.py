"""`TuckerMonitor`, a novelty detector for tensors."""

from __future__ import annotations

import copy
import math
from numbers import Real as RealNumber
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils import Bunch, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._estimators.pipelines import split_at_tucker
from .._inputs.containers import aligned
from .._inputs.labels.record import Labels, labels_of
from .._inputs.labels.relabelling import container_of
from .._inputs.shapes import check_same_samples, is_column_of_samples
from .._inputs.units import with_units
from .._public import exported_from
from .._types import CvLike, Real, TensorLike
from .folds import Fold, fit_folds, splits_of, unfitted_model
from .limits import limits_for_each, training_limits
from .samples import copy_with_labels, read_samples
from .statistics import (
    Reference,
    acts_entry_by_entry,
    contributions_of,
    reference_of,
    statistics_of,
)


@exported_from("sktucker")
class TuckerMonitor(OutlierMixin, BaseEstimator):
    """Raise an alarm for a sample that is unlike the normal ones that `fit` saw.

    Hotelling's T² is the squared distance of a sample's scores from their mean, in units of
    their covariance. The scores are the output of `transform`. Q is the sum of the sample's squared
    residuals. A sample is an alarm if either exceeds its limit, which comes from cross-validation.

    Parameters
    ----------
    estimator : sktucker estimator or Pipeline, default=None
        The model, which is cloned and fitted. Steps after the Tucker step are dropped. `None`
        is ``TuckerHOOI(5, center=True)``, with a lower rank for very few samples or entries.
    alpha : float, default=0.05
        The fraction of normal samples that may raise an alarm, by both statistics together.
        With fewer than ``1 / alpha - 1`` held-out samples, `fit` warns.
    cv : int, splitter or list of splits, default=10
        An integer holds out runs of consecutive samples, which suits samples in order of time,
        or whole groups if `fit` gets `groups`. For samples sorted by kind, pass
        ``KFold(10, shuffle=True)``. A sample counts in the first split that holds it out.
    n_jobs : int, default=None
        How many folds to fit at once; -1 uses every core.

    Attributes
    ----------
    estimator_ : sktucker estimator or Pipeline
        The model of all training samples.
    limits_ : Bunch
        The limits ``t2`` and ``q``.
    offset_ : float
        -1, the value of `score_samples` at a limit.
    n_features_in_ : int
        The number of entries in a sample.
    feature_names_in_ : ndarray of str
        The names of the columns, if `X` had any.

    See Also
    --------
    sktucker.plot.plot_monitor : Draws the control chart.
    RobustTucker : Finds single wrong entries in the training data.

    Notes
    -----
    The correlations of p scores in n samples are shrunk toward zero with weight p / (p + n), so
    T² holds for a core of any size. If the sample axis is compressed and the model centred and
    orthogonal, the scores are uncorrelated, and T² is that of PCA.

    Each limit is an upper quantile of the held-out statistics, with an exponential tail fitted to
    the logarithms of the largest. Each statistic gets half of `alpha`, or more if both tend to be
    large in the same samples. The folds are fitted at the ranks of `estimator_`.

    If the estimator takes holes, the monitor keeps the training samples and each fold's model.
    It finds the limits for a sample with holes by cutting the same holes in the held-out
    samples. It then multiplies the sample's statistics by `limits_` over those limits, so that
    `limits_` holds for every sample. An entry that no training sample has is ignored.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sktucker import TuckerMonitor
    >>> digits = load_digits()
    >>> monitor = TuckerMonitor().fit(digits.images[digits.target == 0])
    >>> monitor.predict(digits.images[:5])  # These show 0, 1, 2, 3 and 4.
    array([ 1, -1, -1, -1, -1])
    """

    estimator_: Any
    limits_: Bunch
    offset_: float
    _labels: Labels | None
    _sample_shape: tuple[int, ...]
    _reference: Reference
    _folds: list[Fold]
    _extremes: np.ndarray
    """The least and the greatest training value of each entry."""
    _known: np.ndarray
    """The entries that some training sample has."""
    _alpha: float
    _training_limits: np.ndarray
    """What `limits_` was after the fit. Limits that a user sets then apply to holes too."""

    def __init__(
        self,
        estimator: BaseEstimator | None = None,
        *,
        alpha: Real = 0.05,
        cv: CvLike = 10,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.alpha = alpha
        self.cv = cv
        self.n_jobs = n_jobs

    def fit(
        self, X: TensorLike, y: object = None, groups: TensorLike | None = None
    ) -> TuckerMonitor:
        """Fit the model to normal samples, and find the limits.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Normal samples. They must be dense, and are read into memory.
        y : array-like of shape (n_samples,), default=None
            Only passed to the splitter.
        groups : array-like of shape (n_samples,), default=None
            Labels such as the subject or the lot. The limits then suit samples of a new group.

        Returns
        -------
        self
            The fitted monitor. If the fit fails, the monitor stays as it was.
        """
        fitted = copy.copy(self)
        fitted._fit(X, y, groups)
        self.__dict__ = fitted.__dict__
        return self

    def statistics(self, X: TensorLike) -> Bunch:
        """Return T² and Q of each sample, to compare with `limits_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples to judge.

        Returns
        -------
        Bunch
            ``t2`` and ``q``, each of shape (n_samples,). Q is in the squared units that the
            Tucker step sees. Both are rescaled for a sample with holes, as the class's notes say.
        """
        samples, _ = self._read_new(X)
        t2, q = (statistics_of(self._reference, samples) * self._rescaling(samples)).T
        return Bunch(t2=t2, q=q)

    def contributions(self, X: TensorLike) -> Bunch:
        """Split each sample's T² and Q over its entries.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples to explain.

        Returns
        -------
        Bunch
            ``t2`` and ``q``, each a NumPy array in the shape and order of `X`, with zero at
            holes. A sample's entries sum to its statistic. Those of Q are squared residuals.
            Those of T² are the entry's deviation times its weight, and can be negative.

        Raises
        ------
        ValueError
            If a step before the Tucker step mixes or moves entries.
        """
        samples, alignment = self._read_new(X)
        if not acts_entry_by_entry(self._reference, self._extremes):
            raise ValueError(
                "A step before the Tucker step mixes or moves entries, so contributions have no "
                "place in X. Apply that step before the monitor, and keep only scalers inside."
            )
        parts = contributions_of(self._reference, samples) * self._rescaling(samples)[:, :, None]
        t2, q = (alignment.undo(part.reshape(samples.shape)) for part in parts.swapaxes(0, 1))
        return Bunch(t2=t2, q=q)

    def score_samples(self, X: TensorLike) -> np.ndarray:
        """Return minus the larger of T² and Q, each over its limit; unusual samples score lowest.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples to judge.

        Returns
        -------
        ndarray of shape (n_samples,)
            Below -1 for an alarm.
        """
        found = self.statistics(X)
        return -np.maximum(found.t2 / self.limits_.t2, found.q / self.limits_.q)

    def decision_function(self, X: TensorLike) -> np.ndarray:
        """Return `score_samples` less `offset_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples to judge.

        Returns
        -------
        ndarray of shape (n_samples,)
            Negative for an alarm.
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: TensorLike) -> np.ndarray:
        """Return -1 for an alarm, and 1 for a normal sample.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            New samples. The training samples fit too well, and raise fewer alarms.

        Returns
        -------
        ndarray of shape (n_samples,)
            Integers.
        """
        return np.where(self.decision_function(X) >= 0, 1, -1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        try:
            tags.input_tags.allow_nan = _takes_holes(self.estimator)
        except (TypeError, ValueError):  # `fit` explains what is wrong with the estimator.
            tags.input_tags.allow_nan = False
        return tags

    def _fit(self, X: Any, y: Any, groups: Any) -> None:
        if not (isinstance(self.alpha, RealNumber) and 0 < self.alpha < 1):
            raise ValueError(f"alpha must be a number between 0 and 1, got {self.alpha!r}.")
        samples = read_samples(X)
        self._check_names(X, samples, reset=True)
        self._sample_shape, labels = samples.shape[1:], labels_of(X)
        is_of_all_axes = labels and len(labels["dims"]) == samples.ndim
        self._labels = with_units(labels if is_of_all_axes else None, X, samples.ndim)
        self.n_features_in_ = math.prod(self._sample_shape)

        splits = splits_of(self.cv, samples, y, groups)
        smallest = min(len(train) for train, _ in splits)
        model = unfitted_model(self.estimator, smallest, self.n_features_in_)
        self.estimator_ = model.fit(copy_with_labels(samples, X))
        container = container_of(X)
        folds = fit_folds(self.estimator_, samples, container, splits, self.n_jobs)
        self._reference = reference_of(self.estimator_, samples, container)
        self._extremes = np.stack([np.fmin.reduce(samples), np.fmax.reduce(samples)])

        # The folds hold a copy of the data, which only the limits for samples with holes need.
        self._folds = folds if _takes_holes(model) or np.isnan(samples).any() else []
        self._known = ~np.isnan(samples).all(axis=0)
        self._set_limits(folds, float(self.alpha))

    def _set_limits(self, folds: list[Fold], alpha: float) -> None:
        self._alpha, self._training_limits = alpha, training_limits(folds, self._known, alpha)
        t2, q = self._training_limits.tolist()
        self.limits_, self.offset_ = Bunch(t2=t2, q=q), -1.0

    def _check_names(self, X: Any, samples: np.ndarray, reset: bool) -> None:
        X = samples if is_column_of_samples(X, samples) else X
        validate_data(self, X, reset=reset, skip_check_array=True, ensure_2d=False)

    def _read_new(self, X: Any) -> tuple[np.ndarray, Any]:
        """Return samples in the order that `fit` saw, and the alignment that put them so."""
        check_is_fitted(self)
        X, alignment = aligned(X, self._labels)
        samples = read_samples(X)
        self._check_names(X, samples, reset=False)
        check_same_samples(samples, self._sample_shape, False, type(self).__name__)
        if not self._folds and np.isnan(samples).any():
            raise ValueError(
                "X has NaN or masked entries, and the monitor's estimator takes no holes. Fit it "
                "with one that does, such as TuckerHOOI(center=True, missing='impute')."
            )
        samples[:, ~self._known] = np.nan
        if len(empty := np.flatnonzero(np.isnan(samples).reshape(len(samples), -1).all(axis=1))):
            raise ValueError(
                f"Sample {empty[0]} has no observed entry that the training samples have, so it "
                "cannot be judged. Leave it out."
            )
        return samples, alignment

    def _rescaling(self, samples: np.ndarray) -> np.ndarray:
        """Return the factors that bring each sample's own limits to those of complete samples."""
        observed, factors = ~np.isnan(samples), np.ones((len(samples), 2))
        has_holes = (observed != self._known).reshape(len(samples), -1).any(axis=1)
        if has_holes.any():
            own = limits_for_each(self._folds, observed[has_holes], self._alpha, self.n_jobs)
            factors[has_holes] = self._training_limits / own
        return factors


def _takes_holes(estimator: Any) -> bool:
    """Return whether NaN gets through every step, or is filled on the way."""
    before, tucker, _ = split_at_tucker(estimator, "TuckerMonitor")
    # scikit-learn's imputers are the steps that have this parameter.
    return get_tags(tucker).input_tags.allow_nan or any(
        hasattr(step, "missing_values") for step in before
    )

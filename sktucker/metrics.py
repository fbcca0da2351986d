"""Reconstruction error, and scorers for model selection."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from ._estimators.inputs import as_data, tensor_shape
from ._estimators.parameters import check_number, make_rng
from ._estimators.transformer import TuckerTransformer
from ._estimators.transformer import relative as _relative
from ._kernels.backend import backend_name, is_observed, like, to_numpy, where
from ._passes import Reader, open_reader
from ._types import RandomStateLike, TensorLike

__all__ = ["holdout_scorer", "reconstruction_error", "reconstruction_scorer"]


def _open(X: Any, name: str, allow_missing: bool) -> Reader:
    data = as_data(X, name)
    data = data[None] if len(data.shape) == 1 else data
    return open_reader(data, tensor_shape(data, None), allow_missing=allow_missing)


def reconstruction_error(X: TensorLike, X_hat: TensorLike, relative: bool = False) -> float:
    """Return the Frobenius norm of ``X - X_hat``.

    Parameters
    ----------
    X : array-like
        The data. Its NaN and masked entries are left out.
    X_hat : array-like
        A finite reconstruction of the same shape.
    relative : bool, default=False
        Divide by the norm of `X`.

    Returns
    -------
    float
        The error.

    Examples
    --------
    >>> from sktucker.metrics import reconstruction_error
    >>> reconstruction_error([[3.0, 4.0]], [[3.0, 3.0]], relative=True)
    0.2
    """
    data, model = _open(X, "X", True), _open(X_hat, "X_hat", True)
    if data.shape != model.shape:
        raise ValueError(
            f"X has shape {data.shape} but X_hat has shape {model.shape}. Reshape one to match."
        )
    given, rebuilt = data.to_callers_array(), model.to_callers_array()
    if backend_name(given) != backend_name(rebuilt):
        given, rebuilt = to_numpy(given), to_numpy(rebuilt)
    difference = open_reader(given - rebuilt, allow_missing=True)
    if difference.survey.n_missing > data.survey.n_missing:
        raise ValueError(
            "X_hat is NaN or masked where X is observed. Pass a complete reconstruction."
        )
    return _relative(difference.norm, data.norm) if relative else difference.norm


def reconstruction_scorer(estimator: BaseEstimator, X: TensorLike, y: object = None) -> float:
    """Score by minus the relative reconstruction error; pass it as ``scoring=``.

    Parameters
    ----------
    estimator : fitted transformer or Pipeline
        Anything with `transform` and `inverse_transform`.
    X : array-like
        Samples to rebuild. The error is in their units, before any Pipeline step.
    y : ignored
        Present for scikit-learn's API.

    Returns
    -------
    float
        ``-norm(X - inverse_transform(transform(X))) / norm(X)``.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sklearn.model_selection import cross_val_score
    >>> from sktucker import TuckerHOSVD
    >>> from sktucker.metrics import reconstruction_scorer
    >>> images = load_digits().images
    >>> cross_val_score(TuckerHOSVD(6), images, scoring=reconstruction_scorer).shape
    (5,)
    """
    if isinstance(estimator, TuckerTransformer):
        return estimator.score(X)
    if not (hasattr(estimator, "transform") and hasattr(estimator, "inverse_transform")):
        raise TypeError(
            "reconstruction_scorer needs transform and inverse_transform, in every step "
            f"of a Pipeline, and {type(estimator).__name__} lacks one. Score a "
            "predictor by its predictions instead."
        )
    rebuilt = estimator.inverse_transform(estimator.transform(X))
    return -reconstruction_error(X, rebuilt, relative=True)


@dataclass(frozen=True)
class _HoldoutScorer:
    fraction: float
    seed: int

    def __call__(self, estimator: BaseEstimator, X: TensorLike, y: object = None) -> float:
        reader = _open(X, "X", True)
        data = reader.to_callers_array()
        data = data if reader.is_local else data.compute()
        drawn = np.random.default_rng(self.seed).random(reader.shape) < self.fraction
        hidden = (like(drawn, data) > 0) & is_observed(data)
        if not bool(hidden.any()):
            raise ValueError(
                f"fraction={self.fraction} hid no entry. Raise it, or score more samples."
            )
        holed = where(~hidden, data, math.nan)
        if hasattr(X, "columns") and hasattr(X, "index"):
            frame: Any = X
            holed = type(frame)(holed, index=frame.index, columns=frame.columns)
        filled = _fill(estimator, holed)
        return -reconstruction_error(where(hidden, data, math.nan), filled, relative=True)


def _fill(estimator: Any, holed: Any) -> Any:
    if isinstance(estimator, TuckerTransformer):
        return estimator._fill_holes(holed)
    if not isinstance(estimator, Pipeline):
        raise TypeError(
            "holdout_scorer needs a sktucker estimator, or a Pipeline that ends in one, "
            f"not {type(estimator).__name__}."
        )
    if len(estimator) == 1:
        return _fill(estimator[-1], holed)
    front = estimator[:-1]
    return front.inverse_transform(to_numpy(_fill(estimator[-1], front.transform(holed))))


def holdout_scorer(fraction: float = 0.2, random_state: RandomStateLike = 0) -> _HoldoutScorer:
    """Make a scorer that hides entries of each sample and scores their prediction.

    Each validation sample is inferred from its other entries. A rank that fits noise
    predicts worse, so unlike reconstruction error this score has an optimum.

    Parameters
    ----------
    fraction : float, default=0.2
        The share of entries to hide.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the choice of entries, once: every candidate meets the same holes.

    Returns
    -------
    callable
        A scorer for ``scoring=``: minus the relative error on the hidden entries. It
        takes any sktucker estimator, or a Pipeline that ends in one and whose other
        steps are invertible and let NaN through, as scalers do.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sktucker import TuckerHOSVD
    >>> from sktucker.datasets import make_tucker
    >>> from sktucker.metrics import holdout_scorer
    >>> X = make_tucker((100, 12, 12), (None, 3, 3), noise=0.5, random_state=0)
    >>> grid = {"rank": [(None, r, r) for r in (2, 3, 4, 6)]}
    >>> GridSearchCV(TuckerHOSVD(), grid, scoring=holdout_scorer()).fit(X).best_params_
    {'rank': (None, 3, 3)}
    """
    if not 0 < check_number("fraction", fraction, 0) < 1:
        raise ValueError(f"fraction must be strictly between 0 and 1, got {fraction!r}.")
    return _HoldoutScorer(float(fraction), int(make_rng(random_state).integers(2**63)))

"""Reconstruction error, and scorers for model selection."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline

from ._estimators.base import TuckerModel
from ._estimators.parameters import check_number, make_rng
from ._estimators.pipelines import flat_steps, in_training_order, split_at_tucker
from ._inputs.containers import aligned, as_data, as_dense_data, with_columns_of
from ._inputs.labels.record import dims_of, labels_of
from ._inputs.labels.relabelling import with_names_of
from ._inputs.shapes import tensor_shape
from ._inputs.units import units_of, warn_of_other_units
from ._kernels.backend import backend_name, cast_like, is_observed, to_float64, to_numpy, where
from ._model.decomposition import relative as _relative
from ._passes import Reader, open_reader
from ._passes.opening import is_dask_array, is_stored, map_blocks
from ._passes.stores import exclusive
from ._robust.estimator import RobustTucker
from ._tensors.sparse import Entries, SparseTensor
from ._types import RandomStateLike, TensorLike

__all__ = ["holdout_scorer", "reconstruction_error", "reconstruction_scorer"]


def _as_samples(X: Any, name: str) -> Any:
    data = as_dense_data(X, name)
    with exclusive(data):
        if len(data.shape) == 1:
            data = (data[:] if is_stored(data) else data)[None]
    tensor_shape(data, None)
    return data


def _open(block: Any) -> Reader:
    return open_reader(block, allow_missing=True)


def _norms(block: Any, rebuilt_block: Any) -> tuple[float, float]:
    """Return the norms of the difference and of the data, where that is observed."""
    data = _open(block)
    given, rebuilt = data.to_callers_array(), _open(rebuilt_block).to_callers_array()
    if backend_name(given) != backend_name(rebuilt):
        given, rebuilt = to_numpy(given), to_numpy(rebuilt)
    difference = _open(given - rebuilt)
    if difference.survey.n_missing > data.survey.n_missing:
        raise ValueError(
            "X_hat is NaN or masked where X is observed. Pass a complete reconstruction."
        )
    return difference.norm, data.norm


def _sparse_norms(data: Entries, model: Entries) -> tuple[float, float]:
    difference = Entries.joined(data.shape, [data, replace(model, values=-model.values)])
    return SparseTensor.open(difference).norm, SparseTensor.open(data).norm


def _totals(norms: Iterable[tuple[float, float]]) -> tuple[float, float]:
    errors, sizes = zip(*norms, strict=True)
    return math.hypot(*errors), math.hypot(*sizes)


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
    if (dims := dims_of(X_hat)) is not None:
        # A single map may have only 2-D latitudes and longitudes as labels, so keep those.
        labels = labels_of(X, keep_all=len(dims) == 2)
        X_hat = aligned(X_hat, labels, 0, "the data it rebuilds has")[0]
    else:
        warn_of_other_units([X_hat], units_of(X), "the data it rebuilds has")
    data, model = as_data(X), as_data(with_columns_of(X, X_hat), "X_hat")
    if isinstance(data, Entries) and isinstance(model, Entries) and data.shape == model.shape:
        error, norm = _sparse_norms(data.summed(), model.summed())
        return _relative(error, norm) if relative else error
    data, model = _as_samples(data, "X"), _as_samples(model, "X_hat")
    shape, rebuilt_shape = tensor_shape(data, None), tensor_shape(model, None)
    if shape != rebuilt_shape:
        raise ValueError(
            f"X has shape {shape} but X_hat has shape {rebuilt_shape}. Reshape one to match."
        )
    # Dask works through its own chunks, on its workers.
    if any(is_stored(each) and not is_dask_array(each) for each in (data, model)):
        error, norm = _totals(map_blocks(_norms, data, model))
    else:
        error, norm = _norms(data, model)
    return _relative(error, norm) if relative else error


def _is_invertible(estimator: Any) -> bool:
    return hasattr(estimator, "transform") and hasattr(estimator, "inverse_transform")


def _up_to_tucker_step(estimator: Any) -> Any:
    """Return the steps up to the last estimator of ours, or `None` if there is none."""
    if not any(isinstance(step, TuckerModel) for step in flat_steps(estimator)):
        return None
    before, tucker, _ = split_at_tucker(estimator, "A scorer")
    return make_pipeline(*before, tucker) if before else tucker


def reconstruction_scorer(estimator: BaseEstimator, X: TensorLike, y: object = None) -> float:
    """Score by minus the relative reconstruction error; pass it as ``scoring=``.

    Parameters
    ----------
    estimator : fitted transformer or Pipeline
        Anything with `transform` and `inverse_transform`. Of a Pipeline that ends in a predictor,
        the steps up to the Tucker step are scored.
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
    if not _is_invertible(estimator):
        estimator = _up_to_tucker_step(estimator) or estimator
    if len(steps := flat_steps(estimator)) == 1 and isinstance(steps[0], TuckerModel):
        return steps[0].score(X)
    if not _is_invertible(estimator):
        raise TypeError(
            "reconstruction_scorer needs transform and inverse_transform, in every step "
            f"up to the Tucker step, and {type(estimator).__name__} lacks one. Score a "
            "predictor by its predictions instead."
        )
    X = in_training_order(steps, X)
    rebuilt = estimator.inverse_transform(estimator.transform(X))
    return -reconstruction_error(X, rebuilt, relative=True)


@dataclass(frozen=True)
class _HoldoutScorer:
    fraction: float
    seed: int

    def __call__(self, estimator: BaseEstimator, X: Any, y: object = None) -> float:
        if (steps := _up_to_tucker_step(estimator)) is None:
            raise TypeError(
                "holdout_scorer needs a sktucker estimator, or a Pipeline with one as a step, "
                f"and this {type(estimator).__name__} is neither."
            )
        rng, frame = np.random.default_rng(self.seed), X
        is_robust = isinstance(flat_steps(steps)[-1], RobustTucker)

        def predict(block: Any) -> tuple[float, float] | None:
            data = _open(block).to_callers_array()
            hidden = (cast_like(rng.random(data.shape) < self.fraction, data) > 0) & is_observed(
                data
            )
            if not bool(hidden.any()):
                return None
            holed = with_names_of(frame, where(~hidden, data, math.nan))
            truth, filled = where(hidden, data, math.nan), as_data(_fill(steps, holed))
            return _root_sums(truth, filled) if is_robust else _norms(truth, filled)

        samples = _as_samples(in_training_order(flat_steps(steps), X), "X")
        norms = list(filter(None, map_blocks(predict, samples)))
        if not norms:
            raise ValueError(
                f"fraction={self.fraction} hid no entry. Raise it, or score more samples."
            )
        return -(_relative(*_totals(norms)) ** (2 if is_robust else 1))


def _root_sums(truth: Any, filled: Any) -> tuple[float, float]:
    """Like `_norms`, but return the square roots of L1 norms, which outliers dominate less."""
    truth, filled = to_float64(truth), to_float64(filled)
    return math.sqrt(np.nansum(abs(truth - filled))), math.sqrt(np.nansum(abs(truth)))


def _fill(estimator: Any, holed: Any) -> Any:
    if isinstance(estimator, TuckerModel):
        return estimator._fill_holes(holed)
    if not _is_invertible(front := estimator[:-1]):
        raise TypeError(
            "holdout_scorer needs inverse_transform in every step before the Tucker step. Apply "
            "the steps that lack it to X beforehand."
        )
    return front.inverse_transform(to_numpy(_fill(estimator[-1], front.transform(holed))))


def holdout_scorer(fraction: float = 0.2, random_state: RandomStateLike = 0) -> _HoldoutScorer:
    """Make a scorer that hides entries of each sample and scores their prediction.

    The hidden entries of a validation sample are predicted from its other entries. The
    reconstruction error always favours a higher rank, but this score worsens once a rank fits
    noise.

    Parameters
    ----------
    fraction : float, default=0.2
        The fraction of entries to hide.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the choice of entries, once: every candidate is scored on the same ones.

    Returns
    -------
    callable
        A scorer for ``scoring=``: minus the relative error on the hidden entries. It
        takes any sktucker estimator, or a Pipeline up to its Tucker step. Earlier steps must
        be invertible and let NaN through, as scalers do. For `RobustTucker` the error sums
        absolute values instead of squares, since some hidden entries are outliers.

    See Also
    --------
    reconstruction_scorer : Scores the reconstruction, which favours the highest rank.
    sktucker.TuckerCV : Scores all ranks from one fit per fold.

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
    return _HoldoutScorer(
        float(fraction), int(make_rng(random_state).integers(np.iinfo(np.int64).max + 1))
    )

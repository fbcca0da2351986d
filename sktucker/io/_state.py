"""Which attributes a saved model holds, and whether they agree with each other."""

from __future__ import annotations

import math
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

from .._archive.labels import restored
from .._cv.estimator import TuckerCV
from .._estimators.hooi import TuckerHOOI
from .._estimators.hosvd import TuckerHOSVD
from .._estimators.orthogonal import OrthogonalTucker
from .._estimators.randomized import RandomizedTuckerHOOI
from .._incremental.estimator import IncrementalTucker
from .._kernels.backend import max_abs, precision
from .._kernels.products import fibres, squared_norms
from .._kernels.spectral import is_orthonormal
from .._model.decomposition import compression_ratio, model_shape
from .._nonnegative.estimator import NonNegativeTucker
from .._robust.estimator import RobustTucker
from .._tensors.ranks import compressed_axes
from .._tensorsketch.estimator import TensorSketchTucker

_UNIT_TOL = 1e-3  # A column further from unit norm is damaged, even in float32.
_VALUES_TOL = 0.01  # A singular value that is off by this fraction of the largest is damaged.

_COMMON = (
    "factors_", "rank_", "mean_", "compression_ratio_",
    "n_features_in_", "_sample_shape", "_flat_input",
)  # fmt: skip
_CORE = ("core_", "reconstruction_error_", "relative_error_")
_HISTORY = ("n_iter_", "error_history_")
_BATCH = (*_COMMON, "singular_values_", *_CORE)
_ITERATIVE = (*_BATCH, *_HISTORY)
_OPTIONAL = ("feature_names_in_", "_sklearn_output_config")

_TYPES: dict[str, type] = {
    **dict.fromkeys(("compression_ratio_", "reconstruction_error_", "relative_error_"), float),
    **dict.fromkeys(("n_features_in_", "n_iter_", "n_samples_seen_"), int),
    **dict.fromkeys(("rank_", "sketch_size_", "_sample_shape"), tuple),
    **dict.fromkeys(("factors_", "singular_values_", "error_history_", "_roots"), list),
    "outlier_fraction_": float,
    "cv_errors_": list,
    "_flat_input": bool,
    "_sklearn_output_config": dict,
}

Estimator: TypeAlias = (
    TuckerHOSVD
    | TuckerHOOI
    | RandomizedTuckerHOOI
    | TensorSketchTucker
    | IncrementalTucker
    | NonNegativeTucker
    | TuckerCV
    | RobustTucker
)

REQUIRED: dict[type[Estimator], tuple[str, ...]] = {
    TuckerHOSVD: _BATCH,
    TuckerHOOI: _ITERATIVE,
    RandomizedTuckerHOOI: (*_ITERATIVE, "sketch_size_"),
    TensorSketchTucker: (*_ITERATIVE, "sketch_size_"),
    IncrementalTucker: (*_COMMON, "singular_values_", "n_samples_seen_", "_wide_mean", "_roots"),
    TuckerCV: (*_ITERATIVE, "cv_errors_"),
    RobustTucker: (*_ITERATIVE, "outlier_fraction_", "_noise_levels"),
    NonNegativeTucker: (*_COMMON, *_CORE, *_HISTORY),
}


def saved_params(estimator: Estimator) -> dict[str, Any]:
    """Return the parameters to save. One that version 0.2 lacks is left out at its default."""
    params: dict[str, Any] = estimator.get_params(deep=False)
    if isinstance(estimator, (NonNegativeTucker, TuckerCV)) and params["missing"] == "error":
        del params["missing"]
    return params


def fitted_state(estimator: Estimator) -> dict[str, Any]:
    """Return the attributes to save."""
    names = (*REQUIRED[type(estimator)], *(n for n in _OPTIONAL if hasattr(estimator, n)))
    return {name: getattr(estimator, name) for name in names}


def check_structure(kind: type, state: dict[str, Any]) -> list[Any]:
    """Raise ValueError unless types and shapes agree; return the arrays, which stay unread."""
    unexpected = (state.keys() ^ set(REQUIRED[kind])) - set(_OPTIONAL)
    _require(not unexpected, f"attributes {sorted(unexpected)} are missing or unknown")
    for name, value in state.items():
        _require(isinstance(value, _TYPES.get(name, object)), f"{name} has the wrong type")
    model = SimpleNamespace(**state)
    lengths, ranks = model._sample_shape, model.rank_
    lists = model.factors_, state.get("singular_values_", ranks), ranks
    _require(
        {len(each) for each in lists} == {1 + len(lengths)},
        "its parts disagree on the number of axes",
    )
    _require(
        model.n_features_in_ == math.prod(lengths), "n_features_in_ disagrees with the sample shape"
    )
    for name, array, shape in _arrays(model):
        _require(isinstance(array, np.ndarray), f"{name} is not an array")
        agrees = len(shape) == array.ndim and all(
            length in wanted if isinstance(wanted, range) else wanted in (None, length)
            for wanted, length in zip(shape, array.shape, strict=True)
        )
        _require(agrees, f"{name} has shape {array.shape}, but the other arrays need {shape}")
    for axis, (factor, values, rank) in enumerate(zip(*lists, strict=True)):
        _require(
            rank is not None or (factor is None and values is None), f"factors_[{axis}] has no rank"
        )
    if hasattr(model, "core_"):
        # Only this ratio records the number of samples.
        shape = model_shape(model.core_, model.factors_)
        ratio = compression_ratio(shape, ranks, model.mean_ is not None)
        _require(
            math.isclose(ratio, model.compression_ratio_),
            f"compression_ratio_ disagrees with {shape[0]} samples",
        )
    return [array for _, array, _ in _arrays(model)]


def _arrays(model: Any) -> Iterator[tuple[str, Any, tuple[Any, ...]]]:
    """Yield each array with its name and its shape; `None` there matches any length."""
    shape: tuple[Any, ...] = (None, *model._sample_shape)
    for axis, rank in enumerate(model.rank_):
        if rank is not None:
            yield f"factors_[{axis}]", model.factors_[axis], (shape[axis], rank)
        if rank is not None and hasattr(model, "singular_values_"):
            yield f"singular_values_[{axis}]", model.singular_values_[axis], (rank,)
        if rank is not None and hasattr(model, "cv_errors_"):
            yield f"cv_errors_[{axis}]", model.cv_errors_[axis], (None,)
        if hasattr(model, "_roots") and (rank is not None or model._roots[axis] is not None):
            yield (
                f"the scatter of axis {axis}",
                model._roots[axis],
                (range(1, shape[axis] + 1), shape[axis]),
            )
    if model.mean_ is not None:
        yield "mean_", model.mean_, shape[1:]
    if hasattr(model, "_wide_mean") and not (model.mean_ is None and model._wide_mean is None):
        yield "the running mean", model._wide_mean, shape[1:]
    if hasattr(model, "_noise_levels"):
        yield "the noise levels", model._noise_levels, shape[1:]
    if hasattr(model, "core_"):
        yield "core_", model.core_, tuple(r or n for r, n in zip(model.rank_, shape, strict=True))


def restore(
    kind: type[Estimator],
    params: dict[str, Any],
    state: dict[str, Any],
    labels: tuple[Any, Any],
    projection: Any,
) -> Estimator:
    """Build a fitted estimator from a state that passed `check_structure`; check its values."""
    model = kind(**params)
    model.__dict__.update(state)
    if isinstance(model, OrthogonalTucker):
        model._projection = projection
    if projection is not None:
        agrees = (projection.shape, projection.dtype) == (
            state["core_"].shape,
            state["core_"].dtype,
        )
        _require(agrees and np.isfinite(projection).all(), "its projection disagrees with core_")
    for name, array, _ in _arrays(model):
        _require(array.dtype in (np.float32, np.float64), f"{name} has dtype {array.dtype}")
        _require(np.isfinite(array).all(), f"{name} is not finite")
    (_check_non_negative if kind is NonNegativeTucker else _check_orthonormal)(model)
    if hasattr(model, "feature_names_in_"):
        named = model.feature_names_in_.shape == (model.n_features_in_,)
        _require(named, "feature_names_in_ disagrees with n_features_in_")
    model._labels = restored(*labels, _labelled_shape(model))
    if kind is IncrementalTucker:
        _require(model.rank_[0] is None and model.n_samples_seen_ > 0, "its sample axis is invalid")
        model._sample_basis = None
    else:
        _check_core(model)
    if isinstance(model, OrthogonalTucker):
        model._set_sample_basis()
    return model


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _labelled_shape(model: Any) -> tuple[int | None, ...]:
    """Return the shape of the data that `fit` saw; a stream has no number of samples."""
    lengths = (model.n_features_in_,) if model._flat_input else model._sample_shape
    n_samples = model_shape(model.core_, model.factors_)[0] if hasattr(model, "core_") else None
    return (n_samples, *lengths)


def _check_orthonormal(model: Any) -> None:
    for axis in compressed_axes(model.rank_):
        factor = model.factors_[axis]
        tolerance = factor.shape[1] * math.sqrt(precision(factor).eps)
        _require(is_orthonormal(factor, tolerance), f"factors_[{axis}] is not orthonormal")


def _check_non_negative(model: Any) -> None:
    _require(model.mean_ is None, "a non-negative model has no mean_")
    for name, array, _ in _arrays(model):
        _require(array.min() >= 0, f"{name} has negative entries")
    for axis in compressed_axes(model.rank_):
        is_unit = np.allclose(squared_norms(model.factors_[axis].T), 1, atol=_UNIT_TOL)
        _require(is_unit, f"the columns of factors_[{axis}] are not of unit norm")


def _check_core(model: Any) -> None:
    dtypes = {factor.dtype for factor in model.factors_ if factor is not None}
    _require(dtypes <= {model.core_.dtype}, "its arrays disagree on the dtype")
    scale = max_abs(model.core_) or 1.0
    for axis, values in enumerate(getattr(model, "singular_values_", [])):
        if values is not None:
            norms = np.sqrt(squared_norms(fibres(model.core_ / scale, axis)))
            agrees = np.allclose(values / scale, norms, rtol=0, atol=_VALUES_TOL * norms[0])
            _require(agrees, f"singular_values_[{axis}] disagrees with core_")

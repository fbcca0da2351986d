"""Which attributes a saved model holds, and whether they agree with each other."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np

from .._estimators.hooi import TuckerHOOI
from .._estimators.hosvd import TuckerHOSVD
from .._estimators.incremental import IncrementalTucker
from .._estimators.randomized import RandomizedTuckerHOOI
from .._estimators.tensorsketch import TensorSketchTucker
from .._kernels.backend import peak, precision
from .._kernels.products import fibres, squared_norms
from .._kernels.spectral import is_orthonormal
from .._model.codec import sample_basis

_SHARED = (
    "factors_", "rank_", "mean_", "singular_values_", "compression_ratio_",
    "n_features_in_", "_sample_shape", "_flat_input",
)  # fmt: skip
_BATCH = (*_SHARED, "core_", "reconstruction_error_", "relative_error_")
_ITERATIVE = (*_BATCH, "n_iter_", "error_history_")
_OPTIONAL = ("feature_names_in_", "_sklearn_output_config")

_TYPES: dict[str, type] = {
    **dict.fromkeys(("compression_ratio_", "reconstruction_error_", "relative_error_"), float),
    **dict.fromkeys(("n_features_in_", "n_iter_", "n_samples_seen_"), int),
    **dict.fromkeys(("rank_", "sketch_size_", "_sample_shape"), tuple),
    **dict.fromkeys(("factors_", "singular_values_", "error_history_", "_roots"), list),
    "_flat_input": bool,
    "_sklearn_output_config": dict,
}

Estimator: TypeAlias = (
    TuckerHOSVD | TuckerHOOI | RandomizedTuckerHOOI | TensorSketchTucker | IncrementalTucker
)

REQUIRED: dict[type, tuple[str, ...]] = {
    TuckerHOSVD: _BATCH,
    TuckerHOOI: _ITERATIVE,
    RandomizedTuckerHOOI: (*_ITERATIVE, "sketch_size_"),
    TensorSketchTucker: (*_ITERATIVE, "sketch_size_"),
    IncrementalTucker: (*_SHARED, "n_samples_seen_", "_wide_mean", "_roots"),
}


def fitted_state(estimator: Any) -> dict[str, Any]:
    """Return the attributes to save."""
    names = (*REQUIRED[type(estimator)], *(n for n in _OPTIONAL if hasattr(estimator, n)))
    return {name: getattr(estimator, name) for name in names}


def restore(kind: type, params: dict[str, Any], state: dict[str, Any]) -> Any:
    """Build a fitted estimator, or raise ValueError if the state is inconsistent."""
    odd = (state.keys() ^ set(REQUIRED[kind])) - set(_OPTIONAL)
    _require(not odd, f"attributes {sorted(odd)} are missing or unknown")
    for name, value in state.items():
        _require(isinstance(value, _TYPES.get(name, object)), f"{name} has the wrong type")
    estimator = kind(**params)
    vars(estimator).update(state)
    _check_subspace(estimator)
    if kind is IncrementalTucker:
        _check_summary(estimator)
    else:
        _check_core(estimator)
    compressed = estimator.rank_[0] is not None
    estimator._sample_basis = sample_basis(estimator.core_) if compressed else None
    return estimator


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _check_array(array: Any, shape: tuple[int | None, ...], name: str) -> None:
    """Require a finite float array; `None` in `shape` matches any length."""
    _require(isinstance(array, np.ndarray), f"{name} is not an array")
    _require(array.dtype in (np.float32, np.float64), f"{name} has dtype {array.dtype}")
    agrees = len(shape) == array.ndim and all(
        wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    _require(agrees, f"{name} has shape {array.shape}, but the other arrays need {shape}")
    _require(np.isfinite(array).all(), f"{name} is not finite")


def _check_subspace(model: Any) -> None:
    shape = (None, *model._sample_shape)
    lists = model.factors_, model.singular_values_, model.rank_
    _require(
        {len(each) for each in lists} == {len(shape)}, "its parts disagree on the number of axes"
    )
    _require(
        model.n_features_in_ == math.prod(model._sample_shape),
        "n_features_in_ disagrees with the sample shape",
    )
    for axis, (factor, values, rank) in enumerate(zip(*lists, strict=True)):
        if rank is None:
            _require(factor is None, f"factors_[{axis}] has no rank")
            continue
        _check_array(factor, (shape[axis], rank), f"factors_[{axis}]")
        _check_array(values, (rank,), f"singular_values_[{axis}]")
        slack = rank * math.sqrt(precision(factor).eps)
        _require(is_orthonormal(factor, slack), f"factors_[{axis}] is not orthonormal")
    if hasattr(model, "feature_names_in_"):
        named = model.feature_names_in_.shape == (model.n_features_in_,)
        _require(named, "feature_names_in_ disagrees with n_features_in_")
    if model.mean_ is not None:
        _check_array(model.mean_, shape[1:], "mean_")


def _check_core(model: Any) -> None:
    shape = (None, *model._sample_shape)
    _check_array(
        model.core_, tuple(r or n for r, n in zip(model.rank_, shape, strict=True)), "core_"
    )
    scale = peak(model.core_) or 1.0
    for axis, values in enumerate(model.singular_values_):
        if values is not None:
            _require(
                model.factors_[axis].dtype == model.core_.dtype, "its arrays disagree on the dtype"
            )
            norms = np.sqrt(squared_norms(fibres(model.core_ / scale, axis)))
            agrees = np.allclose(values / scale, norms, rtol=0, atol=1e-2 * norms[0])
            _require(agrees, f"singular_values_[{axis}] disagrees with core_")


def _check_summary(model: Any) -> None:
    _require(model.rank_[0] is None and model.n_samples_seen_ > 0, "its sample axis is invalid")
    for axis, (length, root) in enumerate(
        zip(model._sample_shape, model._roots[1:], strict=True), 1
    ):
        if model.rank_[axis] is not None:
            _check_array(root, (None, length), f"the scatter of axis {axis}")
    if model.mean_ is not None:
        _check_array(model._wide_mean, model._sample_shape, "the running mean")

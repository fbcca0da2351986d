"""Fit float32 data again in float64 if a large offset makes roundoff hide its signal."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._kernels.backend import Array, as_float, concatenate, max_abs, precision
from .._kernels.products import expand, sample_cores, squared_norm
from .._kernels.spectral import triangular_root
from .._warnings import warn
from .fitting import rollback_on_error
from .with_core import TuckerWithCore

_SMALL_VARIATION = 0.01  # Samples that differ by less than this fraction are mostly their mean.

Fit = TypeVar("Fit", bound=Callable[..., Any])


def refitting_in_float64(fit: Fit) -> Fit:
    """Make `fit` repeat in float64 if its model needs that, and round the result to float32."""

    @functools.wraps(fit)
    def checked_fit(model: TuckerWithCore, *args: Any, **kwargs: Any) -> TuckerWithCore:
        with rollback_on_error(model):
            fit(model, *args, **kwargs)
            if not model._needs_float64():
                return model
            if precision(as_float(model.core_, 64)).bits < 64:
                _warn_if_far_from_zero(model)
                return model
            fitted = vars(model).keys() - model.get_params(deep=False)
            rounded = [name for name in fitted if _holds_float32(getattr(model, name))]
            model._fits_in_float64 = True
            fit(model, *args, **kwargs)
            del model._fits_in_float64
            _round(model, rounded)
        return model

    return cast(Fit, checked_fit)


def _warn_if_far_from_zero(model: TuckerWithCore) -> None:
    """Warn where no refit is possible, unless the error is tiny only since the data is exact."""
    cores = sample_cores(model.core_ / max_abs(model.core_), model.factors_[0], slice(None))
    variation = squared_norm(cores - cores[:1])
    if len(cores) > 1 and variation < _SMALL_VARIATION**2 * squared_norm(cores):
        warn(
            "X varies so little about its mean that rounding in float32 is a large part of "
            "the error, and its device offers no float64. Set center=True."
        )


def _holds_float32(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_holds_float32, value))
    return "float32" in str(getattr(value, "dtype", "")) and getattr(value, "ndim", 0) > 0


def _in_float32(value: Any) -> Any:
    if isinstance(value, list):
        value[:] = map(_in_float32, value)  # `fit_transform` holds on to its list.
        return value
    return None if value is None else as_float(value, 32)


def _round(model: TuckerWithCore, names: list[str]) -> None:
    """Round these attributes to float32, and add what that changes to the model's error."""
    core, factors = model.core_, list(model.factors_)
    for name in names:
        setattr(model, name, _in_float32(getattr(model, name)))
    change = _relative_distance((core, factors), (model.core_, model.factors_))
    if model.relative_error_:
        norm = model.reconstruction_error_ / model.relative_error_
        model.relative_error_ = math.hypot(model.relative_error_, change)
        model.reconstruction_error_ = model.relative_error_ * norm
        history = getattr(model, "error_history_", [])
        history[:] = [math.hypot(error, change * norm) for error in history]


def _relative_distance(first: tuple[Array, Any], second: tuple[Array, Any]) -> float:
    """Compare two models in an orthonormal basis of both, without expanding them."""
    left: list[Array] = []
    right: list[Array] = []
    for one, other in zip(first[1], second[1], strict=True):
        root = None if one is None else triangular_root(concatenate([one, as_float(other, 64)], 1))
        left.append(None if root is None else root[:, : one.shape[1]])
        right.append(None if root is None else root[:, one.shape[1] :])
    unit = max_abs(first[0]) or 1.0
    exact, rounded = expand(first[0] / unit, left), expand(as_float(second[0], 64) / unit, right)
    return math.sqrt(squared_norm(exact - rounded) / (squared_norm(exact) or 1.0))

"""Take one sample through a model or a Pipeline and back, for `plot_reconstruction`."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._estimators.pipelines import SplitPipeline, with_samples_first
from .._inputs.containers import as_dense_data
from .._inputs.labels.record import AxisLabels, axis_labels, is_labelled, labels_of
from .._kernels.backend import to_numpy
from .._passes import open_reader

# Steps count as inverted if a sample comes back within this fraction of its range, which the eye
# cannot see, and which allows for steps that compute in float16.
_ROUND_TRIP_ERROR = 0.01


class Rebuilt(NamedTuple):
    """A sample and its reconstruction, of one shape, with the labels of their axes."""

    original: np.ndarray
    rebuilt: np.ndarray
    labels: AxisLabels
    is_in_callers_units: bool


def rebuild_sample(parts: SplitPipeline, X: Any, sample: int) -> Rebuilt:
    """Rebuild a sample, in the units of `X` if the steps before the Tucker step allow."""
    model = parts.tucker
    X = with_samples_first([*parts.before, model], X)
    given = _one_sample(X if parts.before else _in_order_of(model, X), sample)
    # A step may work in place, as a scaler with `copy=False` does.
    passed = parts.to_tucker_input(copy.deepcopy(given) if parts.before else given)
    rebuilt = model.inverse_transform(model.transform(passed))
    shape, labels = model._sample_shape, model._axis_labels()[1:]
    if parts.before:
        own = labels_of(given)
        # If the labels reach the model, it rebuilds samples in the order that `fit` saw.
        is_aligned = own is not None and sorted(own["dims"]) == sorted(
            model._model_labels()["dims"]
        )
        inverted = _in_callers_units(parts, given, passed, rebuilt, is_aligned)
        if inverted is not None:
            original, back = inverted
            # Flat rows are shown in the model's shape, and other samples in their own.
            if original.shape != shape and (original.ndim > 1 or original.size != math.prod(shape)):
                shape, labels = original.shape, [("", None)] * original.ndim
            if own is not None and not is_aligned and original.shape == shape:
                labels = axis_labels(own)[1:]
            return Rebuilt(original.reshape(shape), back.reshape(shape), labels, True)
        passed = _in_order_of(model, passed)
    original, rebuilt = (_as_array(each).reshape(shape) for each in (passed, rebuilt))
    return Rebuilt(original, rebuilt, labels, not parts.before)


def _in_callers_units(
    parts: SplitPipeline, given: Any, passed: Any, rebuilt: Any, is_aligned: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the sample and its reconstruction as they are before all steps, if that can be."""
    model = parts.tucker
    try:
        original = _as_array(model._aligned(given) if is_aligned else given)
        passed = _as_array(_in_order_of(model, passed))[None].copy()
        returned, back = (
            _as_array(parts.from_tucker_input(each, "plot_reconstruction"))
            for each in (passed, copy.deepcopy(rebuilt))
        )
    except (AttributeError, NotImplementedError, TypeError, ValueError):
        return None
    # Having `inverse_transform` is no proof: that of a `FunctionTransformer` may do nothing.
    seen = np.isfinite(original)
    if returned.shape != original.shape or not seen.any():
        return None
    allowed = _ROUND_TRIP_ERROR * (np.ptp(original[seen]) or abs(original[seen]).max() or 1.0)
    return (original, back) if abs(returned - original)[seen].max() <= allowed else None


def _in_order_of(model: Any, X: Any) -> Any:
    return X if hasattr(X, "iloc") else as_dense_data(model._aligned(X))


def _one_sample(X: Any, sample: int) -> Any:
    """Cut out a batch of one sample, in the container that the first step expects."""
    if scipy.sparse.issparse(X) and X.ndim == 2:
        X = X.tocsr()
    elif not (hasattr(X, "iloc") or is_labelled(X) or isinstance(X, (list, tuple))):
        X = as_dense_data(X)
    count = X.shape[0] if hasattr(X, "shape") else len(X)
    if not -count <= sample < count:
        raise IndexError(f"X has {count} samples, so there is no sample {sample}.")
    position = sample % count
    return getattr(X, "iloc", X)[position : position + 1]


def _as_array(batch: Any) -> np.ndarray:
    """Return the only sample of a batch."""
    return to_numpy(open_reader(as_dense_data(batch), allow_missing=True).to_callers_array())[0]

"""Resist outliers: fit, flag the entries that lie too far from the fit, and refit without them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from .._kernels.backend import is_observed, rounding
from .._kernels.products import expand
from .._missing.solver import fit_array
from .._model.decomposition import Decomposition
from .._solvers.pipeline import Settings
from .._solvers.stopping import Stopping
from .._tensors import IncompleteTensor
from .._tensors.ranks import Ranks
from .outliers import observed_median, robust_deviation

_MEDIAN_SAMPLES = 256  # So many samples tell each feature's median well enough.
_LEAST_LEVEL = 10  # The noise counts as at least this many roundings of a typical value.
_LOOSE_TOL = 1e-3  # A fit that only sets the next flags may stop this early.
_MOST_ROUNDS = 15  # Flags that have not settled by then only go back and forth.
# Once no more than this share of the flags change, the last fit sets the rest.
_SETTLED_SHARE = 0.1
_FEW_VARYING = 1 / 12  # If no more than this share of the entries vary, they may be the outliers.


@dataclass(frozen=True)
class RobustFit:
    """A model of the entries that are neither holes nor outliers."""

    model: Decomposition
    is_outlier: np.ndarray
    noise_levels: np.ndarray
    """The standard deviation of each feature's residuals."""
    norm: float
    """Of the entries that the model stands for, less its mean."""
    outlier_fraction: float


def fit_robust(
    X: np.ndarray, ranks: Ranks | float, threshold: float, settings: Settings, center: bool
) -> RobustFit:
    """Fit an array that may hold NaN. An outlier lies `threshold` noise levels from the model."""
    some = np.sort(settings.rng.permutation(len(X))[:_MEDIAN_SAMPLES])
    typical = observed_median(X[some])
    varies = _telling_entries(X[some], typical)
    levels = _noise_levels(X[some] - typical, varies)
    # The residuals of exact data are only what the iteration and rounding leave.
    least = max(
        settings.stopping.error_tol * float(np.median(levels)),
        _LEAST_LEVEL * rounding(X) * float(np.median(abs(typical))),
        float(np.finfo(X.dtype).tiny),
    )
    levels = np.maximum(levels, least)
    # A first fit of all the entries would spend its components on the largest outliers.
    is_outlier = abs(X - typical) > threshold * levels
    is_outlier |= _hot_pixels(typical, threshold, levels) & is_observed(X)

    def fit_and_flag(earlier: RobustFit | None, stopping: Stopping) -> RobustFit:
        inliers = _hiding(X, is_outlier if earlier is None else earlier.is_outlier)
        start = None if earlier is None else earlier.model
        model = fit_array(inliers, ranks, replace(settings, stopping=stopping), center, start)
        centered = X - model.mean if center else X
        residuals = centered - expand(model.core, model.factors)
        levels = np.maximum(_noise_levels(residuals[some], varies), least)
        is_far = abs(residuals) > threshold * levels
        settings.stopping.say(f"{(count := np.count_nonzero(is_far))} entries are outliers")
        error, norm = (_norm(_hiding(each, is_far)) for each in (residuals, centered))
        share = float(count / np.count_nonzero(is_observed(X)))
        return RobustFit(replace(model, error=error), is_far, levels, norm, share)

    loose = Stopping(max(settings.stopping.tol, _LOOSE_TOL), settings.stopping.max_iter)
    found = fit_and_flag(None, loose)
    for _ in range(_MOST_ROUNDS):
        earlier, found = found, fit_and_flag(found, loose)
        changed = np.count_nonzero(found.is_outlier != earlier.is_outlier)
        has_same_ranks = found.model.core.shape == earlier.model.core.shape
        if has_same_ranks and changed <= _SETTLED_SHARE * np.count_nonzero(found.is_outlier):
            break
    return fit_and_flag(found, settings.stopping)


def _telling_entries(samples: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Mark the entries that tell the size of the noise.

    One that only repeats its feature's median, as padding does, tells nothing. But if all do,
    apart from a scattered few, those few are the outliers.
    """
    varies = (samples != typical) & is_observed(samples)
    if varies.mean() > _FEW_VARYING:
        return varies
    are_spikes = IncompleteTensor.of(np.where(varies, np.nan, 0.0)).holes.are_scattered
    return is_observed(samples) if are_spikes else varies


def _norm(array: np.ndarray) -> float:
    """Return the norm of the observed entries, at any scale."""
    observed = IncompleteTensor.of(array)
    return math.sqrt(observed.squared_norm) * observed.scale


def _hiding(X: np.ndarray, is_outlier: np.ndarray) -> np.ndarray:
    inliers = np.where(is_outlier, np.nan, X)
    if not is_observed(inliers).any():
        raise ValueError("Every observed entry of X counts as an outlier. Raise threshold.")
    return inliers


def _noise_levels(residuals: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Return each feature's own noise level, or that of all the entries if it is higher.

    A feature's own level is measured about its own median, so a stuck pixel is not merely noisy.
    """
    overall = robust_deviation(residuals[varies]) if varies.any() else 0.0
    return np.maximum(robust_deviation(residuals - observed_median(residuals)), overall)


def _hot_pixels(typical: np.ndarray, threshold: float, levels: np.ndarray) -> np.ndarray:
    """Mark the features whose median stands out from those of the pixels around them."""
    lengths, reach = typical.shape, 2
    image_axes = [axis for axis in np.argsort(lengths)[-2:] if lengths[axis] > 1]
    if len(image_axes) < 2:
        return np.zeros(lengths, bool)
    window = [2 * reach + 1 if axis in image_axes else 1 for axis in range(len(lengths))]
    deviations = typical - scipy.ndimage.median_filter(typical, window, mode="mirror")
    for axis in image_axes:
        # A whole line that stands out, as a spectral line does, is signal.
        deviations -= np.median(deviations, axis, keepdims=True)
    for axis in image_axes:
        along_line = robust_deviation(np.moveaxis(deviations, axis, 0))
        levels = np.maximum(levels, np.expand_dims(along_line, axis))
    return abs(deviations) > threshold * levels

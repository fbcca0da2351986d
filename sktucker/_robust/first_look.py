"""Statistics of the raw data, before any fit: medians, resolution, and hot pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from .._kernels.backend import is_observed, roundoff
from .._tensors import IncompleteTensor
from .noise import observed_median, robust_std

_MEDIAN_SAMPLES = 256  # This many samples estimate each feature's median well enough.
_FEWEST_DISTINCT = 8  # Among fewer distinct samples, the contaminated ones may be the majority.
_FLOOR_ROUNDOFFS = 10  # The noise level is at least this multiple of a typical value's roundoff.
_FEW_VARYING = 1 / 12  # If at most this fraction of the entries vary, they may be the outliers.
_STEP_ENTRIES = 2**15  # This many entries are enough to detect a quantization step.
_FEWEST_STEPS = 16  # Fewer distinct values may be the levels of a few flat regions.
_WINDOW = 5  # The side of the median filter, which tolerates a few hot pixels in its window.
_STUCK_RATIO = 0.1  # A stuck pixel's spread is less than this fraction of its neighbours'.


@dataclass(frozen=True)
class DataStatistics:
    """Robust statistics of each feature, from a random subset of the samples."""

    rows: np.ndarray
    """The samples from which the noise is estimated."""
    medians: np.ndarray
    """Each feature's median."""
    is_informative: np.ndarray
    """The entries of those samples that carry information on the noise level."""
    noise_floor: float = 0.0

    @staticmethod
    def of(X: np.ndarray, error_tol: float, rng: np.random.Generator) -> DataStatistics:
        """Take the statistics of data that will be fitted to the relative tolerance `error_tol`."""
        rows = np.sort(rng.permutation(len(X))[:_MEDIAN_SAMPLES])
        medians = observed_median(X[rows])
        samples = X[rows := _without_repeats(X, rows)]
        is_informative = _informative_entries(samples, medians)
        spreads = DataStatistics(rows, medians, is_informative).noise_levels(samples - medians)
        # Even noiseless data leaves residuals, from the tolerance, roundoff and quantization.
        least = max(
            error_tol * float(np.median(spreads)),
            _FLOOR_ROUNDOFFS * roundoff(X) * float(np.median(abs(medians))),
            _quantization_step(samples[is_informative], rng)
            / math.sqrt(12),  # The std of quantization error.
            float(np.finfo(X.dtype).tiny),
        )
        return DataStatistics(rows, medians, is_informative, least)

    def overall_level(self, residuals: np.ndarray) -> float:
        """Return the noise level of all entries, from the residuals of `rows`."""
        level = robust_std(residuals[self.is_informative]) if self.is_informative.any() else 0.0
        return max(float(level), self.noise_floor)

    def noise_levels(self, residuals: np.ndarray) -> np.ndarray:
        """Return each feature's own noise level, or the overall one if it is higher.

        A feature's level is measured about its median, so that a constant offset is not noise.
        """
        own = robust_std(residuals - observed_median(residuals))
        return np.maximum(own, self.overall_level(residuals))

    def suspects(self, X: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """Mark the entries that may be outliers, and the features that are surely stuck.

        A suspect lies far from its feature's median, or in a pixel that stands out from its
        neighbours. Such a pixel may be a sharp detail, unless it is constant while they vary.
        """
        deviations = X[self.rows] - self.medians
        levels = self.noise_levels(deviations)
        is_far = abs(X - self.medians) > threshold * levels
        if len(axes := _image_axes(self.medians.shape)) < 2:
            return is_far, np.zeros(self.medians.shape, bool)
        is_hot, spreads = (
            _stands_out(self.medians, axes, threshold, levels),
            robust_std(deviations),
        )
        is_stuck = (
            is_hot & (spreads < _STUCK_RATIO * _median_filtered(spreads, axes))
            if is_hot.any()
            else is_hot
        )
        return is_far | (is_hot & is_observed(X)), is_stuck


def _without_repeats(X: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Count equal samples once, since a model can fit their common noise."""
    distinct = {hash(X[row].tobytes()): row for row in rows}
    return np.sort(list(distinct.values())) if len(distinct) >= _FEWEST_DISTINCT else rows


def _informative_entries(samples: np.ndarray, medians: np.ndarray) -> np.ndarray:
    """Mark the entries that carry information on the noise level.

    Padding carries none, and is recognized as the most common median. But if all entries have that
    value apart from a scattered few, those few are outliers, and every observed entry counts.
    """
    values, counts = np.unique(medians, return_counts=True)
    padding = values[counts.argmax()]
    is_informative = ((samples != padding) | (medians != padding)) & is_observed(samples)
    if is_informative.mean() > _FEW_VARYING:
        return is_informative
    are_spikes = IncompleteTensor.of(np.where(is_informative, np.nan, 0.0)).holes.are_scattered
    return is_observed(samples) if are_spikes else is_informative


def _quantization_step(entries: np.ndarray, rng: np.random.Generator) -> float:
    """Return the quantization step of most of these entries, or 0 if they are not quantized."""
    if len(entries) > _STEP_ENTRIES:
        entries = entries[rng.integers(len(entries), size=_STEP_ENTRIES)]
    values, counts = np.unique(entries, return_counts=True)
    repeated = values[counts > 1]
    if counts[counts > 1].sum() <= counts.sum() / 2:
        return 0.0
    if len(repeated) >= _FEWEST_STEPS:
        return float(np.quantile(np.diff(repeated), 0.25))
    # Zero is a whole number in any unit, so it alone is no evidence of integer data.
    return float(repeated.any() and np.all(repeated == np.round(repeated)))


def _image_axes(lengths: tuple[int, ...]) -> list[int]:
    return [int(axis) for axis in np.argsort(lengths)[-2:] if lengths[axis] > 1]


def _median_filtered(values: np.ndarray, image_axes: list[int]) -> np.ndarray:
    """Return the median of the pixels around each."""
    window = [_WINDOW if axis in image_axes else 1 for axis in range(values.ndim)]
    return scipy.ndimage.median_filter(values, window, mode="mirror")


def _stands_out(
    medians: np.ndarray, image_axes: list[int], threshold: float, levels: np.ndarray
) -> np.ndarray:
    """Mark the features whose median stands out from those of the pixels around them."""
    deviations = medians - _median_filtered(medians, image_axes)
    for axis in image_axes:
        # A whole line that stands out, as a spectral line does, is signal.
        deviations -= np.median(deviations, axis, keepdims=True)
    for axis in image_axes:
        along_line = robust_std(np.moveaxis(deviations, axis, 0))
        levels = np.maximum(levels, np.expand_dims(along_line, axis))
    return abs(deviations) > threshold * levels

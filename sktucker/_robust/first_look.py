"""What the values tell before any model: their medians, their resolution, and hot pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from .._kernels.backend import is_observed, roundoff
from .._tensors import IncompleteTensor
from .noise import observed_median, robust_deviation

_MEDIAN_SAMPLES = 256  # So many samples tell each feature's median well enough.
_FEWEST_DISTINCT = 8  # Among fewer distinct samples, the spoiled ones may be the majority.
_LEAST_LEVEL = 10  # The noise counts as at least this many roundings of a typical value.
_FEW_VARYING = 1 / 12  # If no more than this share of the entries vary, they may be the outliers.
_STEP_ENTRIES = 2**15  # So many entries show on what grid the values lie.
_FEWEST_STEPS = 16  # Fewer distinct values may be the levels of a few flat regions.
_WINDOW = 5  # A pixel is compared with a square of this side, in which a few more may be hot.
_STUCK_SHARE = 0.1  # A stuck pixel varies by less than this share of what its neighbours do.


@dataclass(frozen=True)
class FirstLook:
    """Figures of each feature, from some of the samples."""

    rows: np.ndarray
    """The samples that measure the noise."""
    typical: np.ndarray
    """Each feature's median."""
    is_telling: np.ndarray
    """The entries of those samples that tell the size of the noise."""
    least_level: float = 0.0

    @staticmethod
    def at(X: np.ndarray, error_tol: float, rng: np.random.Generator) -> FirstLook:
        """Look at data whose fit will stop at this relative gain."""
        rows = np.sort(rng.permutation(len(X))[:_MEDIAN_SAMPLES])
        typical = observed_median(X[rows])
        samples = X[rows := _without_repeats(X, rows)]
        is_telling = _telling_entries(samples, typical)
        spreads = FirstLook(rows, typical, is_telling).noise_levels(samples - typical)
        # The residuals of exact data are only what the iteration and rounding leave.
        least = max(
            error_tol * float(np.median(spreads)),
            _LEAST_LEVEL * roundoff(X) * float(np.median(abs(typical))),
            _grid_step(samples[is_telling], rng) / math.sqrt(12),  # Rounding has this deviation.
            float(np.finfo(X.dtype).tiny),
        )
        return FirstLook(rows, typical, is_telling, least)

    def overall_level(self, residuals: np.ndarray) -> float:
        """Return the noise level of all entries, from the residuals of `rows`."""
        level = robust_deviation(residuals[self.is_telling]) if self.is_telling.any() else 0.0
        return max(float(level), self.least_level)

    def noise_levels(self, residuals: np.ndarray) -> np.ndarray:
        """Return each feature's own noise level, or the overall one if it is higher.

        A feature's own level is measured about its own median, so a stuck pixel is not just noisy.
        """
        own = robust_deviation(residuals - observed_median(residuals))
        return np.maximum(own, self.overall_level(residuals))

    def suspects(self, X: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """Mark the entries that may be outliers, and the features that are surely stuck.

        The first lie far from their feature's median, or in a pixel that stands out from those
        around it. Such a pixel may be a sharp detail, unless it stays still while they vary.
        """
        deviations = X[self.rows] - self.typical
        levels = self.noise_levels(deviations)
        is_far = abs(X - self.typical) > threshold * levels
        if len(axes := _image_axes(self.typical.shape)) < 2:
            return is_far, np.zeros(self.typical.shape, bool)
        is_hot, spreads = (
            _stands_out(self.typical, axes, threshold, levels),
            robust_deviation(deviations),
        )
        is_stuck = (
            is_hot & (spreads < _STUCK_SHARE * _around(spreads, axes)) if is_hot.any() else is_hot
        )
        return is_far | (is_hot & is_observed(X)), is_stuck


def _without_repeats(X: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Count equal samples once, since a model can fit their common noise."""
    distinct = {hash(X[row].tobytes()): row for row in rows}
    return np.sort(list(distinct.values())) if len(distinct) >= _FEWEST_DISTINCT else rows


def _telling_entries(samples: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Mark the entries that tell the size of the noise.

    Padding tells nothing: it repeats the commonest median. But if all entries do, apart from a
    scattered few, those few are the outliers.
    """
    values, counts = np.unique(typical, return_counts=True)
    padding = values[counts.argmax()]
    is_telling = ((samples != padding) | (typical != padding)) & is_observed(samples)
    if is_telling.mean() > _FEW_VARYING:
        return is_telling
    are_spikes = IncompleteTensor.of(np.where(is_telling, np.nan, 0.0)).holes.are_scattered
    return is_observed(samples) if are_spikes else is_telling


def _grid_step(entries: np.ndarray, rng: np.random.Generator) -> float:
    """Return the step to which most of these entries were rounded, or 0 if they were not."""
    if len(entries) > _STEP_ENTRIES:
        entries = entries[rng.integers(len(entries), size=_STEP_ENTRIES)]
    values, counts = np.unique(entries, return_counts=True)
    repeated = values[counts > 1]
    if counts[counts > 1].sum() <= counts.sum() / 2:
        return 0.0
    if len(repeated) >= _FEWEST_STEPS:
        return float(np.quantile(np.diff(repeated), 0.25))
    # Zero is a whole number in any unit, so alone it tells nothing.
    return float(repeated.any() and np.all(repeated == np.round(repeated)))


def _image_axes(lengths: tuple[int, ...]) -> list[int]:
    return [int(axis) for axis in np.argsort(lengths)[-2:] if lengths[axis] > 1]


def _around(values: np.ndarray, image_axes: list[int]) -> np.ndarray:
    """Return the median of the pixels around each."""
    window = [_WINDOW if axis in image_axes else 1 for axis in range(values.ndim)]
    return scipy.ndimage.median_filter(values, window, mode="mirror")


def _stands_out(
    typical: np.ndarray, image_axes: list[int], threshold: float, levels: np.ndarray
) -> np.ndarray:
    """Mark the features whose median stands out from those of the pixels around them."""
    deviations = typical - _around(typical, image_axes)
    for axis in image_axes:
        # A whole line that stands out, as a spectral line does, is signal.
        deviations -= np.median(deviations, axis, keepdims=True)
    for axis in image_axes:
        along_line = robust_deviation(np.moveaxis(deviations, axis, 0))
        levels = np.maximum(levels, np.expand_dims(along_line, axis))
    return abs(deviations) > threshold * levels

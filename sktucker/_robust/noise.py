"""Robust estimates of the noise, and the loss by which all robust fits are compared.

The loss is a truncated quadratic: an entry costs its squared residual in noise levels (standard
deviations), but at most `threshold` squared. Entries that reach the cap are flagged as outliers.
"""

from __future__ import annotations

import statistics
from dataclasses import dataclass

import numpy as np

from .._kernels.backend import is_observed, zero_missing
from .._kernels.products import flatten_samples, squared_norms

# Half of all normal values lie within this many standard deviations of their mean.
_NORMAL_MAD = statistics.NormalDist().inv_cdf(0.75)
_LARGE_AMPLITUDE = 1.5  # A sample with this many times the median norm may have more noise too.
_NOTABLE_FRACTION = 0.1  # A slice is underdetermined by outliers only if they exceed this fraction.
_NEARLY_ALL = 0.8  # Even in a wholly corrupt slice, some entries lie near the model by chance.
CLIP_RATIO = 0.7  # Each step multiplies the clipping bound on the residuals by this.


def observed_median(values: np.ndarray) -> np.ndarray:
    """Return the medians along the first axis, without NaN, and 0 where there is nothing else.

    Sorting puts NaN last, and is many times faster than `numpy.nanmedian`.
    """
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, 0, -1)))
    counts = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, -1) for at in ((counts - 1) // 2, counts // 2))
    return zero_missing(low / 2 + high / 2)[..., 0]


def robust_std(residuals: np.ndarray) -> np.ndarray:
    """Estimate standard deviations along the first axis, from the median absolute residual."""
    return observed_median(abs(residuals)) / _NORMAL_MAD


def per_sample(values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Shape one value for each sample so that it broadcasts against them."""
    return values.reshape(-1, *[1] * (samples.ndim - 1))


def sample_norms(rows: np.ndarray) -> np.ndarray:
    """Return the norm of each sample, without overflow or underflow."""
    rows = flatten_samples(rows)
    peaks = np.maximum(abs(rows).max(1), np.finfo(rows.dtype).tiny)
    return np.sqrt(squared_norms(rows / peaks[:, None])) * peaks


def relative_amplitudes(sizes: np.ndarray, median_norm: float) -> np.ndarray:
    """Return each sample's norm over the median norm, or 1 if it is not clearly larger."""
    with np.errstate(over="ignore"):
        ratios = sizes / median_norm if median_norm else np.ones(len(sizes))
    return np.where(ratios > _LARGE_AMPLITUDE, ratios, 1.0)


@dataclass(frozen=True)
class Noise:
    """How far clean entries lie from a model."""

    levels: np.ndarray
    """The standard deviation of each feature's residuals."""
    threshold: float

    def distances(
        self, residuals: np.ndarray, amplitudes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals' sizes in noise levels, and each sample's multiple of the levels.

        A sample's multiple is at most its relative amplitude in the model. So noise may grow with
        the signal, while a sample that is only large noise consists of outliers.
        """
        with np.errstate(over="ignore"):
            distances = abs(residuals) / self.levels
        multiples, rows = np.ones(len(residuals)), np.flatnonzero(amplitudes > 1)
        if len(rows):
            own = robust_std(flatten_samples(distances[rows]).T)
            multiples[rows] = np.clip(own, 1, np.minimum(amplitudes[rows], np.finfo(own.dtype).max))
            distances[rows] /= per_sample(multiples[rows], distances)
        return distances, multiples

    def is_outlier(self, residuals: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Mark the entries that lie over `threshold` noise levels from the model."""
        return self.distances(residuals, amplitudes)[0] > self.threshold

    def stands_out(self, residuals: np.ndarray) -> np.ndarray:
        """Mark the outliers that are also far beyond the other residuals of their own sample."""
        own = per_sample(robust_std(flatten_samples(residuals).T), residuals)
        return abs(residuals) / self.threshold > np.maximum(self.levels, own)

    def losses(self, residuals: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return each sample's loss. A raised noise level adds its log-likelihood term."""
        distances, multiples = self.distances(residuals, amplitudes)
        n_observed = np.count_nonzero(flatten_samples(distances == distances), axis=1)
        capped = zero_missing(np.minimum(distances, self.threshold, out=distances))
        return squared_norms(capped) + 2 * n_observed * np.log(multiples)


def underdetermined(X: np.ndarray, is_outlier: np.ndarray, axis: int, needed: int) -> np.ndarray:
    """Mark the slices that outliers leave with fewer than the `needed` nonzero entries."""
    others = tuple(other for other in range(X.ndim) if other != axis)
    n_outliers = is_outlier.sum(others)
    is_underdetermined = n_outliers > _NOTABLE_FRACTION * X.size / X.shape[axis]
    if is_underdetermined.any():
        n_left = ((abs(X) > 0) & ~is_outlier).sum(others)
        is_underdetermined &= n_left < np.minimum(needed, n_outliers)
    return is_underdetermined


def undescribed(X: np.ndarray, is_outlier: np.ndarray, axis: int, needed: int) -> np.ndarray:
    """Mark the slices that are underdetermined, or that consist almost wholly of outliers."""
    others = tuple(other for other in range(X.ndim) if other != axis)
    is_overrun = is_outlier.sum(others) > _NEARLY_ALL * is_observed(X).sum(others)
    return is_overrun | underdetermined(X, is_outlier, axis, needed)

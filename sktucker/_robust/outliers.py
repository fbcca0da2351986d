"""Tell outliers from noise, and find the coordinates of samples that hold some."""

from __future__ import annotations

import statistics
from dataclasses import dataclass, field

import numpy as np

from .._kernels.backend import Array, like, like_each, to_numpy, zero_missing
from .._kernels.products import flatten_samples, squared_norms
from .._model.subspace import Subspace

_MOST_ROUNDS = 15  # A sample's flags that have not settled by then only go back and forth.

# Half of all normal values lie within this many standard deviations of their mean.
_MEDIAN_DEVIATION = statistics.NormalDist().inv_cdf(0.75)


def observed_median(values: np.ndarray) -> np.ndarray:
    """Return the medians along the first axis, without NaN, and 0 where there is nothing else.

    Sorting puts NaN last, and is many times faster than `numpy.nanmedian`.
    """
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, 0, -1)))
    counts = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, -1) for at in ((counts - 1) // 2, counts // 2))
    return zero_missing(low / 2 + high / 2)[..., 0]


def robust_deviation(residuals: np.ndarray) -> np.ndarray:
    """Estimate standard deviations along the first axis, from the median size of the residuals."""
    return observed_median(abs(residuals)) / _MEDIAN_DEVIATION


@dataclass(frozen=True)
class RobustSubspace(Subspace):
    """Fits each sample to the entries that are neither holes nor outliers."""

    threshold: float = field(kw_only=True)
    noise_levels: np.ndarray = field(kw_only=True)
    """The standard deviation of each feature's residuals, in the units of the samples."""

    def encode(self, samples: Array) -> Array:
        """Fit, hide the entries that lie too far from the fit, and repeat until those are the same.

        Large outliers first spoil the fit everywhere. So an entry must also stand out from the
        residuals of its own sample, which fall as the outliers go.
        """
        values = to_numpy(samples).astype(np.float64)
        basis, *factors = like_each([self.basis, *self.factors], values)
        plain = Subspace(factors, self.core_shape, basis, True, self.prior)
        codes, hidden = plain.encode(values), np.zeros(values.shape, bool)
        rows = np.arange(len(values))
        for _ in range(_MOST_ROUNDS):
            residuals = abs(values[rows] - plain.decode(codes[rows]))
            own = robust_deviation(flatten_samples(residuals).T)
            levels = np.maximum(self.noise_levels, own.reshape(-1, *[1] * len(self.core_shape)))
            is_outlier = residuals > self.threshold * levels
            has_changed = flatten_samples(is_outlier != hidden[rows]).any(1)
            hidden[rows], rows = is_outlier, rows[has_changed]
            if not len(rows):
                break
            codes[rows] = plain.encode(np.where(hidden[rows], np.nan, values[rows]))
        return like(codes, samples)

    def squared_residuals(self, samples: Array) -> Array:
        """Count the outliers too, so that a spoiled sample scores low."""
        return squared_norms(zero_missing(samples - self.decode(self.encode(samples))))

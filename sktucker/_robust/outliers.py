"""Find the coordinates of samples that hold outliers, by the loss of `noise.py`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._kernels.backend import Array, cast_each_like, cast_like, to_float64, to_numpy, zero_missing
from .._kernels.products import Factors, flatten_samples, squared_norms, without
from .._model.decomposition import model_shape
from .._model.prior import Prior
from .._model.subspace import Subspace, sample_basis
from .._warnings import warn
from .noise import (
    CLIP_RATIO,
    Noise,
    emptied,
    loudness,
    per_sample,
    robust_deviation,
    sample_sizes,
    undescribed,
)

_MOST_ROUNDS = 15  # A sample's flags that have not settled by then only go back and forth.
_MOST_CLIPS = 60  # The bound has then fallen from any residual that is left to rounding.
_USUAL_SAMPLES = 1024  # So many training samples tell the median of each coordinate.
DOUBTFUL_SHARE = 0.1  # With more outliers than this, a sample is tried from a second start.


def training_codes(
    core: Array, factors: Factors, basis: Array | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the coordinates that a model gives its training samples, and their basis if any.

    A fitted estimator passes the basis that it keeps.
    """
    rows = flatten_samples(to_float64(core))
    if factors[0] is None:
        return rows.copy(), None
    basis = sample_basis(core) if basis is None else basis
    return to_float64(factors[0]) @ (rows @ to_float64(basis)), basis


def usual_sample(codes: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the median of each coordinate, and the median norm."""
    some = codes[:: math.ceil(len(codes) / _USUAL_SAMPLES)]
    return np.median(some, 0), float(np.median(sample_sizes(some)))


@dataclass(frozen=True)
class RobustSubspace(Subspace):
    """Fits each sample to the entries that are neither holes nor outliers."""

    noise: Noise = field(kw_only=True)
    usual_codes: np.ndarray = field(kw_only=True)
    """The coordinates of a typical training sample."""
    usual_size: float = field(kw_only=True)
    """The median norm of the training samples' coordinates."""

    @staticmethod
    def of(core: np.ndarray, factors: Factors, noise: Noise) -> tuple[RobustSubspace, np.ndarray]:
        """Return the subspace of a model in NumPy, and its training samples' coordinates."""
        codes, basis = training_codes(core, factors)
        usual, size = usual_sample(codes)
        error = float(np.median(noise.levels)) * math.sqrt(math.prod(model_shape(core, factors)))
        prior = Prior.of_core(core, factors, error, 0.0)
        plain = Subspace(without(factors, 0), core.shape[1:], basis, prior=prior)
        return RobustSubspace(**vars(plain), noise=noise, usual_codes=usual, usual_size=size), codes

    def encode(self, samples: Array) -> Array:
        codes, hidden = self.solve(values := to_numpy(samples))
        if undescribed(values, hidden, 0, self.width).any():
            warn(
                "Some samples are nearly all outliers, so the model does not describe them. "
                "outlier_mask shows which. If they are sound, fit on samples like them."
            )
        return cast_like(codes, samples)

    def solve(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return coordinates and outliers, from least squares or else from a typical sample.

        Large patches mislead the first start, and a sample of a rare kind misleads the second.
        """
        values = samples.astype(np.float64)
        codes, hidden = self._plain.encode(values), np.zeros(values.shape, bool)
        # Where least squares leaves no entry far off, there is nothing to resist.
        is_far = abs(values - self._plain.decode(codes)) / self.noise.threshold > self.noise.levels
        if len(rows := np.flatnonzero(flatten_samples(is_far).any(1))):
            codes[rows], hidden[rows] = self._descend(values[rows], codes[rows])
        n_hidden, n_observed = (flatten_samples(each).sum(1) for each in (hidden, values == values))
        if len(rows := np.flatnonzero(n_hidden > DOUBTFUL_SHARE * n_observed)):
            values = values[rows]
            other = self._descend(values, np.tile(self.usual_codes, (len(rows), 1)))[0]
            codes[rows] = best = self.better_of(values, codes[rows], other)
            residuals = values - self._plain.decode(best)
            hidden[rows] = self._is_outlier(residuals, best)
        return codes, hidden

    def better_of(self, samples: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return for each sample the second coordinates if they gain over one outlier's loss."""
        gains = self._losses(samples, first) - self._losses(samples, second)
        is_better = gains > self.noise.threshold**2
        return np.where(is_better[:, None], second, first)

    def squared_residuals(self, samples: Array) -> Array:
        """Count the outliers too, so that a spoiled sample scores low."""
        return squared_norms(zero_missing(samples - self.decode(self.encode(samples))))

    @functools.cached_property
    def _plain(self) -> Subspace:
        basis, *factors = cast_each_like([self.basis, *self.factors], self.usual_codes)
        return Subspace(factors, self.core_shape, basis, True, self.prior)

    def _loudness(self, codes: np.ndarray) -> np.ndarray:
        return loudness(sample_sizes(codes), self.usual_size)

    def _is_outlier(self, residuals: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return self.noise.is_outlier(residuals, self._loudness(codes))

    def _losses(self, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return self.noise.losses(values - self._plain.decode(codes), self._loudness(codes))

    def _descend(self, values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates that these lead to, and the entries that they leave out."""
        hidden = np.zeros(values.shape, bool)
        # Large outliers first spoil the fit everywhere, so they must stand out in their own sample.
        rows = np.arange(len(values))
        self._settle(
            values, rows, codes, hidden, lambda residuals, _: self.noise.stands_out(residuals)
        )
        rows = self._clip(values, codes)
        hidden[rows] = True  # No flags led to these coordinates, so they must be solved again.
        self._settle(values, rows, codes, hidden, self._is_outlier)
        return codes, hidden

    def _settle(
        self,
        values: np.ndarray,
        rows: np.ndarray,
        codes: np.ndarray,
        hidden: np.ndarray,
        flag: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        """Hide the outliers of some rows and fit the rest, in place, until those stay the same."""
        for _ in range(_MOST_ROUNDS if len(rows) else 0):
            residuals = values[rows] - self._plain.decode(codes[rows])
            is_outlier = flag(residuals, codes[rows])
            has_changed = flatten_samples(is_outlier != hidden[rows]).any(1)
            # With nothing left to fit, a sample is better off where it is than at zero.
            has_changed &= ~emptied(values[rows], is_outlier, 0, self.width)
            hidden[rows], rows = is_outlier, rows[has_changed]
            if not len(rows):
                break
            codes[rows] = self._plain.encode(np.where(hidden[rows], np.nan, values[rows]))

    def _clip(self, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Move the rows that are still far off by residuals under a falling bound; list them."""
        plain, levels = self._plain, self.noise.levels
        with np.errstate(over="ignore"):
            own = robust_deviation(flatten_samples((values - plain.decode(codes)) / levels).T)
        bounds = np.where(own > 1 / CLIP_RATIO, self.noise.threshold * own, 0)
        moved = rows = np.flatnonzero(bounds > 1)
        for _ in range(_MOST_CLIPS if len(rows) else 0):
            bounds *= CLIP_RATIO
            if not len(rows := rows[bounds[rows] > 1]):
                break
            reach = per_sample(bounds[rows], values) * levels
            residuals = zero_missing(values[rows] - plain.decode(codes[rows]))
            codes[rows] += plain.overlaps(np.clip(residuals, -reach, reach))
        return moved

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
    per_sample,
    relative_amplitudes,
    robust_std,
    sample_norms,
    underdetermined,
    undescribed,
)

_MOST_ROUNDS = 15  # Flags that have not converged by then are cycling.
_MOST_CLIPS = 60  # By then the clipping bound has fallen by a factor of over 1e9.
_MEDIAN_SAMPLES = 1024  # This many training samples estimate the median of each coordinate.
HEAVY_CONTAMINATION = 0.1  # A larger fraction of outliers calls for a second initial guess.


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


def median_sample(codes: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the median of each coordinate, and the median norm."""
    some = codes[:: math.ceil(len(codes) / _MEDIAN_SAMPLES)]
    return np.median(some, 0), float(np.median(sample_norms(some)))


@dataclass(frozen=True)
class RobustSubspace(Subspace):
    """Fits each sample to the entries that are neither holes nor outliers."""

    noise: Noise = field(kw_only=True)
    median_codes: np.ndarray = field(kw_only=True)
    """The coordinates of a typical training sample."""
    median_norm: float = field(kw_only=True)
    """The median norm of the training samples' coordinates."""

    @staticmethod
    def of(core: np.ndarray, factors: Factors, noise: Noise) -> tuple[RobustSubspace, np.ndarray]:
        """Return the subspace of a model in NumPy, and its training samples' coordinates."""
        codes, basis = training_codes(core, factors)
        median, size = median_sample(codes)
        error = float(np.median(noise.levels)) * math.sqrt(math.prod(model_shape(core, factors)))
        prior = Prior.of_core(core, factors, error, 0.0)
        plain = Subspace(without(factors, 0), core.shape[1:], basis, prior=prior)
        return RobustSubspace(
            **vars(plain), noise=noise, median_codes=median, median_norm=size
        ), codes

    def encode(self, samples: Array) -> Array:
        codes, hidden = self.solve(values := to_numpy(samples))
        if undescribed(values, hidden, 0, self.width).any():
            warn(
                "Some samples are nearly all outliers, so the model does not describe them. "
                "outlier_mask shows which. If they are sound, fit on samples like them."
            )
        return cast_like(codes, samples)

    def solve(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return coordinates and outliers, from the better of up to two initial guesses.

        The first is least squares, which large patches of outliers mislead. The second is the
        median training sample, which is a poor guess for a sample of a rare kind.
        """
        values = samples.astype(np.float64)
        codes, hidden = self._plain.encode(values), np.zeros(values.shape, bool)
        # Least squares is final for samples with no residual beyond the threshold.
        is_far = abs(values - self._plain.decode(codes)) / self.noise.threshold > self.noise.levels
        if len(rows := np.flatnonzero(flatten_samples(is_far).any(1))):
            codes[rows], hidden[rows] = self._descend(values[rows], codes[rows])
        n_hidden, n_observed = (flatten_samples(each).sum(1) for each in (hidden, values == values))
        if len(rows := np.flatnonzero(n_hidden > HEAVY_CONTAMINATION * n_observed)):
            values = values[rows]
            other = self._descend(values, np.tile(self.median_codes, (len(rows), 1)))[0]
            codes[rows] = best = self.better_of(values, codes[rows], other)
            residuals = values - self._plain.decode(best)
            hidden[rows] = self._is_outlier(residuals, best)
        return codes, hidden

    def better_of(self, samples: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For each sample, take `second` only if it saves more than the loss of one outlier."""
        decreases = self._losses(samples, first) - self._losses(samples, second)
        is_better = decreases > self.noise.threshold**2
        return np.where(is_better[:, None], second, first)

    def squared_residuals(self, samples: Array) -> Array:
        """Count the outliers too, so that a contaminated sample scores low."""
        return squared_norms(zero_missing(samples - self.decode(self.encode(samples))))

    @functools.cached_property
    def _plain(self) -> Subspace:
        basis, *factors = cast_each_like([self.basis, *self.factors], self.median_codes)
        return Subspace(factors, self.core_shape, basis, True, self.prior)

    def _amplitudes(self, codes: np.ndarray) -> np.ndarray:
        return relative_amplitudes(sample_norms(codes), self.median_norm)

    def _is_outlier(self, residuals: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return self.noise.is_outlier(residuals, self._amplitudes(codes))

    def _losses(self, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return self.noise.losses(values - self._plain.decode(codes), self._amplitudes(codes))

    def _descend(self, values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Descend from `codes` to a local optimum; return its coordinates and its outliers."""
        hidden = np.zeros(values.shape, bool)
        # Large outliers inflate all residuals at first, so begin with each sample's own scale.
        rows = np.arange(len(values))
        self._iterate_flags(
            values, rows, codes, hidden, lambda residuals, _: self.noise.stands_out(residuals)
        )
        rows = self._clip(values, codes)
        hidden[rows] = True  # Force a new solve: clipping has made these rows' flags stale.
        self._iterate_flags(values, rows, codes, hidden, self._is_outlier)
        return codes, hidden

    def _iterate_flags(
        self,
        values: np.ndarray,
        rows: np.ndarray,
        codes: np.ndarray,
        hidden: np.ndarray,
        flag: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        """Flag outliers and refit without them, in place, until the flags stay the same."""
        for _ in range(_MOST_ROUNDS if len(rows) else 0):
            residuals = values[rows] - self._plain.decode(codes[rows])
            is_outlier = flag(residuals, codes[rows])
            has_changed = flatten_samples(is_outlier != hidden[rows]).any(1)
            # A sample with too few entries left keeps its coordinates, which beat zeros.
            has_changed &= ~underdetermined(values[rows], is_outlier, 0, self.width)
            hidden[rows], rows = is_outlier, rows[has_changed]
            if not len(rows):
                break
            codes[rows] = self._plain.encode(np.where(hidden[rows], np.nan, values[rows]))

    def _clip(self, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Update badly fitted rows by residuals clipped at a shrinking bound; return those rows."""
        plain, levels = self._plain, self.noise.levels
        with np.errstate(over="ignore"):
            own = robust_std(flatten_samples((values - plain.decode(codes)) / levels).T)
        bounds = np.where(own > 1 / CLIP_RATIO, self.noise.threshold * own, 0)
        moved = rows = np.flatnonzero(bounds > 1)
        for _ in range(_MOST_CLIPS if len(rows) else 0):
            bounds *= CLIP_RATIO
            if not len(rows := rows[bounds[rows] > 1]):
                break
            limits = per_sample(bounds[rows], values) * levels
            residuals = zero_missing(values[rows] - plain.decode(codes[rows]))
            codes[rows] += plain.overlaps(np.clip(residuals, -limits, limits))
        return moved

"""The prior distribution of a sample's coordinates, as in probabilistic PCA."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import (
    Array,
    as_float,
    backend_of,
    cast_each_like,
    cast_like,
    max_abs,
    roundoff,
    to_scalars,
)
from .._kernels.products import Factors, expand, flatten_samples, project, squared_norm, unfold
from .._kernels.spectral import gram_spectrum

# The least variance, as a fraction of the noise variance, so that every ridge is finite.
_LEAST_SIGNAL = 1e-6
# Correcting for the degrees of freedom may raise the noise variance by at most this factor.
_MOST_INFLATION = 10
_PRIOR_SAMPLES = 4096  # This many samples estimate the covariance of the coordinates well enough.
# The correlations of more coordinates would cost too much to find and to use.
_MOST_CORRELATED = 256


@dataclass(frozen=True)
class Prior:
    """Independent coordinates along `directions`, seen through independent noise."""

    ridges: np.ndarray
    """The variance of the noise over that of each coordinate."""
    directions: Array | None = None
    rotations: Factors | None = None
    """Principal directions of the feature axes left alone. A core is projected on these first."""

    def to_independent(self, codes: Array, core_shape: tuple[int, ...]) -> Array:
        """Turn rows of coordinates into those that `ridges` refers to."""
        if self.rotations is not None:
            codes = flatten_samples(project(codes.reshape((-1, *core_shape)), self.rotations))
        return codes if self.directions is None else codes @ self.directions

    def from_independent(self, codes: Array, core_shape: tuple[int, ...]) -> Array:
        """Undo `to_independent`."""
        codes = codes if self.directions is None else codes @ self.directions.T
        if self.rotations is None:
            return codes
        return flatten_samples(expand(codes.reshape((-1, *core_shape)), self.rotations))

    def cast_like(self, template: Array) -> Prior:
        """Move the directions to the type, dtype and device of `template`."""
        directions, *rotations = cast_each_like(
            [self.directions, *(self.rotations or [])], template
        )
        return replace(self, directions=directions, rotations=rotations or None)

    @staticmethod
    def of_variances(variances: np.ndarray, noise: float, directions: Array | None = None) -> Prior:
        """Build a prior from variances, with a floor that keeps every ridge finite."""
        least_signal = _LEAST_SIGNAL * noise
        floor = max(roundoff(variances) ** 2 * variances.max(), least_signal, np.finfo(float).tiny)
        return Prior(noise / np.maximum(variances, floor), directions)

    @staticmethod
    def of_core(core: Array, factors: Factors, error: float, relative_error: float) -> Prior:
        """Estimate the variances from the training core, and the noise from the training error."""
        shape = [n if f is None else f.shape[0] for n, f in zip(core.shape, factors, strict=True)]
        unit = max_abs(core) or 1.0
        rows, error = flatten_samples(as_float(core, 64)) / unit, error / unit
        # The error covers only the observed entries. Infer their fraction from the norms.
        fraction = 1.0
        if 0 < relative_error < 1:
            fraction = min(error**2 * (relative_error**-2 - 1) / (squared_norm(rows) or 1.0), 1.0)
        n_entries, width = (
            fraction * math.prod(shape),
            rows.shape[0 if factors[0] is not None else 1],
        )
        noise = error**2 / max(n_entries - shape[0] * width, n_entries / _MOST_INFLATION)
        if factors[0] is not None:
            return Prior.of_variances(to_scalars((rows**2).sum(1)) / shape[0], noise)
        cores = rows[:: math.ceil(shape[0] / _PRIOR_SAMPLES)].reshape((-1, *core.shape[1:]))
        # Along an axis left alone, a common baseline would dominate the variance of every
        # coordinate. Rotating to the principal directions separates it.
        rotations = [
            None,
            *(
                _principal_directions(cores, a) if f is None else None
                for a, f in enumerate(factors[1:], 1)
            ),
        ]
        if all(rotation is None for rotation in rotations):
            return Prior._of_rows(flatten_samples(cores), noise)
        return replace(
            Prior._of_rows(flatten_samples(project(cores, rotations)), noise), rotations=rotations
        )

    @staticmethod
    def _of_rows(rows: Array, noise: float) -> Prior:
        """Estimate the covariance from the coordinates of some training samples."""
        width = rows.shape[1]
        variances = to_scalars((rows**2).sum(0)) / len(rows)
        if width > _MOST_CORRELATED:
            return Prior.of_variances(variances, noise)
        # Few samples underestimate most eigenvalues, so shrink the covariance towards its diagonal.
        weight = width / (width + len(rows))
        diagonal = backend_of(rows).diag(cast_like(weight * variances, rows))
        spectrum = gram_spectrum(rows.T @ rows * ((1 - weight) / len(rows)) + diagonal)
        return Prior.of_variances(spectrum.energies, noise, spectrum.vectors)


def _principal_directions(cores: Array, axis: int) -> Array | None:
    """Return the principal directions of an axis, if it is short and has enough fibres."""
    length = cores.shape[axis]
    if length > min(_MOST_CORRELATED, math.prod(cores.shape) / length):
        return None
    rows = unfold(cores, axis)
    return gram_spectrum(rows @ rows.T).vectors

"""What a fit knows of coordinates before it sees a sample, as in probabilistic PCA."""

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

# No variance counts as under this share of the noise's, so every ridge is finite.
_LEAST_SIGNAL = 1e-6
# The fitted parameters may raise the estimate of the noise only this many times.
_MOST_INFLATION = 10
_PRIOR_SAMPLES = 4096  # So many samples tell the spread of the coordinates well enough.
# The correlations of more coordinates would cost too much to find and to use.
_MOST_CORRELATED = 256


@dataclass(frozen=True)
class Prior:
    """Independent coordinates along `directions`, seen through independent noise."""

    ridges: np.ndarray
    """The variance of the noise over that of each coordinate."""
    directions: Array | None = None
    turns: Factors | None = None
    """Principal directions of the feature axes left alone. A core is projected on these first."""

    def to_independent(self, codes: Array, core_shape: tuple[int, ...]) -> Array:
        """Turn rows of coordinates into those that `ridges` refers to."""
        if self.turns is not None:
            codes = flatten_samples(project(codes.reshape((-1, *core_shape)), self.turns))
        return codes if self.directions is None else codes @ self.directions

    def from_independent(self, codes: Array, core_shape: tuple[int, ...]) -> Array:
        """Undo `to_independent`."""
        codes = codes if self.directions is None else codes @ self.directions.T
        if self.turns is None:
            return codes
        return flatten_samples(expand(codes.reshape((-1, *core_shape)), self.turns))

    def cast_like(self, template: Array) -> Prior:
        """Move the directions to the type, dtype and device of `template`."""
        directions, *turns = cast_each_like([self.directions, *(self.turns or [])], template)
        return replace(self, directions=directions, turns=turns or None)

    @staticmethod
    def of_variances(variances: np.ndarray, noise: float, directions: Array | None = None) -> Prior:
        """Keep the ridge finite where the training data has no spread at all."""
        least_signal = _LEAST_SIGNAL * noise
        floor = max(roundoff(variances) ** 2 * variances.max(), least_signal, np.finfo(float).tiny)
        return Prior(noise / np.maximum(variances, floor), directions)

    @staticmethod
    def of_core(core: Array, factors: Factors, error: float, relative_error: float) -> Prior:
        """Read the spread from the training core, and the noise from the training error."""
        shape = [n if f is None else f.shape[0] for n, f in zip(core.shape, factors, strict=True)]
        unit = max_abs(core) or 1.0
        rows, error = flatten_samples(as_float(core, 64)) / unit, error / unit
        # The error is of the observed entries alone, and the norms tell their share.
        share = 1.0
        if 0 < relative_error < 1:
            share = min(error**2 * (relative_error**-2 - 1) / (squared_norm(rows) or 1.0), 1.0)
        n_entries, width = share * math.prod(shape), rows.shape[0 if factors[0] is not None else 1]
        noise = error**2 / max(n_entries - shape[0] * width, n_entries / _MOST_INFLATION)
        if factors[0] is not None:
            return Prior.of_variances(to_scalars((rows**2).sum(1)) / shape[0], noise)
        cores = rows[:: math.ceil(shape[0] / _PRIOR_SAMPLES)].reshape((-1, *core.shape[1:]))
        # Along an axis left alone, a baseline is in every coordinate and hides their own spread.
        turns = [
            None,
            *(_turn(cores, a) if f is None else None for a, f in enumerate(factors[1:], 1)),
        ]
        if all(turn is None for turn in turns):
            return Prior._of_rows(flatten_samples(cores), noise)
        return replace(Prior._of_rows(flatten_samples(project(cores, turns)), noise), turns=turns)

    @staticmethod
    def _of_rows(rows: Array, noise: float) -> Prior:
        """Read the spread from the coordinates of some training samples."""
        width = rows.shape[1]
        variances = to_scalars((rows**2).sum(0)) / len(rows)
        if width > _MOST_CORRELATED:
            return Prior.of_variances(variances, noise)
        # Few samples understate most directions, so lean on the variances alone then.
        weight = width / (width + len(rows))
        diagonal = backend_of(rows).diag(cast_like(weight * variances, rows))
        spectrum = gram_spectrum(rows.T @ rows * ((1 - weight) / len(rows)) + diagonal)
        return Prior.of_variances(spectrum.energies, noise, spectrum.vectors)


def _turn(cores: Array, axis: int) -> Array | None:
    """Return the principal directions of an axis, if it is short and has enough fibres."""
    length = cores.shape[axis]
    if length > min(_MOST_CORRELATED, math.prod(cores.shape) / length):
        return None
    rows = unfold(cores, axis)
    return gram_spectrum(rows @ rows.T).vectors

"""Map samples to their coordinates in a fitted subspace, and back."""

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
    is_observed,
    max_abs,
    precision,
    where,
    zero_missing,
)
from .._kernels.least_squares import conjugate_gradients
from .._kernels.products import Factors, cancels, expand, flatten_samples, project, squared_norms
from .._kernels.spectral import orthonormalize
from .prior import Prior

# A tolerance this many times below the samples' roundoff adds no error of its own.
_BEYOND_PRECISION = 100
# Conjugate gradients need one step per coordinate in exact arithmetic, and a few with roundoff.
_STEPS_PER_COORDINATE = 4
_EXTRA_STEPS = 15  # A system of very few coordinates needs about this many more.
# A system that needs more steps is so ill-conditioned that further digits mean nothing.
_MOST_STEPS = 1000


def sample_basis(core: Array) -> Array:
    """Return orthonormal columns that span the core's slices, in their order."""
    return orthonormalize(flatten_samples(core).T / (max_abs(core) or 1.0))


@dataclass(frozen=True)
class Subspace:
    """An orthonormal basis of sample tensors, in factored form."""

    factors: Factors
    """`None` on the sample axis."""
    core_shape: tuple[int, ...]
    """The shape of one sample's core."""
    basis: Array | None
    """From `sample_basis`, if the sample axis is compressed."""
    allow_missing: bool = False
    prior: Prior | None = None

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return math.prod(self.core_shape) if self.basis is None else self.basis.shape[1]

    def encode(self, samples: Array) -> Array:
        """Return the coordinates of each sample, inferred from its observed entries."""
        observed = self._holes(samples)
        if observed is not None:
            return self._solve(samples, observed)
        return self.from_overlaps(self.overlaps(samples))

    def overlaps(self, samples: Array) -> Array:
        """Return the inner products of each sample with the basis tensors."""
        cores = flatten_samples(project(samples, self.factors))
        return cores if self.basis is None else cores @ self.basis

    def from_overlaps(self, overlaps: Array) -> Array:
        """Return the coordinates of complete samples."""
        return overlaps

    def explained(self, overlaps: Array) -> Array:
        """Return how much of each sample's squared norm its coordinates account for."""
        return squared_norms(overlaps)

    def decode(self, codes: Array) -> Array:
        """Return the samples with these coordinates."""
        return expand(self.cores(codes), self.factors)

    def cores(self, codes: Array) -> Array:
        """Return the cores of the samples with these coordinates."""
        rows = codes if self.basis is None else codes @ self.basis.T
        return rows.reshape((-1, *self.core_shape))

    def squared_residuals(self, samples: Array) -> Array:
        """Return each sample's squared distance from the span, where observed."""
        observed = self._holes(samples)
        if observed is not None:
            fitted = self.decode(self._solve(samples, observed))
            return squared_norms(zero_missing(samples - fitted))
        overlaps, totals = self.overlaps(samples), squared_norms(samples)
        discarded = totals - self.explained(overlaps)
        if bool(cancels(discarded, totals, samples).any()):
            return squared_norms(samples - self.decode(self.from_overlaps(overlaps)))
        return discarded

    def _holes(self, samples: Array) -> Array | None:
        """Return the mask of observed entries, if any is missing."""
        if not self.allow_missing:
            return None
        observed = is_observed(samples)
        return None if bool(observed.all()) else observed

    def _solve(self, samples: Array, observed: Array) -> Array:
        """Fill the holes with their posterior means, and return the coordinates of that sample.

        Without noise that is least squares, and without holes the plain projection.
        """
        precise = self._in_dtype_of(as_float(samples[:1], 64))
        target = precise.overlaps(as_float(zero_missing(samples), 64))
        prior = (self.prior or Prior(np.zeros(self.width))).cast_like(target)
        ridges = cast_like(prior.ridges, target)
        # This scaling keeps the system well conditioned, however large the ridges.
        scales = cast_like(1 / np.sqrt(1 + prior.ridges), target)

        def unscaled(solved: Array) -> Array:
            return prior.from_independent(solved * scales, self.core_shape)

        def scaled(codes: Array) -> Array:
            return prior.to_independent(codes, self.core_shape) * scales

        def normal(solved: Array) -> Array:
            seen = precise.overlaps(precise.decode(unscaled(solved)) * observed)
            return scaled(seen) + solved * (ridges * scales**2)

        # Scale each row to a largest entry of 1, so that its squares neither overflow nor
        # underflow.
        sizes = backend_of(target).max(abs(target), axis=1)[:, None]
        sizes = where(sizes > 0, sizes, 1.0)
        # Solve to three quarters of the working digits, or well below the samples' own roundoff.
        eps = precision(target).eps
        tol = max(math.sqrt(eps * math.sqrt(eps)), precision(samples).eps / _BEYOND_PRECISION)
        steps = min(_STEPS_PER_COORDINATE * self.width + _EXTRA_STEPS, _MOST_STEPS)
        solved = conjugate_gradients(normal, scaled(target / sizes), float(tol), steps)
        return cast_like(unscaled(solved * (1 + ridges)) * sizes, samples)

    def _in_dtype_of(self, template: Array) -> Subspace:
        """Cast to the precision of `template`, since few observed entries amplify roundoff."""
        basis, *factors = cast_each_like([self.basis, *self.factors], template)
        return replace(self, factors=factors, basis=basis)

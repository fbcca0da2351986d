"""A model whose core and factors are non-negative, and so not orthogonal."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from .._kernels.backend import (
    Array,
    backend_of,
    cast_each_like,
    cast_like,
    max_abs,
    take,
    to_float64,
    to_numpy,
    to_scalars,
    where,
)
from .._kernels.products import Factors, expand, fibres, flatten_samples, squared_norms, without
from .._model.decomposition import Decomposition
from .._model.prior import Prior
from .._model.subspace import Subspace, sample_basis
from .._passes.memory import require_memory, working_bytes
from .._tensors.ranks import compressed_axes, ranks_of
from .least_squares import solve_all, solve_one


def orthonormal_form(core: Array, factors: Factors) -> tuple[Array, Factors]:
    """Return the same tensor with orthonormal factors."""
    bases, triangles = _split(factors)
    return expand(core, triangles), bases


def strongest_first(model: Decomposition) -> Decomposition:
    """Order each factor's columns by the norms of their slices of the core."""
    core, factors, unit = model.core, list(model.factors), max_abs(model.core) or 1.0
    for axis in compressed_axes(factors):
        order = np.argsort(-to_scalars(squared_norms(fibres(core / unit, axis))), kind="stable")
        core, factors[axis] = take(core, order, axis), take(factors[axis], order, 1)
    return replace(model, core=core, factors=factors)


@dataclass(frozen=True)
class NonNegativeSubspace(Subspace):
    """Non-negative coordinates on non-negative basis tensors of unit norm.

    As a `Subspace` it holds an orthonormal basis of their span. That leaves each sample with a
    least-squares problem no larger than its coordinates.
    """

    parts: Subspace = field(kw_only=True)
    """Holds the basis tensors themselves, to decode with."""
    mixings: list[np.ndarray] = field(kw_only=True)
    """Their Kronecker product takes coordinates to overlaps."""
    orthogonal: Subspace | None = field(default=None, kw_only=True)
    """The same span in NumPy and float64, with the basis that its prior refers to."""

    @staticmethod
    def of(core: Array, factors: Factors, template: Array) -> NonNegativeSubspace:
        """Build the subspace of a fitted model, for complete data like `template`."""
        features = [f if f is None else to_numpy(f).astype(float) for f in without(factors, 0)]
        (bases, triangles), shape = _split(features), tuple(core.shape[1:])
        if factors[0] is None:
            mixings = [triangles[axis] for axis in compressed_axes(triangles)]
            basis = slices = None
        else:
            core = to_numpy(core).astype(float) / (max_abs(core) or 1.0)
            basis, mixing = np.linalg.qr(flatten_samples(expand(core, triangles)).T)
            norms = np.linalg.norm(mixing, axis=0)
            norms[norms == 0] = 1
            mixings, slices = [mixing / norms], flatten_samples(core).T / norms
        basis, slices = cast_each_like([basis, slices], template)
        parts = Subspace(cast_each_like(features, template), shape, slices)
        bases = cast_each_like(bases, template)
        return NonNegativeSubspace(bases, shape, basis, parts=parts, mixings=mixings)

    def for_holes(
        self, core: Array, factors: Factors, error: float, relative_error: float
    ) -> NonNegativeSubspace:
        """Add the prior that an orthogonal model of the same tensor would have."""
        unit = max_abs(core) or 1.0
        factors = [f if f is None else to_float64(f) for f in factors]
        model = Decomposition(*orthonormal_form(to_float64(core) / unit, factors), error / unit)
        # Only in the canonical form is a baseline confined to one coordinate of the prior.
        model = model.canonical(ranks_of(factors))[0]
        basis = None if factors[0] is None else sample_basis(model.core)
        prior = Prior.of_core(model.core, model.factors, model.error, relative_error)
        orthogonal = Subspace(without(model.factors, 0), self.core_shape, basis, True, prior)
        return replace(self, allow_missing=True, orthogonal=orthogonal)

    def decode(self, codes: Array) -> Array:
        return self.parts.decode(codes)

    def from_overlaps(self, overlaps: Array) -> Array:
        return cast_like(self._fit(overlaps)[0], overlaps)

    def explained(self, overlaps: Array) -> Array:
        totals = squared_norms(overlaps)
        return totals - cast_like(self._fit(overlaps)[1], totals)

    def _fit(self, overlaps: Array) -> tuple[np.ndarray, np.ndarray]:
        """Return each sample's coordinates, and its squared residual within the span."""
        targets = to_numpy(overlaps).astype(np.float64)
        order = [0, 1]
        if self.basis is None:
            targets = targets.reshape((-1, *self.core_shape))
            order = sorted(range(targets.ndim), key=lambda axis: self.factors[axis] is not None)
        targets = targets.transpose(order)
        # Along an axis left alone, each slice is its own problem.
        rows = targets.reshape((-1, *map(len, self.mixings)))
        codes = solve_all(self.mixings, rows)
        residuals = squared_norms(
            (rows - expand(codes, [None, *self.mixings])).reshape(targets.shape)
        )
        return flatten_samples(codes.reshape(targets.shape).transpose(np.argsort(order))), residuals

    def _solve(self, samples: Array, observed: Array) -> Array:
        """Fill the holes from the likeliest non-negative coordinates, and encode that sample."""
        needed = working_bytes(self.width * (math.prod(samples.shape[1:]) + self.width))
        require_memory(needed, "Fitting samples with holes", "Give every axis a rank.")
        parts = to_float64(self.decode(cast_like(np.eye(self.width), samples)))
        basis, penalty = flatten_samples(parts).T, self._penalty(parts)
        rows, seen = (to_numpy(flatten_samples(each)) for each in (samples, observed))
        codes = np.zeros((len(rows), self.width))
        for row in np.flatnonzero(~seen.all(axis=1)):
            target = np.append(rows[row, seen[row]], np.zeros(len(penalty)))
            codes[row] = solve_one(np.vstack([basis[seen[row]], penalty]), target)
        filled = where(observed, samples, self.decode(cast_like(codes, samples)))
        return self.from_overlaps(self.overlaps(filled))

    def _penalty(self, parts: np.ndarray) -> np.ndarray:
        """Return the rows that add the prior to a least-squares problem in the parts' amounts."""
        assert self.orthogonal is not None and self.orthogonal.prior is not None
        overlaps, prior = self.orthogonal.overlaps(parts), self.orthogonal.prior
        return (prior.to_independent(overlaps, self.core_shape) * np.sqrt(prior.ridges)).T


def _split(factors: Factors) -> tuple[list[Array], list[Array]]:
    """Return the Q and the R of each factor."""
    pairs = [(None, None) if f is None else backend_of(f).qr(f) for f in factors]
    return [basis for basis, _ in pairs], [triangle for _, triangle in pairs]

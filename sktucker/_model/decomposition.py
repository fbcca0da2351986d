"""A core with its factors, as solvers return it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import Array, cast_like, to_scalars
from .._kernels.products import Factors, only, project, squared_norm, without
from .._kernels.spectral import column_signs
from .._tensors import tensor_of
from .._tensors.ranks import Ranks, compressed_axes, core_shape


@dataclass(frozen=True)
class Decomposition:
    """A Tucker model of a tensor, with the statistics of the fit."""

    core: Array
    factors: Factors
    error: float
    """The true Frobenius error."""
    history: tuple[float, ...] = ()
    """The error after each sweep."""
    converged: bool = True
    sketch_size: tuple[int, ...] | None = None
    mean: Array | None = None
    """The mean sample to add to the model, if the solver estimated one."""
    projection: Array | None = None
    """The data's projection on the factors, if the core is something else."""
    constant_error: float = math.inf
    """The relative error of the best constant, from a solver that may do worse than that."""
    sample_cores: Array | None = None
    """The data's projection on the feature factors alone, if the solver has it."""
    estimated_excess: float = 0.0
    """The fraction of the squared error that more passes over the data should remove."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor that the model stands for."""
        return model_shape(self.core, self.factors)

    def canonical(self, ranks: Ranks) -> tuple[Decomposition, list[np.ndarray | None]]:
        """Make the core all-orthogonal, strongest first, and fix the signs.

        Also returns the core's singular values along each axis that has a rank.
        """
        core, factors = tensor_of(self.core), list(self.factors)
        rotations: list[Array | None] = [None] * len(ranks)
        values: list[np.ndarray | None] = [None] * len(ranks)
        for axis in compressed_axes(ranks):
            spectrum = core.leading_vectors(axis, ranks[axis] or 0)
            rotation, factor = spectrum.vectors, factors[axis]
            factor = rotation if factor is None else factor @ rotation
            signs = column_signs(factor)
            factors[axis], rotations[axis] = factor * signs, rotation * signs
            values[axis] = np.sqrt(spectrum.energies)
        rotated = project(core.projected(without(rotations, 0)).to_array(), only(rotations, 0))
        projection = None if self.projection is None else project(self.projection, rotations)
        return replace(self, core=rotated, factors=factors, projection=projection), values

    def scaled(self, factor: float) -> Decomposition:
        """Change the units of the core and the errors."""
        history = tuple(error * factor for error in self.history)
        return replace(self, core=self.core * factor, error=self.error * factor, history=history)

    def with_core(self, core: Array) -> Decomposition:
        """Replace a projected core by another, which adds their distance to the error."""
        distance = math.sqrt(squared_norm(core - self.core))
        error = math.hypot(self.error, distance)
        return replace(self, core=core, error=error, projection=self.core)

    def with_fallback(self, other: Decomposition, allowed: float) -> Decomposition:
        """Return this model if its squared error is within `allowed`, and otherwise the other."""
        if self.error**2 <= allowed:
            return self
        return replace(
            other, history=(*self.history[:-1], other.error), sketch_size=self.sketch_size
        )

    def trimmed(self, allowed: float, axes: Sequence[int]) -> Decomposition:
        """Discard last slices of a projected core on some axes, within a squared error."""
        core, squared_error = self.core, self.error**2
        while True:
            losses = {
                axis: squared_norm(core[(slice(None),) * axis + (slice(-1, None),)])
                for axis in compressed_axes(self.factors)
                if axis in axes and core.shape[axis] > 1
            }
            affordable = [axis for axis, loss in losses.items() if squared_error + loss <= allowed]
            if not affordable:
                pairs = zip(self.factors, core.shape, strict=True)
                factors = [None if f is None else f[:, :rank] for f, rank in pairs]
                return replace(self, core=core, factors=factors, error=math.sqrt(squared_error))
            # Discard the least squared norm per entry saved: a slice of a short axis has more
            # entries.
            axis = min(affordable, key=lambda axis: losses[axis] * core.shape[axis])
            squared_error += losses[axis]
            core = core[(slice(None),) * axis + (slice(0, -1),)]


def model_shape(core: Array, factors: Factors) -> tuple[int, ...]:
    """Return the shape to which a core expands."""
    return tuple(n if f is None else f.shape[0] for n, f in zip(core.shape, factors, strict=True))


def n_parameters(shape: Sequence[int], ranks: Ranks) -> int:
    """Count the entries of the core and the factors."""
    factors = sum(length * (rank or 0) for length, rank in zip(shape, ranks, strict=True))
    return math.prod(core_shape(shape, ranks)) + factors


def compression_ratio(shape: tuple[int, ...], ranks: Ranks, center: bool) -> float:
    """Divide the entries of the data by those of the core, factors and mean."""
    mean = math.prod(shape[1:]) if center else 0
    return math.prod(shape) / (n_parameters(shape, ranks) + mean)


def relative(error: float, norm: float) -> float:
    """Divide an error by a norm; rebuilding zeros exactly is no error."""
    return error / norm if norm else (math.inf if error else 0.0)


def scaled_values(
    values: list[np.ndarray | None], scale: float, reference: Array
) -> list[Array | None]:
    """Convert singular values to the caller's units and array type."""
    return [None if each is None else cast_like(each * scale, reference) for each in values]


def variance_ratios(values: list[Array | None], kept: Sequence[float]) -> list[Array | None]:
    """Split each axis's retained fraction of the squared norm by its squared singular values."""

    def ratios(singular: Array, fraction: float) -> Array:
        energies = (to_scalars(singular) / (float(singular[0]) or 1.0)) ** 2
        return cast_like(energies * (fraction / (energies.sum() or 1.0)), singular)

    return [
        None if v is None else ratios(v, fraction) for v, fraction in zip(values, kept, strict=True)
    ]

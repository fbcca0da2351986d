"""Regularize the parts of a model that the observed entries hardly determine.

The parameters fall into groups: each column of a factor, and each entry of the core. A group of k
parameters whose part of the model has the squared norm e gets a Gaussian prior of variance e / k
(empirical Bayes). With noise of variance v, that adds a ridge of v k / e. So a strong group is
hardly shrunk, and exact data not at all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import Array, as_float, cast_like
from .._kernels.products import expand, project, squared_norm, without
from .._model.decomposition import Decomposition
from .._tensors import IncompleteTensor
from .._tensors.ranks import compressed_axes

# The noise variance and the degrees of freedom depend on each other, and converge fast.
_NOISE_ROUNDS = 4
_RIDGE_ROUNDS = 4  # Each ridge depends on the shrunk core. Both converge in this many rounds.
# Correcting for the degrees of freedom may raise the noise variance by at most this factor.
_MOST_INFLATION = 10

Group = tuple[int, Array]
"""The number of parameters in each group of one kind, and the squared norm of each group."""


@dataclass(frozen=True)
class Shrinkage:
    """Data with holes, and the variance of its noise."""

    X: IncompleteTensor
    noise: float

    @staticmethod
    def after(X: IncompleteTensor, model: Decomposition) -> Shrinkage:
        """Estimate the noise variance from a model's error on the observed entries."""
        groups, new = _groups(model), Shrinkage(X, model.error**2 / X.n_observed)
        in_mean = 0 if model.mean is None else int(np.count_nonzero(X.holes.per_feature))
        for _ in range(_NOISE_ROUNDS if new.noise else 0):
            # Each effective degree of freedom absorbs the noise of one entry.
            used = in_mean + sum(
                k * float((e / (e + new._squared_norm_of_noise(k))).sum()) for k, e in groups
            )
            left = max(X.n_observed - used, X.n_observed / _MOST_INFLATION)
            new = Shrinkage(X, model.error**2 / left)
        return new

    def applied(self, model: Decomposition, step: float) -> Decomposition:
        """Shrink a model of data that was refilled with a step of this length."""
        if not self.noise:
            return model
        # Scale by the fraction of holes, so that the limit is the unshrunk fit of complete data.
        core, step = model.core, step * self.X.n_missing / self.X.size
        for _ in range(_RIDGE_ROUNDS):
            ridges = sum(self._ridge(*group) for group in _groups(replace(model, core=core)))
            core = model.core * cast_like(1 / (1 + step * ridges), core)
        mean = None if model.mean is None else self._shrunk_mean(model, step)
        return replace(model, core=core, mean=mean)

    def _shrunk_mean(self, model: Decomposition, step: float) -> Array:
        """Shrink the part of the mean that neither a constant nor the factors explain.

        The prior weighs at most as much as one sample.
        """
        mean, factors = model.mean + self.X.offset, without(model.factors, 0)
        mean = (mean - mean.mean())[None]
        free = (mean - expand(project(mean, factors), factors))[0]
        variance = squared_norm(free) / math.prod(free.shape) + self.noise
        ridge = step * self.noise / (self.X.shape[0] * variance)
        return model.mean - free * (ridge / (1 + ridge))

    def _squared_norm_of_noise(self, count: int) -> float:
        """Return the squared norm that noise alone would give a group of `count` parameters."""
        return count * self.noise * self.X.size / self.X.n_observed

    def _ridge(self, count: int, energies: Array) -> Array:
        # Add the noise's squared norm, or a group that has shrunk to zero could never grow again.
        return count * self.noise / (energies + self._squared_norm_of_noise(count))


def _groups(model: Decomposition) -> list[Group]:
    """List the groups of the factors and the core, in shapes that broadcast to the core's."""
    axes, every = compressed_axes(model.factors), range(len(model.factors))
    alone = tuple(axis for axis in every if axis not in axes)
    # Along an axis left alone, the entries of the core make one group.
    energies = _sums(as_float(model.core, 64) ** 2, alone)
    groups = [(math.prod(model.core.shape[axis] for axis in alone), energies)]
    for axis in axes:
        length, rank = model.factors[axis].shape
        others = tuple(other for other in every if other != axis)
        if length > rank:
            groups.append((length - rank, _sums(energies, others)))
    return groups


def _sums(array: Array, axes: tuple[int, ...]) -> Array:
    # Given no axes, PyTorch would sum over all.
    return array.sum(axes, keepdims=True) if axes else array

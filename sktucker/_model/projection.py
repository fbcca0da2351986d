"""The pass that turns feature factors into a whole model with its true error."""

from __future__ import annotations

import math

from .._kernels.backend import Array
from .._kernels.products import Factors, only, without
from .._tensors import Accuracy, Tensor
from .decomposition import Decomposition


class FeatureProjection:
    """The data projected on the feature factors, which is all that the core depends on."""

    def __init__(self, X: Tensor, factors: Factors, estimate: float = 0.0) -> None:
        """`estimate` is the approximate error of the projection, if that is known."""
        self._factors = factors
        self._tensor, self._error = X.split(without(factors, 0), estimate)

    def model(self, sample_factor: Array | None) -> Decomposition:
        """Return the model with the exact core."""
        factors = [sample_factor, *self._factors[1:]]
        core, further = self._tensor.split(only(factors, 0))
        return Decomposition(core.to_array(), factors, math.hypot(self._error, further))

    def to_array(self) -> Array:
        """Return each sample's core."""
        return self._tensor.to_array()

    def best_model(self, rank: int | None, accuracy: Accuracy) -> Decomposition:
        """Return the model with the best sample factor."""
        best = rank and self._tensor.leading_vectors(0, rank, self._factors[0], accuracy).vectors
        return self.model(best)

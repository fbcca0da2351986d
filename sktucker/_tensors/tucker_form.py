"""A tensor held as a core and orthonormal factors, so that work happens on the core."""

from __future__ import annotations

import math
from dataclasses import replace

from .._kernels.backend import Array, backend_of
from .._kernels.maps import AxisMap, DenseMap, Maps
from .._kernels.products import Factors, expand, project, squared_norm, without
from .._kernels.spectral import Spectrum, orthonormalize
from .base import EXACT, Accuracy, Tensor
from .dense import tensor_of
from .ranks import ErrorBudget


class TuckerForm(Tensor):
    """`core` multiplied along each axis by its factor; `None` stands for the identity."""

    def __init__(self, core: Tensor, factors: Factors) -> None:
        self.core, self.factors = core, list(factors)
        self.shape = tuple(
            n if f is None else f.shape[0] for n, f in zip(core.shape, factors, strict=True)
        )

    @staticmethod
    def of(core: Tensor, factors: Factors) -> TuckerForm:
        """Hold a projection as one array, apart from the tensor that it came from."""
        return TuckerForm(tensor_of(core.to_array()), factors)

    @property
    def template(self) -> Array:
        return self.core.template

    @property
    def squared_norm(self) -> float:
        return self.core.squared_norm

    def lifted(self, factors: Factors) -> Factors:
        """Turn the factors of a model of the core into those of a model of this tensor."""
        pairs = zip(self.factors, factors, strict=True)
        return [own if f is None else f if own is None else own @ f for own, f in pairs]

    def times(self, maps: Maps, uses: int | None = None) -> TuckerForm:
        factors = list(self.factors)
        inner: list[AxisMap | None] = list(maps)
        for axis, (axis_map, factor) in enumerate(zip(maps, self.factors, strict=True)):
            if axis_map is not None and factor is not None:
                factors[axis], image = None, axis_map.apply(factor, 0)
                if image.shape[0] > image.shape[1]:
                    factors[axis], image = backend_of(image).qr(image)
                inner[axis] = DenseMap(image)
        return TuckerForm(self.core.times(inner, uses), factors)

    def leading_vectors(
        self,
        axis: int,
        rank: int | ErrorBudget,
        guess: Array | None = None,
        accuracy: Accuracy = EXACT,
    ) -> Spectrum:
        factor = self.factors[axis]
        if factor is None:
            return self.core.leading_vectors(axis, rank, guess, accuracy)
        within = rank if isinstance(rank, ErrorBudget) else min(rank, factor.shape[1])
        guess = None if guess is None else orthonormalize(factor.T @ guess)
        spectrum = self.core.leading_vectors(axis, within, guess, accuracy)
        spectrum = replace(spectrum, vectors=factor @ spectrum.vectors)
        return spectrum if isinstance(rank, ErrorBudget) else spectrum.padded(rank)

    def cross(self, other: Array, axis: int) -> Array:
        inner = self.core.cross(project(other, without(self.factors, axis)), axis)
        return inner if self.factors[axis] is None else self.factors[axis] @ inner

    def residual(self, core: Array, factors: Factors, estimate: float = 0.0) -> float:
        # Both tensors lie in the joint span of their factors, so subtract them there.
        ours, theirs = list(self.factors), list(factors)
        for axis, pair in enumerate(zip(self.factors, factors, strict=True)):
            if pair[0] is not None and pair[1] is not None:
                joint = orthonormalize(backend_of(core).concatenate(list(pair), axis=1))
                ours[axis], theirs[axis] = (joint.T @ factor for factor in pair)
        return math.sqrt(squared_norm(expand(self.core.to_array(), ours) - expand(core, theirs)))

    def to_array(self) -> Array:
        return expand(self.core.to_array(), self.factors)

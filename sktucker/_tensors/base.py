"""The operations that every kind of tensor provides."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from .._kernels.backend import Array
from .._kernels.maps import AxisMap, Maps, transpose_of
from .._kernels.products import Factors, along, cancels, squared_norm
from .._kernels.spectral import Spectrum, normalize_orthogonal
from .ranks import ErrorBudget, Ranks, balanced_halves, compressed_axes


@dataclass(frozen=True)
class Accuracy:
    """Lanczos may stop once a step decreases the squared error by less than the fraction `tol`."""

    tol: float
    data_squared_norm: float = 0.0
    """The squared norm of the data, if the tensor is a projection of it."""


EXACT = Accuracy(0.0)


@dataclass(frozen=True)
class Layout:
    """All that a plan needs to know of a tensor, besides its shape."""

    contiguous_axis: int
    """The axis whose neighbouring entries lie side by side: the last one, in C order."""
    is_sparse: bool = False


class Tensor(ABC):
    """A real tensor with samples on axis 0. No operation changes its value."""

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def layout(self) -> Layout:
        """How the entries are stored."""
        return Layout(contiguous_axis=len(self.shape) - 1)

    @property
    @abstractmethod
    def template(self) -> Array:
        """An array with the type, dtype and device of the results."""

    @property
    @abstractmethod
    def squared_norm(self) -> float:
        """The squared Frobenius norm."""

    @abstractmethod
    def times(self, maps: Maps, uses: int | None = None) -> Tensor:
        """Multiply each axis by its map. `uses` counts the operations to come, if known."""

    @abstractmethod
    def leading_vectors(
        self,
        axis: int,
        rank: int | ErrorBudget,
        guess: Array | None = None,
        accuracy: Accuracy = EXACT,
    ) -> Spectrum:
        """Find the unfolding's leading left singular vectors.

        They retain at least as much of the squared norm as the initial `guess` does.
        """

    @abstractmethod
    def cross(self, other: Array, axis: int) -> Array:
        """Multiply the unfolding by the transposed unfolding of `other`."""

    @abstractmethod
    def residual(self, core: Array, factors: Factors, estimate: float = 0.0) -> float:
        """Return the norm of this tensor minus a model with orthonormal factors.

        `estimate` is a guess of the result, or 0. It only selects a cheaper way to compute it.
        """

    @abstractmethod
    def to_array(self) -> Array:
        """Return all entries as one array, which must not be written to."""

    def times_each(self, choices: Sequence[Maps]) -> list[Tensor]:
        """Return one product for each choice of maps of the feature axes."""
        return [self.times(maps) for maps in choices]

    def embedded(self, maps: Maps, may_round: bool) -> Tensor:
        """Return a stored sketch, in float32 if that is allowed and faster."""
        return self.times(maps, uses=2)

    def projected(self, factors: Factors, uses: int | None = None) -> Tensor:
        """Multiply each axis by the transpose of its factor."""
        return self.times([transpose_of(factor) for factor in factors], uses)

    def split(self, factors: Factors, estimate: float = 0.0) -> tuple[Tensor, float]:
        """Return the projection and its error. `estimate` is as in `residual`."""
        if not compressed_axes(factors):
            return self, 0.0
        projected = self.projected(factors, uses=2)
        error = self.error_from_norm(projected.squared_norm)
        return projected, self.residual(projected.to_array(), factors) if error is None else error

    def rounded(self, squared_error: float) -> Tensor:
        """Allow reads in float32, if their roundoff is negligible beside this squared error."""
        return self

    def rounded_copy(self) -> Tensor:
        """Return a copy in float32 if each read would copy the data anyway, and otherwise this."""
        return self

    def power_step(self, axis: int, probe: Array) -> tuple[Array, Tensor]:
        """Return a basis Q of `cross(probe, axis)`, and the projection on it."""
        basis = normalize_orthogonal(self.cross(probe, axis))
        return basis, self.projected(along(axis, basis, len(self.shape)))

    def times_all_but_each(
        self, map_of: Callable[[int], AxisMap | None], sizes: Ranks, order: Sequence[int] = ()
    ) -> Iterator[tuple[int, Tensor]]:
        """Yield each axis with a size, in order, and the product along the others.

        `map_of` gives maps to those sizes. It is asked as late as possible, so it may
        depend on the axes already yielded. Partial products are shared along a tree, and
        each is valid only until the next is asked for.
        """
        axes = [axis for axis in order or range(len(sizes)) if sizes[axis] is not None]
        if len(axes) <= 1:
            yield from ((axis, self) for axis in axes)
            return
        first, second = balanced_halves(self.shape, sizes, axes)
        for group, others in ((first, second), (second, first)):
            maps = [map_of(axis) if axis in others else None for axis in range(len(self.shape))]
            product = self.times(maps, uses=len(group))
            yield from product.times_all_but_each(map_of, sizes, group)
            if group is first:
                product._discard()

    def projected_on_all_but_each(
        self, factors: Factors, ranks: Ranks, order: Sequence[int] = ()
    ) -> Iterator[tuple[int, Tensor]]:
        """Like `times_all_but_each` on the axes with a rank, by `factors` as they are updated."""
        return self.times_all_but_each(lambda axis: transpose_of(factors[axis]), ranks, order)

    def error_from_norm(self, retained: float) -> float | None:
        """Return a projection's error from its squared norm; `None` if cancellation hides it."""
        discarded = self.squared_norm - retained
        return (
            None if cancels(discarded, self.squared_norm, self.template) else math.sqrt(discarded)
        )

    def projection_error(self, core: Array, factors: Factors) -> float:
        """Return the error of a core that is this tensor's projection on `factors`."""
        error = self.error_from_norm(squared_norm(core))
        return self.residual(core, factors) if error is None else error

    def _discard(self) -> None:  # noqa: B027
        """Free the memory of a partial product, although a loop variable still refers to it."""

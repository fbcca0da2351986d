"""An array in memory: the base case, which computes every operation immediately."""

from __future__ import annotations

import functools
import math

from .. import _thresholds as thresholds
from .._kernels.backend import Array
from .._kernels.maps import Maps
from .._kernels.products import (
    Factors,
    cheapest_order,
    contiguous_axis,
    expand,
    is_column_major,
    sample_cores,
    squared_norm,
    unfold,
    without,
)
from .._kernels.spectral import Spectrum
from .._passes import Reader
from .._passes.tiling import spans
from .base import EXACT, Accuracy, Layout, Tensor
from .ranks import ErrorBudget
from .vectors import array_spectrum


class ArrayTensor(Tensor):
    """A floating-point array of NumPy, PyTorch or JAX, whose values have been checked."""

    def __init__(self, array: Array) -> None:
        self.shape, self._array = tuple(array.shape), array

    @property
    def template(self) -> Array:
        return self._array

    @property
    def layout(self) -> Layout:
        return Layout(contiguous_axis(self._array))

    @property
    def scale(self) -> float:
        """The multiplier that restores the caller's units."""
        return 1.0

    @functools.cached_property
    def squared_norm(self) -> float:
        return squared_norm(self._array)

    def times(self, maps: Maps, uses: int | None = None) -> ArrayTensor:
        array, given = self._array, {a: each for a, each in enumerate(maps) if each is not None}
        order = list(given)
        if len(order) > 1:
            sizes = {axis: each.shape[0] for axis, each in given.items()}
            order = cheapest_order(self.shape, sizes, contiguous_axis(array))
        for axis in order:
            array = given[axis].apply(array, axis)
        return ArrayTensor(array)

    def leading_vectors(
        self,
        axis: int,
        rank: int | ErrorBudget,
        guess: Array | None = None,
        accuracy: Accuracy = EXACT,
    ) -> Spectrum:
        spectrum = array_spectrum(self._array, axis, rank, guess, accuracy)
        return spectrum if isinstance(rank, ErrorBudget) else spectrum.padded(rank)

    def cross(self, other: Array, axis: int) -> Array:
        array = self._array
        if is_column_major(array):  # Unfolding in the other order would copy the larger of the two.
            array, other, axis = array.T, other.T, array.ndim - 1 - axis
        return (unfold(other, axis) @ unfold(array, axis).T).T

    def residual(self, core: Array, factors: Factors, estimate: float = 0.0) -> float:
        # A few samples at a time, since all at once would take two copies of the array.
        step = max(thresholds.PIECE_SIZE * self.shape[0] // self.size, 1)
        features, discarded = without(factors, 0), 0.0
        for rows in spans(0, self.shape[0], step):
            rebuilt = expand(sample_cores(core, factors[0], rows), features)
            discarded += squared_norm(self._array[rows] - rebuilt)
        return math.sqrt(discarded)

    def to_array(self) -> Array:
        return self._array

    def _discard(self) -> None:
        del self._array


class GivenArray(ArrayTensor):
    """The caller's array, which is checked, centred and scaled once, when it is first used."""

    def __init__(self, whole: Reader) -> None:
        self.shape, self._reader = whole.shape, whole

    @functools.cached_property
    def _array(self) -> Array:
        return self._reader.to_array()

    @property
    def template(self) -> Array:
        return self._reader.template

    @property
    def layout(self) -> Layout:
        return Layout(contiguous_axis(self._reader.data, self.shape))

    @functools.cached_property
    def squared_norm(self) -> float:
        return self._inspected().survey.squared_norm

    @property
    def scale(self) -> float:
        return self._inspected().scale

    def _inspected(self) -> Reader:
        self.to_array()  # The pass that prepares the array also measures it.
        return self._reader

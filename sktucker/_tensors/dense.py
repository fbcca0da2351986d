"""Dense data in memory, in a file or on Dask."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.backend import Array, as_float, cast_like, is_single, where
from .._kernels.maps import AxisMap, Maps, apply_maps
from .._kernels.products import (
    Factors,
    cancels,
    cheapest_order,
    contiguous_axis,
    expand,
    fibres,
    flatten_samples,
    mode_product,
    only,
    project,
    sample_cores,
    squared_norm,
    unfold,
    without,
)
from .._kernels.spectral import Spectrum, orthonormalize, root_spectrum, whitener
from .._passes import Gather, Reader, Reduction, computed_reader
from .._passes.blocks import BlockReader, is_one_piece
from .._passes.preparation import is_in_range
from .._passes.reduction import Combine
from .._passes.whole import WholeReader
from .array import ArrayTensor, GivenArray
from .base import EXACT, Accuracy, Layout, Tensor
from .ranks import ErrorBudget, compressed_axes
from .unfoldings import ReaderUnfolding, rows_times
from .vectors import leading_spectrum, row_spectrum, whole_spectrum

# For the singular vectors of a feature axis, a product above this fraction of the data is
# recomputed in each pass, and not stored.
_STORED_FRACTION = 0.2
_LARGEST_COPY = 2**25  # No larger array is unfolded into a copy just to save time.
_LONGEST_SUM = 4096  # A mean's roundoff is assumed to grow only up to this many samples.
_SHORT_AXIS = 64  # Up to this length, a Gram matrix costs next to nothing, however few the fibres.

Self = TypeVar("Self", bound="DenseTensor")


def tensor_of(array: Array) -> Tensor:
    """Wrap a floating-point array that sktucker computed."""
    return ArrayTensor(array) if is_one_piece(array) else DenseTensor(computed_reader(array))


class DenseTensor(Tensor):
    """A reader's data, times maps that are applied only when a result is needed.

    A product is stored if it has several `uses`. Otherwise each pass computes it piece by piece,
    until an operation such as `leading_vectors` stores it.
    """

    def __init__(self, reader: Reader) -> None:
        self.shape, self._reader = reader.shape, reader
        self._pending: list[tuple[int, AxisMap]] = []
        self._uses: int | None = None

    @property
    def template(self) -> Array:
        return self._reader.template

    @property
    def layout(self) -> Layout:
        return Layout(contiguous_axis(self._reader.data, self.shape))

    @property
    def scale(self) -> float:
        """The multiplier that restores the caller's units."""
        return self._reader.scale

    @property
    def squared_norm(self) -> float:
        return self._reduce(squared_norm) if self._pending else self._reader.survey.squared_norm

    @property
    def is_lazy(self) -> bool:
        """Whether the data is a Dask array, whose samples should be mapped lazily."""
        return not self._reader.is_local

    def in_one_piece(self) -> ArrayTensor | DenseTensor:
        """Return the caller's data as a plain array, if it is better worked on whole."""
        whole = self._reader.in_one_piece()
        return self if whole is None else _array_of(whole)

    def _simplified(self) -> ArrayTensor | DenseTensor:
        """Return a stored product as a plain array, if it is one piece."""
        is_whole = isinstance(self._reader, WholeReader) and not self._pending
        return _array_of(self._reader) if is_whole else self

    def mean(self) -> Array:
        """Return the mean sample in the caller's units, in float64 where the backend has it."""
        count = self.shape[0]

        def part(piece: Array, _: slice) -> tuple[Array, Array]:
            rows = flatten_samples(as_float(piece, 64))
            weights = cast_like(np.full(len(rows), 1 / count), rows)
            if is_single(rows.dtype):  # Shift by one sample, so a large mean costs no digits.
                return rows[0] * (len(rows) / count) + weights @ (rows - rows[0]), rows[0]
            return weights @ rows, rows[0] * 1

        mean, first = self.over_pieces(part, operator.add, lambda left, _: left)
        # A constant feature must be centred to exactly zero, despite the roundoff of that sum.
        tol = min(count, _LONGEST_SUM) * math.ulp(1.0) * abs(mean)
        return where(abs(mean - first) <= tol, first, mean).reshape(self.shape[1:]) * self.scale

    def centered(self: Self, mean: Array, rescale: bool = True) -> Self:
        """Return the data minus `mean`, one sample in the caller's units."""
        return type(self)(self._reader.centered(mean, rescale))

    def rounded(self, squared_error: float) -> Tensor:
        single, total = np.empty(0, np.float32), self.squared_norm
        is_accurate = is_in_range(total, single) and not cancels(squared_error, total, single)
        is_blocked = isinstance(self._reader, BlockReader) and not self._pending
        return DenseTensor(self._reader.rounded()) if is_accurate and is_blocked else self

    def rounded_copy(self) -> Tensor:
        reader = self._reader
        if (
            self._pending
            or not (isinstance(reader, BlockReader) and reader.in_memory)
            or reader.pieces_are_views
        ):
            return self
        return DenseTensor(reader.embed({}, may_round=True))._simplified()

    def times(self, maps: Maps, uses: int | None = None) -> Tensor:
        given = {axis: each for axis, each in enumerate(maps) if each is not None}
        sizes = {axis: each.shape[0] for axis, each in given.items()}
        shape = tuple(sizes.get(axis, length) for axis, length in enumerate(self.shape))
        if (
            0 in given
            and len(given) > 1
            and self.shape[0] * math.prod(shape[1:]) < shape[0] * math.prod(self.shape[1:])
        ):
            # The feature axes leave the smaller intermediate, so they go first.
            return self.times(without(maps, 0), uses=2).times(only(maps, 0), uses)
        if 0 in given and self.size < shape[0] * math.prod(self._reader.shape[1:]):
            self._store()  # Pending products of the feature axes go first for the same reason.
        if (whole := self._simplified()) is not self:
            return whole.times(maps, uses)
        product = DenseTensor(self._reader.times_samples(given[0]) if 0 in given else self._reader)
        order = cheapest_order(self.shape, sizes, self.layout.contiguous_axis)
        product._pending = self._pending + [(axis, given[axis]) for axis in order if axis]
        product.shape, product._uses = shape, uses
        if uses is not None and uses > 1:
            product._store()
        return product._simplified() if given else product

    def times_each(self, choices: Sequence[Maps]) -> list[Tensor]:
        readers = self.over_pieces(
            lambda piece, _: [apply_maps(enumerate(maps), piece) for maps in choices],
            *[Gather.STORE] * len(choices),
        )
        return [DenseTensor(reader)._simplified() for reader in readers]

    def embedded(self, maps: Maps, may_round: bool) -> Tensor:
        if self._pending or not isinstance(self._reader, BlockReader):
            return super().embedded(maps, may_round)
        # A tile spans a segment of each axis that it embeds, so with more it would leave the cache.
        given = [(axis, each) for axis, each in enumerate(maps) if each is not None]
        first = dict(given[-2:] if self.layout.contiguous_axis == 0 else given[:2])
        sketch = DenseTensor(self._reader.embed(first, may_round))._simplified()
        rest = without(maps, *first)
        return sketch.embedded(rest, may_round) if compressed_axes(rest) else sketch

    def leading_vectors(
        self,
        axis: int,
        rank: int | ErrorBudget,
        guess: Array | None = None,
        accuracy: Accuracy = EXACT,
    ) -> Spectrum:
        most = max(_STORED_FRACTION * self._reader.size, thresholds.MODEST_SIZE)
        if axis == 0 or (self._uses != 1 and self.size <= most):
            self._store()
        if (whole := self._simplified()) is not self:
            return whole.leading_vectors(axis, rank, guess, accuracy)
        length = self.shape[axis]
        few_columns = length > max(self.size // length, _SHORT_AXIS)
        if axis == 0:
            spectrum = row_spectrum(self._reader, rank, guess, accuracy)
        elif few_columns and self.size <= _LARGEST_COPY:
            rows = computed_reader(fibres(self.to_array(), axis))
            spectrum = row_spectrum(rows, rank, guess, accuracy)
        else:
            spectrum = leading_spectrum(self._unfolding(axis), rank, guess, accuracy)
        return spectrum if isinstance(rank, ErrorBudget) else spectrum.padded(rank)

    def all_vectors(self, axis: int, rank: int) -> Spectrum:
        """Return the whole spectrum along a feature axis, precise in its first `rank`."""
        if self.shape[axis] ** 2 > max(self.size, _SHORT_AXIS**2):
            # With few fibres, their SVD is smaller than a Gram matrix.
            return root_spectrum(fibres(self.to_array(), axis).T)
        return whole_spectrum(self._unfolding(axis), lambda spectrum: spectrum.leading(rank))

    def power_step(self, axis: int, probe: Array) -> tuple[Array, Tensor]:
        rows = flatten_samples(probe)
        if axis == 0 and len(rows) * self._reader.size <= thresholds.CACHED_SIZE * self.shape[0]:
            # Pieces hold many samples, so one pass makes both products.
            rows = orthonormalize(rows.T).T

            def both(piece: Array, _: slice) -> tuple[Array, Array]:
                image = mode_product(samples := flatten_samples(piece), rows, 1)
                return image, image.T @ samples

            image, projection = self.over_pieces(both, Gather.STACK, operator.add)
            if (weights := whitener(image)) is not None:
                return image @ weights, tensor_of(
                    (weights.T @ projection).reshape((-1, *probe.shape[1:]))
                )
        self._store()
        return super().power_step(axis, probe)

    def cross(self, other: Array, axis: int) -> Array:
        if axis == 0:
            rows = flatten_samples(other)
            if not self._pending:
                return rows_times(self._reader, rows.T)
            return self._reduce(lambda piece: flatten_samples(piece) @ rows.T, Gather.STACK)
        return self.over_pieces(
            lambda piece, rows: (unfold(other[rows], axis) @ unfold(piece, axis).T,), operator.add
        )[0].T

    def split(self, factors: Factors, estimate: float = 0.0) -> tuple[Tensor, float]:
        if factors[0] is not None or not compressed_axes(factors):
            return super().split(factors)
        reader, discarded = self._split(factors, estimate, lambda kept, _: kept, Gather.STORE)
        return DenseTensor(reader)._simplified(), math.sqrt(discarded)

    def residual(self, core: Array, factors: Factors, estimate: float = 0.0) -> float:
        def core_error(kept: Array, rows: slice) -> float:
            return squared_norm(kept - sample_cores(core, factors[0], rows))

        return math.sqrt(sum(self._split(without(factors, 0), estimate, core_error, operator.add)))

    def to_array(self) -> Array:
        if self._pending:
            return self._reduce(lambda piece: piece, Gather.STACK)
        return self._reader.to_array()

    def over_pieces(
        self, function: Callable[[Array, slice], Sequence[Any]], *ways: Combine
    ) -> list[Any]:
        """Call a function on some samples at a time, with their rows; combine each output."""
        view = functools.partial(apply_maps, self._pending)
        return self._reader.run(Reduction(lambda raw, at: function(view(raw), at[0]), ways))

    def _split(
        self, factors: Factors, estimate: float, then: Callable[[Array, slice], Any], way: Combine
    ) -> tuple[Any, float]:
        """Pass each projected piece to `then`, and sum the discarded squared norm."""
        if estimate and not cancels((estimate / 2) ** 2, self.squared_norm, self.template):
            # The error is large enough to follow from a difference of squared norms.
            result, kept = self.over_pieces(
                lambda piece, rows: (then(p := project(piece, factors), rows), squared_norm(p)),
                *(way, operator.add),
            )
            if (error := self.error_from_norm(kept)) is not None:
                return result, error**2

        def measure(piece: Array, rows: slice) -> tuple[Any, float]:
            kept = project(piece, factors)
            if kept is piece:
                return then(piece, rows), 0.0
            discarded = (whole := squared_norm(piece)) - squared_norm(kept)
            if cancels(discarded, whole, piece):
                discarded = squared_norm(piece - expand(kept, factors))
            return then(kept, rows), discarded

        result, discarded = self.over_pieces(measure, way, operator.add)
        return result, discarded

    def _reduce(self, function: Callable[[Array], Any], way: Combine = operator.add) -> Any:
        return self.over_pieces(lambda piece, _: (function(piece),), way)[0]

    def _unfolding(self, axis: int) -> ReaderUnfolding:
        view = functools.partial(apply_maps, self._pending) if self._pending else None
        return ReaderUnfolding(self._reader, axis, self.shape[axis], view)

    def _store(self) -> None:
        if self._pending:
            self._reader, self._pending = self._reduce(lambda p: p, Gather.STORE), []

    def _discard(self) -> None:
        del self._reader


def _array_of(whole: Reader) -> ArrayTensor:
    return ArrayTensor(whole.data) if whole.preparation.changes_nothing else GivenArray(whole)


def merge_means(left: tuple[int, Array], right: tuple[int, Array]) -> tuple[int, Array]:
    """Combine two (count, mean) pairs."""
    count = left[0] + right[0]
    return count, left[1] + (right[1] - left[1]) * (right[0] / count)

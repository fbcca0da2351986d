"""The operations of a `Tensor` on sparse data."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ... import _thresholds as thresholds
from ..._kernels.backend import Array, is_single
from ..._kernels.maps import Maps
from ..._kernels.products import Factors, cancels, expand, flatten_samples, squared_norm
from ..._kernels.spectral import Spectrum, gram_spectrum, root_spectrum
from ..._passes import Reader, computed_reader
from ..._passes.blocks import BlockReader
from ..._passes.memory import FLOAT64_BYTES, WorkingMemory, require_memory, working_bytes
from ..._passes.preparation import BadValueError, Preparation, is_in_range, scale_for
from ..._passes.stores import LazyRows
from ..base import EXACT, Accuracy, Layout, Tensor
from ..dense import DenseTensor, tensor_of
from ..ranks import ErrorBudget
from ..vectors import leading_spectrum, row_spectrum
from .entries import Entries, sums_by
from .fibres import Forest
from .offset import Offset, subtract_mean
from .product import Product
from .unfolding import SparseUnfolding, scatter_rows

_DENSE_PRODUCT = 8  # A product with up to this many entries per nonzero is faster when dense.
# A product over the nonzeros costs as much as visiting this many entries for each.
_DENSE_PASS = 100


@dataclass(frozen=True, eq=False)
class SparseTensor(Tensor):
    """Entries, minus an offset if they are centred, times maps that are applied when needed.

    The work is in float64, and results come in `dtype`. A product that is small is made dense.
    """

    product: Product
    offset: Offset | None
    dtype: np.dtype
    scale: float
    """The multiplier that restores the caller's units."""

    @staticmethod
    def open(entries: Entries) -> SparseTensor:
        """Check the caller's entries, and copy them in order."""
        is_float32 = entries.dtype.kind == "f" and is_single(entries.dtype)
        entries = entries.summed()
        for is_bad, what, cure in (
            (np.isinf, "infinity", "Replace or clip these values."),
            (np.isnan, "NaN", "Replace it, or pass dense data to TuckerHOOI(missing='impute')."),
        ):
            if len(samples := entries.coords[0][is_bad(entries.values)]):
                raise BadValueError(f"Input X contains {what} in sample {samples[0]}. {cure}")
        return _in_range(entries, None, np.dtype(np.float32 if is_float32 else np.float64))

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.product.shape

    @property
    def template(self) -> Array:
        return np.empty(0, self.dtype)

    @property
    def layout(self) -> Layout:
        return replace(super().layout, is_sparse=True)

    @property
    def entries(self) -> Entries:
        """The stored entries in order, before any map and any offset."""
        return self.product.forest.entries

    @property
    def is_multiplied(self) -> bool:
        """Whether a dense map is still to be applied to `entries`."""
        return bool(self.product.weights)

    @property
    def norm(self) -> float:
        """The norm in the caller's units."""
        return math.sqrt(self.squared_norm) * self.scale

    @functools.cached_property
    def squared_norm(self) -> float:
        if self._is_small or not self.product.free:
            return squared_norm(self._array)
        if len(self.product.free) == 1:
            axis = self.product.free[0]
            return self._rows(axis, self._used(axis), store=False).survey.squared_norm
        total = self.product.squared_norm()
        if self.offset is not None:
            total += float(self._offset_norms(self.offset).sum())
        return max(total, 0.0)

    def squared_norms(self) -> np.ndarray:
        """Return each sample's squared norm, before any map."""
        entries = self.entries
        totals = sums_by(entries.coords[0], entries.values**2, self.shape[0])
        return totals if self.offset is None else totals + self._offset_norms(self.offset)

    def mean(self) -> Array:
        """Return the mean sample in the caller's units, in float64."""
        entries, size = self.entries, math.prod(self.shape[1:])
        require_memory(
            working_bytes(size) + 2 * FLOAT64_BYTES * size,  # The mean and its offset are kept.
            f"Centring on a dense mean of shape {self.shape[1:]}",
            "Use center=False.",
        )
        sums = sums_by(entries.features(), entries.values, size).reshape(self.shape[1:])
        return sums * (self.scale / self.shape[0])

    def take_samples(self, indices: np.ndarray, dtype: np.dtype) -> Entries:
        """Return the stored entries of some samples, in the caller's units."""
        entries = self.entries
        starts, stops = (np.searchsorted(entries.coords[0], indices + end) for end in (0, 1))
        samples = np.repeat(np.arange(len(indices)), counts := stops - starts)
        some = np.arange(len(samples)) + (stops - np.cumsum(counts))[samples]
        coords = [samples, *(at[some] for at in entries.coords[1:])]
        values = (entries.values[some] * self.scale).astype(dtype)
        return Entries((len(indices), *self.shape[1:]), coords, values)

    def centered(self, mean: Array) -> SparseTensor:
        """Return the data minus `mean`, one sample in the caller's units."""
        entries = self.entries
        entries = replace(entries, values=entries.values * self.scale)
        return _in_range(*subtract_mean(entries, mean), self.dtype)

    def times(self, maps: Maps, uses: int | None = None) -> Tensor:
        if self._is_small:
            return self._dense.times(maps, uses)
        offset = self.offset and self.offset.times(maps)
        return replace(self, product=self.product.times(maps), offset=offset)

    def leading_vectors(
        self,
        axis: int,
        rank: int | ErrorBudget,
        guess: Array | None = None,
        accuracy: Accuracy = EXACT,
    ) -> Spectrum:
        if self._is_small or not self.product.free:
            return self._dense.leading_vectors(axis, rank, guess, accuracy)
        used = self._used(axis)
        within = rank if isinstance(rank, ErrorBudget) else min(rank, len(used))
        if guess is not None:
            guess = guess[used].astype(np.float64, copy=False) if within == rank else None
        if self.product.free == [axis]:
            found = row_spectrum(self._rows(axis, used), within, guess, accuracy)
        else:
            found = leading_spectrum(self._unfolding(axis, used), within, guess, accuracy)
        found = replace(found, vectors=scatter_rows(found.vectors, used, self.shape[axis]))
        found = found if isinstance(rank, ErrorBudget) else found.padded(rank)
        return replace(found, vectors=found.vectors.astype(self.dtype, copy=False))

    def all_vectors(self, axis: int, rank: int) -> Spectrum:
        """Return the whole spectrum along a feature axis."""
        used, length = self._used(axis), self.shape[axis]
        if len(used) > self.size // length:  # With few fibres, an SVD is the cheaper method.
            found = root_spectrum(flatten_samples(self._slices(axis, used)).T)
        else:
            found = gram_spectrum(self._unfolding(axis, used).gram())
        return replace(found, vectors=scatter_rows(found.vectors, used, length))

    def cross(self, other: Array, axis: int) -> Array:
        if self._is_small:
            return self._dense.cross(other, axis)
        result = self.product.cross(other := other.astype(np.float64, copy=False), axis)
        if self.offset is not None:
            result -= self.offset.cross(other, axis)
        return result.astype(self.dtype, copy=False)

    def residual(self, core: Array, factors: Factors, estimate: float = 0.0) -> float:
        # Factors in float32 are not quite orthonormal, so the model's norm uses each F'F.
        exact = [None if f is None else f.astype(np.float64, copy=False) for f in factors]
        in_float64 = replace(self, dtype=np.dtype(np.float64))
        images = expand(core, [None if f is None else f.T @ f for f in exact])
        discarded = self.squared_norm + np.vdot(
            core, images - 2 * in_float64.projected(exact).to_array()
        )
        if cancels(discarded, self.squared_norm, in_float64.template) and self.affords_dense_pass:
            return DenseTensor(self.dense_samples()).residual(core, factors)
        return math.sqrt(max(discarded, 0.0))

    def to_array(self) -> Array:
        return self._array.astype(self.dtype, copy=False)

    @property
    def affords_dense_pass(self) -> bool:
        """Whether visiting every entry, the zeros too, costs little more than a product."""
        return self.size <= max(thresholds.MODEST_SIZE, _DENSE_PASS * self._count)

    def dense_samples(self, in_callers_units: bool = False) -> Reader:
        """Return a reader that fills in the zeros of one block of samples at a time."""
        require_memory(
            working_bytes(math.prod(self.shape[1:])),
            f"A dense sample of shape {self.shape[1:]}",
            "Use score or score_samples, which build none.",
        )

        def read(rows: slice) -> np.ndarray:
            if 0 in self.product.weights:
                return self.to_array()[rows]
            samples = self._slices(0, np.arange(*rows.indices(self.shape[0])))
            samples *= self.scale if in_callers_units else 1
            return samples.transpose(np.argsort(self.product.axis_order(0))).astype(self.dtype, "C")

        store = LazyRows(read, self.shape, self.dtype)
        return BlockReader(store, self.shape, Preparation.of_computed(store))

    @property
    def _count(self) -> int:
        return len(self.entries.values)

    @property
    def _is_small(self) -> bool:
        most = max(thresholds.PIECE_SIZE, _DENSE_PRODUCT * self._count)
        return self.is_multiplied and self.size <= most

    @functools.cached_property
    def _array(self) -> np.ndarray:
        require_memory(
            2 * FLOAT64_BYTES * self.size,
            f"A dense product of shape {self.shape}",
            "Give every long axis a rank, and embed sparse data with embedding='countsketch'.",
        )
        array = np.ascontiguousarray(self.product.to_array())
        if self.offset is not None:
            array -= self.offset.slices(0, slice(None))
        return array

    @functools.cached_property
    def _dense(self) -> Tensor:
        return tensor_of(self.to_array())

    def _offset_norms(self, offset: Offset) -> np.ndarray:
        """Return what the offset adds to each sample's squared norm."""
        overlaps = self.product.cross(offset.sample, 0)[:, 0]
        return offset.amounts * (offset.amounts * squared_norm(offset.sample) - 2 * overlaps)

    def _used(self, axis: int) -> np.ndarray:
        """Return the positions along an axis that need work: at least one."""
        if axis in self.product.weights:
            return np.arange(self.shape[axis])
        used = self.product.forest.used(axis)
        used = used if self.offset is None else np.union1d(used, self.offset.used(axis))
        return used if len(used) else np.arange(1)

    def _unfolding(self, axis: int, rows: np.ndarray) -> SparseUnfolding:
        return SparseUnfolding(self.product, self.offset, axis, rows, self.squared_norm)

    def _slices(self, axis: int, positions: np.ndarray) -> np.ndarray:
        slices = self.product.slices(axis, positions)
        if self.offset is not None:
            slices -= self.offset.slices(axis, positions).transpose(self.product.axis_order(axis))
        return slices

    def _rows(self, axis: int, used: np.ndarray, store: bool = True) -> Reader:
        """Read the unfolding along the only free axis; a tall one is computed in each pass."""
        shape, dtype = (len(used), self.size // self.shape[axis]), np.dtype(np.float64)
        rows = LazyRows(lambda at: self._slices(axis, used[at]).reshape(-1, shape[1]), shape, dtype)
        is_modest = math.prod(shape) <= _DENSE_PRODUCT * self._count
        if store and (is_modest or shape[0] <= shape[1] or WorkingMemory().holds(shape, dtype)):
            # Long rows are read by columns, which cannot be computed apart.
            cure = "Lower the ranks; a share can need most of every axis."
            require_memory(
                2 * FLOAT64_BYTES * math.prod(shape), f"A dense product of shape {self.shape}", cure
            )
            return computed_reader(rows[:])
        return BlockReader(rows, shape, Preparation.of_computed(rows))


def _in_range(entries: Entries, offset: Offset | None, dtype: np.dtype) -> SparseTensor:
    """Divide by a power of two, if the squares would leave the safe range."""
    parts = [entries.values, *([] if offset is None else [offset.sample])]
    largest, template = max(float(abs(part).max(initial=0)) for part in parts), np.empty(0, dtype)
    scale = 1.0
    if largest and not is_in_range(largest * largest * max(len(entries.values), 1), template):
        scale = scale_for(largest, template)
        entries = replace(entries, values=entries.values / scale)
        offset = offset and replace(offset, sample=offset.sample / scale)
    return SparseTensor(Product(Forest(entries), {}), offset, dtype, scale)

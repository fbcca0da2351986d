"""The unfolding M of a tensor along one axis, known only through products."""

from __future__ import annotations

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._kernels.backend import Array, as_float, precision
from .._kernels.maps import DenseMap
from .._kernels.products import fibres, flatten_samples, gram, slabs, squared_norm
from .._kernels.spectral import Spectrum, gram_spectrum, root_spectrum, triangular_root
from .._kernels.threads import parallel_reduce
from .._passes import Gather, Reader, Reduction
from .._passes.preparation import Index

_SMALL_GRAM = 512  # A Gram matrix of up to this length fits under any memory budget.
_LONGEST_GRAM = 4096  # Beyond this length, decomposing one takes longer than Lanczos does.
_SENT_FRACTION = 1 / 9  # Workers send a Gram matrix only up to this fraction of the data.
_GRAMS_AT_ONCE = 4  # A pass sums the Gram matrices of its pieces, so about this many exist at once.


class Unfolding(ABC):
    """What an eigensolver needs of a matrix to find its leading left singular vectors."""

    @property
    @abstractmethod
    def length(self) -> int:
        """The number of rows."""

    @property
    @abstractmethod
    def template(self) -> Array:
        """An array with the type, dtype and device of the results."""

    @property
    @abstractmethod
    def can_form_gram(self) -> bool:
        """Whether M M' may be formed."""

    @property
    @abstractmethod
    def has_cheap_products(self) -> bool:
        """Whether `gram_times` costs only its arithmetic, and no reading or recomputing."""

    @abstractmethod
    def gram(self) -> Array:
        """Return M M'."""

    @abstractmethod
    def gram_times(self, vectors: Array) -> Array:
        """Return M M' vectors."""

    @abstractmethod
    def squared_norm(self) -> float:
        """Return the squared norm of M, which is the trace of M M'."""

    def converged_spectrum(self, rank: int) -> Spectrum | None:
        """Find leading vectors to machine precision, if a solver is faster than block Lanczos."""
        return None

    def precise_spectrum(self) -> Spectrum | None:
        """Return the spectrum at the accuracy of an SVD of M, if there is a way to."""
        return None


class DenseUnfolding(Unfolding):
    """An unfolding whose entries can be read, which allows the accuracy of an SVD."""

    @abstractmethod
    def _over_columns(self, function: Callable[[Array], Any], combine: Any = operator.add) -> Any:
        """Apply a function to each block of the columns of M, and combine the results."""

    @abstractmethod
    def gram(self, in_float64: bool = False) -> Array:
        """Return M M', in float64 if `in_float64`."""

    def gram_times(self, vectors: Array) -> Array:
        return self._over_columns(lambda block: (vectors.T @ block) @ block.T).T

    def root(self) -> Array:
        """Return a triangular R whose R'R is M M'."""
        return self._over_columns(lambda block: triangular_root(block.T), triangular_root)

    def precise_spectrum(self) -> Spectrum:
        if precision(as_float(self.template[:0], 64)).bits > precision(self.template).bits:
            # A float64 Gram matrix resolves all that float32 holds.
            spectrum = gram_spectrum(self.gram(in_float64=True))
            return Spectrum(as_float(spectrum.vectors, 32), spectrum.energies)
        return root_spectrum(self.root())


class ArrayUnfolding(DenseUnfolding):
    """The unfolding of an array in memory."""

    def __init__(self, array: Array, axis: int) -> None:
        self._array, self._axis = array, axis
        # A slab is large enough to outweigh adding its Gram matrix to the others.
        self._slabs = slabs(array, axis, self.length**2)

    @property
    def length(self) -> int:
        return int(self._array.shape[self._axis])

    @property
    def template(self) -> Array:
        return self._array

    @property
    def can_form_gram(self) -> bool:
        return self.length <= _LONGEST_GRAM

    @property
    def has_cheap_products(self) -> bool:
        # Unfolding an inner axis takes a copy.
        return len(self._slabs) == 1 or self._axis in (0, self._array.ndim - 1)

    @functools.cached_property
    def _matrix(self) -> Array:
        return fibres(self._array, self._axis)

    def _over_columns(self, function: Callable[[Array], Any], combine: Any = operator.add) -> Any:
        if len(self._slabs) == 1:
            return function(self._matrix)
        # BLAS would split the short side of a Gram matrix among its threads, and gain little.
        return parallel_reduce(
            lambda slab: function(fibres(slab, self._axis)), self._slabs, combine
        )

    def gram(self, in_float64: bool = False) -> Array:
        return self._over_columns(
            lambda block: (m := as_float(block, 64) if in_float64 else block) @ m.T
        )

    def gram_times(self, vectors: Array) -> Array:
        if self.has_cheap_products:
            return ((vectors.T @ self._matrix) @ self._matrix.T).T
        return super().gram_times(vectors)

    def squared_norm(self) -> float:
        return squared_norm(self._array)


@dataclass(frozen=True)
class ReaderUnfolding(DenseUnfolding):
    """The unfolding of `view` applied to the samples; on axis 0 there is no view."""

    reader: Reader
    axis: int
    n_rows: int
    view: Callable[[Array], Array] | None = None

    @property
    def length(self) -> int:
        return self.n_rows

    @property
    def template(self) -> Array:
        return self.reader.template

    @property
    def can_form_gram(self) -> bool:
        reader, length = self.reader, self.length
        if length <= _SMALL_GRAM:
            return True
        if length > _LONGEST_GRAM:
            return False
        if reader.in_memory:
            return True
        worth_sending = reader.is_local or length**2 <= _SENT_FRACTION * reader.size
        fits = reader.memory.holds((_GRAMS_AT_ONCE, length, length), self.template.dtype)
        return worth_sending and fits

    @property
    def has_cheap_products(self) -> bool:
        return self.reader.in_memory and self.view in (None, flatten_samples)

    def _reduce(self, function: Callable[[Array], Any], combine: Any = operator.add) -> Any:
        view = self.view or (lambda piece: piece)
        reduction = Reduction.of(lambda p: function(view(p)), combine, columns=self.axis == 0)
        return self.reader.run(reduction)[0]

    def _over_columns(self, function: Callable[[Array], Any], combine: Any = operator.add) -> Any:
        axis = self.axis
        return self._reduce(lambda piece: function(fibres(piece, axis)), combine)

    def gram(self, in_float64: bool = False) -> Array:
        axis = self.axis
        return self._reduce(lambda piece: gram(piece, axis, in_float64))

    def gram_times(self, vectors: Array) -> Array:
        if self.axis == 0 and not self.reader.in_memory:  # The rows lie in different blocks.
            return rows_times(self.reader, columns_times(self.reader, vectors))
        return super().gram_times(vectors)

    def squared_norm(self) -> float:
        if self.view in (None, flatten_samples):
            return self.reader.survey.squared_norm
        return float(self._reduce(squared_norm))


def rows_times(reader: Reader, matrix: Array) -> Array:
    """Return M @ matrix, where M has one row per sample."""
    if reader.in_memory and reader.shape[0] < len(matrix):
        # Each of a few long rows would go through all of the matrix; a tile needs only a part.
        grid = matrix.T.reshape((-1, *reader.shape[1:]))

        def part(tile: Array, index: Index) -> tuple[Array]:
            return (flatten_samples(tile) @ flatten_samples(grid[(slice(None), *index[1:])]).T,)

        return reader.run(Reduction(part, [operator.add], columns=True))[0]
    return reader.run(Reduction.of(lambda p: flatten_samples(p) @ matrix, Gather.STACK))[0]


def columns_times(reader: Reader, matrix: Array) -> Array:
    """Return M' @ matrix, where M has one row per sample."""
    return flatten_samples(reader.times_samples(DenseMap(matrix.T)).to_array()).T

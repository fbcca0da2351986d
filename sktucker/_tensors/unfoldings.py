"""The unfolding M of dense data along one axis, known only through passes."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._kernels.backend import Array, as_float, precision
from .._kernels.maps import DenseMap
from .._kernels.products import fibres, flatten_samples, gram, squared_norm
from .._kernels.spectral import Spectrum, gram_spectrum, root_spectrum, triangular_root
from .._passes import Gather, Reader, Reduction


@dataclass(frozen=True)
class Unfolding:
    """The unfolding of `view` applied to the samples; on axis 0 there is no view."""

    reader: Reader
    axis: int
    length: int
    view: Callable[[Array], Array] | None = None

    def _reduce(self, function: Callable[[Array], Any], combine: Any = operator.add) -> Any:
        view = self.view or (lambda piece: piece)
        reduction = Reduction.of(lambda p: function(view(p)), combine, columns=self.axis == 0)
        return self.reader.run(reduction)[0]

    def gram(self, widen: bool = False) -> Array:
        """Return M M', in float64 if `widen`."""
        axis = self.axis
        return self._reduce(lambda piece: gram(piece, axis, widen))

    def gram_times(self, vectors: Array) -> Array:
        """Return M M' vectors."""
        axis = self.axis
        if axis == 0:  # rows lie in different blocks, so this takes two passes
            return rows_times(self.reader, columns_times(self.reader, vectors))
        return self._reduce(lambda piece: (rows := fibres(piece, axis)) @ (vectors.T @ rows).T)

    def energy(self) -> float:
        """Return the trace of M M'."""
        if self.view in (None, flatten_samples):
            return self.reader.survey.squared_norm
        return float(self._reduce(squared_norm))

    def precise_spectrum(self) -> Spectrum:
        """Return the spectrum at the accuracy of an SVD of M."""
        axis, template = self.axis, self.reader.template
        wide = as_float(template[:0], 64)
        if precision(wide).bits > precision(template).bits:
            # A float64 Gram matrix resolves all that float32 holds.
            spectrum = gram_spectrum(self.gram(widen=True))
            return Spectrum(as_float(spectrum.vectors, 32), spectrum.energies)
        return root_spectrum(
            self._reduce(lambda piece: triangular_root(fibres(piece, axis).T), triangular_root)
        )


def rows_times(reader: Reader, matrix: Array) -> Array:
    """Return M @ matrix, where M has one row per sample."""
    return reader.run(Reduction.of(lambda p: flatten_samples(p) @ matrix, Gather.STACK))[0]


def columns_times(reader: Reader, matrix: Array) -> Array:
    """Return M' @ matrix, where M has one row per sample."""
    return flatten_samples(reader.sketch(DenseMap(matrix.T)).to_array()).T

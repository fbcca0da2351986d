"""The unfolding M of a source along one axis, known only through passes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._kernels.backend import Array, as_float, backend_of, precision
from .._kernels.maps import DenseMap
from .._kernels.products import fibres, flatten_samples, gram, squared_norm
from .._kernels.spectral import Spectrum, gram_spectrum, root_spectrum, triangular_root
from .._sources import Gather, Source


@dataclass(frozen=True)
class Unfolding:
    """The unfolding along a feature axis of `view` applied to the samples."""

    source: Source
    axis: int
    length: int
    view: Callable[[Array], Array] | None = None

    def _reduce(self, function: Callable[[Array], Array], *combine: Array) -> Array:
        view = self.view
        if view is None:
            return self.source.reduce(function, *combine)
        return self.source.reduce(lambda piece: function(view(piece)), *combine)

    def gram(self) -> Array:
        """Return M M'."""
        axis = self.axis
        return self._reduce(lambda piece: gram(piece, axis))

    def gram_times(self, vectors: Array) -> Array:
        """Return M M' vectors."""
        axis = self.axis

        def multiply(piece: Array) -> Array:
            matrix = fibres(piece, axis)
            return matrix @ (vectors.T @ matrix).T

        return self._reduce(multiply)

    def energy(self) -> float:
        """Return the trace of M M'."""
        return float(self._reduce(squared_norm))

    def precise_spectrum(self) -> Spectrum:
        """Return the spectrum at the accuracy of an SVD of M."""
        axis, template = self.axis, self.source.template
        wide = as_float(backend_of(template).zeros(1), 64)
        if precision(wide).bits > precision(template).bits:
            # A float64 Gram matrix resolves all that float32 holds.
            spectrum = gram_spectrum(self._reduce(lambda piece: gram(piece, axis, widen=True)))
            return Spectrum(as_float(spectrum.vectors, 32), spectrum.energies)
        return root_spectrum(
            self._reduce(lambda piece: triangular_root(fibres(piece, axis).T), triangular_root)
        )


class SampleUnfolding(Unfolding):
    """The unfolding along the sample axis, whose rows lie in different blocks."""

    def _reduce(self, function: Callable[[Array], Array], *combine: Array) -> Array:
        return self.source.reduce_columns(function, *combine)

    def gram_times(self, vectors: Array) -> Array:
        """Return M M' vectors."""
        rows = flatten_samples(self.source.contract(DenseMap(vectors.T)))
        return self.source.reduce(lambda piece: flatten_samples(piece) @ rows.T, Gather.STACK)

    def energy(self) -> float:
        """Return the trace of M M'."""
        return self.source.squared_norm

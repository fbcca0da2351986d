"""Leading singular vectors of a source along one axis, by the cheapest route."""

from __future__ import annotations

import math

import numpy as np

from .._kernels.backend import Array, backend_of, like
from .._kernels.maps import DenseMap
from .._kernels.products import Factors, fibres, flatten_samples, project, without
from .._kernels.spectral import (
    Spectrum,
    complete,
    gram_spectrum,
    krylov_spectrum,
    normalize_orthogonal,
    orthonormalize,
)
from .._sources import Gather, Source, computed_source
from .ranks import Budget, projected_shape
from .unfoldings import SampleUnfolding, Unfolding

_SMALL_LENGTH = 64  # up to here `eigh` beats any search
_LONGEST_EIGH = 2048
_LONGEST_GRAM = 4096
_LARGEST_COPY = 2**25  # entries
_EXTRA_COLUMNS = 2  # random, so that a warm start cannot hide a strong direction


def axis_spectrum(
    source: Source,
    axis: int,
    rank: int | Budget,
    factors: Factors = (),
    *,
    previous: Array | None = None,
    tol: float = 0.0,
) -> Spectrum:
    """Find the leading vectors along `axis`, after projecting other feature axes.

    With `tol=0` they are exact. Otherwise a search may stop once a step gains under
    `tol` of the energy dropped, and it never does worse than `previous`.
    """
    others = without(factors or [None] * len(source.shape), 0, axis)
    projecting = any(factor is not None for factor in others)
    view = (lambda piece: project(piece, others)) if projecting else None
    length = source.shape[axis]
    size = math.prod(projected_shape(source.shape, others))
    if axis == 0:
        source = source if view is None else source.derive(view)
        spectrum = _row_spectrum(source, rank, previous, tol)
    elif length > max(size // length, _SMALL_LENGTH) and size <= _LARGEST_COPY:
        whole = source.to_array() if view is None else source.reduce(view, Gather.STACK)
        spectrum = _row_spectrum(
            computed_source(fibres(whole, axis)), rank, previous, tol
        )
    else:
        spectrum = _solve(Unfolding(source, axis, length, view), rank, previous, tol)
    return spectrum if isinstance(rank, Budget) else padded(spectrum, rank)


def padded(spectrum: Spectrum, rank: int) -> Spectrum:
    """Add vectors without energy where the data has fewer than `rank`."""
    missing = rank - len(spectrum.energies)
    if missing <= 0:
        return spectrum
    energies = np.pad(spectrum.energies, (0, missing))
    return Spectrum(complete(spectrum.vectors, rank), energies, spectrum.tail)


def _row_spectrum(
    source: Source, rank: int | Budget, previous: Array | None, tol: float
) -> Spectrum:
    """Work on the shorter side of the sample-axis unfolding."""
    length, width = source.shape[0], math.prod(source.shape[1:])
    if length <= width:
        return _solve(SampleUnfolding(source, 0, length), rank, previous, tol)
    if previous is not None and _searches(width, rank, tol):
        image = flatten_samples(source.contract(DenseMap(previous.T)))
        previous = orthonormalize(image.T)
    right = _solve(Unfolding(source, 1, width, flatten_samples), rank, previous, tol)
    left = source.reduce(
        lambda piece: flatten_samples(piece) @ right.vectors, Gather.STACK
    )
    return Spectrum(normalize_orthogonal(left), right.energies, right.tail)


def _searches(length: int, rank: int | Budget, tol: float) -> bool:
    """Tell whether a Krylov search is cheaper than a full eigendecomposition."""
    if isinstance(rank, Budget):
        return False
    longest = _SMALL_LENGTH if tol else _LONGEST_EIGH
    return length > max(longest, 4 * (rank + _EXTRA_COLUMNS))


def _solve(
    unfolding: Unfolding, rank: int | Budget, previous: Array | None, tol: float
) -> Spectrum:
    def truncated(spectrum: Spectrum) -> Spectrum:
        return spectrum.leading(
            rank.rank(spectrum.energies) if isinstance(rank, Budget) else rank
        )

    if isinstance(rank, int) and _searches(unfolding.length, rank, tol):
        spectrum = _search(unfolding, rank, previous, tol)
    else:
        spectrum = truncated(gram_spectrum(unfolding.gram()))
    return (
        spectrum
        if spectrum.survives_gram()
        else truncated(unfolding.precise_spectrum())
    )


def _search(
    unfolding: Unfolding, rank: int, previous: Array | None, tol: float
) -> Spectrum:
    length, source = unfolding.length, unfolding.source
    # Forming the Gram matrix costs about as much as multiplying by 18 * rank vectors.
    cheap_passes = source.in_memory and unfolding.view in (None, flatten_samples)
    if (
        length > (max(18 * rank, 256) if cheap_passes else _LONGEST_GRAM)
        or length > _LONGEST_GRAM
    ):
        total, gram_times = unfolding.energy(), unfolding.gram_times
    else:
        gram = unfolding.gram()
        total, gram_times = float(backend_of(gram).trace(gram)), gram.__matmul__
    if previous is None:
        previous = like(np.empty((length, 0)), source.template)
    start = complete(previous, rank + _EXTRA_COLUMNS)
    return krylov_spectrum(gram_times, start, rank, total, tol)

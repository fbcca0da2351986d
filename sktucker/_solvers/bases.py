"""Leading singular vectors of a source along one axis, by the cheapest route."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._kernels.backend import Array, backend_of, like
from .._kernels.maps import DenseMap
from .._kernels.products import Factors, fibres, flatten_samples, project, without
from .._kernels.spectral import (
    Spectrum,
    complete,
    gram_spectrum,
    krylov_spectrum,
    leading_gram_spectrum,
    normalize_orthogonal,
    orthonormalize,
)
from .._sources import Gather, Source, computed_source
from .ranks import Budget, projected_shape
from .unfoldings import SampleUnfolding, Unfolding

_SMALL_LENGTH = 64  # decomposing so short an axis costs next to nothing
_SHORT_GRAM = 512  # up to here a Gram matrix always has room
_LONGEST_GRAM = 4096
_LARGEST_COPY = 2**25  # entries
_EXTRA_COLUMNS = 2  # random, so that a warm start cannot hide a strong direction


@dataclass(frozen=True)
class Accuracy:
    """A search may stop once a step gains under `tol` of the squared error."""

    tol: float
    data_energy: float = 0.0
    """The squared norm of the data, if the source is a projection of it."""


EXACT = Accuracy(0.0)


def rough(source: Source) -> Accuracy:
    """Return an accuracy that is enough for a start, or beside a sketch's noise."""
    return Accuracy(3e-2, source.squared_norm)


def axis_spectrum(
    source: Source,
    axis: int,
    rank: int | Budget,
    factors: Factors = (),
    *,
    previous: Array | None = None,
    accuracy: Accuracy = EXACT,
) -> Spectrum:
    """Find the leading vectors along `axis`, after projecting other feature axes.

    The result never captures less than `previous`, where a search starts.
    """
    others = without(factors or [None] * len(source.shape), 0, axis)
    projecting = any(factor is not None for factor in others)
    view = (lambda piece: project(piece, others)) if projecting else None
    length = source.shape[axis]
    size = math.prod(projected_shape(source.shape, others))
    if axis == 0:
        source = source if view is None else source.derive(view)
        spectrum = _row_spectrum(source, rank, previous, accuracy)
    elif length > max(size // length, _SMALL_LENGTH) and size <= _LARGEST_COPY:
        whole = source.to_array() if view is None else source.reduce(view, Gather.STACK)
        spectrum = _row_spectrum(computed_source(fibres(whole, axis)), rank, previous, accuracy)
    else:
        spectrum = _solve(Unfolding(source, axis, length, view), rank, previous, accuracy)
    return spectrum if isinstance(rank, Budget) else padded(spectrum, rank)


def padded(spectrum: Spectrum, rank: int) -> Spectrum:
    """Add vectors without energy where the data has fewer than `rank`."""
    missing = rank - len(spectrum.energies)
    if missing <= 0:
        return spectrum
    energies = np.pad(spectrum.energies, (0, missing))
    return Spectrum(complete(spectrum.vectors, rank), energies, spectrum.tail)


def _row_spectrum(
    source: Source, rank: int | Budget, previous: Array | None, accuracy: Accuracy
) -> Spectrum:
    """Work on the shorter side of the sample-axis unfolding."""
    length, width = source.shape[0], math.prod(source.shape[1:])
    if length <= width:
        return _solve(SampleUnfolding(source, 0, length), rank, previous, accuracy)
    if previous is not None and _searches(source, width, rank, accuracy):
        image = flatten_samples(source.contract(DenseMap(previous.T)))
        previous = orthonormalize(image.T)
    right = _solve(Unfolding(source, 1, width, flatten_samples), rank, previous, accuracy)
    left = source.reduce(lambda piece: flatten_samples(piece) @ right.vectors, Gather.STACK)
    return Spectrum(normalize_orthogonal(left), right.energies, right.tail)


def _has_room(source: Source, length: int) -> bool:
    return length <= _SHORT_GRAM or (length <= _LONGEST_GRAM and source.has_room_for(length**2))


def _searches(source: Source, length: int, rank: int | Budget, accuracy: Accuracy) -> bool:
    """Tell whether to search by Krylov steps rather than decompose the Gram matrix."""
    if isinstance(rank, Budget) or length <= max(2 * _SMALL_LENGTH, 5 * (rank + _EXTRA_COLUMNS)):
        return False
    return accuracy.tol > 0 or not _has_room(source, length)


def _solve(
    unfolding: Unfolding, rank: int | Budget, previous: Array | None, accuracy: Accuracy
) -> Spectrum:
    def truncated(spectrum: Spectrum) -> Spectrum:
        return spectrum.leading(rank.rank(spectrum.energies) if isinstance(rank, Budget) else rank)

    if isinstance(rank, Budget):
        spectrum = truncated(gram_spectrum(unfolding.gram()))
    elif _searches(unfolding.source, unfolding.length, rank, accuracy):
        spectrum = _search(unfolding, rank, previous, accuracy)
    else:
        spectrum = leading_gram_spectrum(unfolding.gram(), rank)
    return spectrum if spectrum.survives_gram() else truncated(unfolding.precise_spectrum())


def _search(
    unfolding: Unfolding, rank: int, previous: Array | None, accuracy: Accuracy
) -> Spectrum:
    length, source = unfolding.length, unfolding.source
    cheap_passes = source.in_memory and unfolding.view in (None, flatten_samples)
    # Forming the Gram matrix costs about as much as multiplying by 10 * rank vectors.
    if not _has_room(source, length) or (cheap_passes and length > max(10 * rank, 256)):
        total, gram_times = unfolding.energy(), unfolding.gram_times
    else:
        gram = unfolding.gram()
        total, gram_times = float(backend_of(gram).trace(gram)), gram.__matmul__
    # Spare columns speed up a search that must go all the way.
    width = rank + _EXTRA_COLUMNS if accuracy.tol else min(2 * rank + 10, length // 4)
    if previous is None:
        # A power step is cheaper than a Lanczos step, and gains as much at first.
        start = complete(like(np.empty((length, 0)), source.template), width)
        start = orthonormalize(gram_times(start))
    else:
        start = complete(previous, width)
    lost = max(accuracy.data_energy - total, 0.0)
    return krylov_spectrum(gram_times, start, rank, total, accuracy.tol, lost)

"""Leading singular vectors of an unfolding, by the cheapest method."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._kernels.backend import Array, backend_of, cast_like
from .._kernels.products import fibres, flatten_samples
from .._kernels.spectral import (
    KRYLOV_BLOCKS,
    Spectrum,
    block_lanczos_spectrum,
    complete,
    gram_spectrum,
    leading_gram_spectrum,
    normalize_orthogonal,
    orthonormalize,
)
from .._passes import Reader
from .._passes.memory import WORKING_COPIES, require_memory
from .base import EXACT, Accuracy
from .ranks import ErrorBudget
from .unfoldings import ArrayUnfolding, ReaderUnfolding, Unfolding, columns_times, rows_times

_SHORT_AXIS = 128  # Up to this length, decomposing a Gram matrix costs less than Lanczos.
_EXPENSIVE_GRAM = 256  # From this length, forming a Gram matrix can cost more than Lanczos.
_GRAM_COST = 12  # At this length per unit of rank, a Gram matrix and Lanczos cost the same.
_TINY_AXIS = 16  # Up to this length, working on the shorter side costs more in calls than it saves.
_FIRST_RANK = 8  # For an error budget, Lanczos tries this rank first, and then at least doubles it.
_RANDOM_COLUMNS = 2  # Random columns let Lanczos find a dominant direction that a warm start lacks.
_EXACT_OVERSAMPLING = 8  # Full convergence is fastest with twice the rank plus this many columns.


def row_spectrum(
    reader: Reader, rank: int | ErrorBudget, guess: Array | None, accuracy: Accuracy
) -> Spectrum:
    """Decompose the sample-axis unfolding, working on its shorter side."""
    length, width = reader.shape[0], math.prod(reader.shape[1:])
    if length <= width:
        return leading_spectrum(ReaderUnfolding(reader, 0, length), rank, guess, accuracy)
    columns = ReaderUnfolding(reader, 1, width, flatten_samples)
    sides = functools.partial(columns_times, reader), functools.partial(rows_times, reader)
    return _by_columns(columns, *sides, rank, guess, accuracy)


def array_spectrum(
    array: Array, axis: int, rank: int | ErrorBudget, guess: Array | None, accuracy: Accuracy
) -> Spectrum:
    """Decompose an unfolding of an array in memory, working on its shorter side."""
    length = array.shape[axis]
    if length <= _TINY_AXIS or length**2 <= math.prod(array.shape):
        return leading_spectrum(ArrayUnfolding(array, axis), rank, guess, accuracy)
    matrix = fibres(array, axis)
    sides = matrix.T.__matmul__, matrix.__matmul__
    return _by_columns(ArrayUnfolding(matrix, 1), *sides, rank, guess, accuracy)


def _by_columns(
    columns: Unfolding,
    to_columns: Callable[[Array], Array],
    to_rows: Callable[[Array], Array],
    rank: int | ErrorBudget,
    guess: Array | None,
    accuracy: Accuracy,
) -> Spectrum:
    """Find the right singular vectors of a tall M, given the products by M' and by M."""
    is_used = guess is not None and _uses_lanczos(columns, rank, accuracy)
    guess = orthonormalize(to_columns(guess)) if is_used else None
    right = leading_spectrum(columns, rank, guess, accuracy)
    return replace(right, vectors=normalize_orthogonal(to_rows(right.vectors)))


def leading_spectrum(
    unfolding: Unfolding, rank: int | ErrorBudget, guess: Array | None, accuracy: Accuracy
) -> Spectrum:
    """Decompose the Gram matrix or run Lanczos; use QR where either is too imprecise."""
    if isinstance(rank, ErrorBudget):
        return _within_budget(unfolding, rank)
    if _uses_lanczos(unfolding, rank, accuracy):
        spectrum = _lanczos(unfolding, rank, guess, accuracy)
    else:
        spectrum = leading_gram_spectrum(unfolding.gram(), rank)
    precise = None if spectrum.is_resolved_by_gram() else unfolding.precise_spectrum()
    return spectrum if precise is None else precise.leading(rank)


def _within_budget(unfolding: Unfolding, budget: ErrorBudget) -> Spectrum:
    """Where the Gram matrix cannot be formed, raise the rank of Lanczos until it suffices."""
    rank, guess = _FIRST_RANK, None
    while _uses_lanczos(unfolding, rank, EXACT):
        spectrum = _lanczos(unfolding, rank, guess, EXACT)
        if spectrum.tail <= budget.allowed:
            kept = budget.truncate(spectrum)
            precise = None if kept.is_resolved_by_gram() else unfolding.precise_spectrum()
            return kept if precise is None else budget.truncate(precise)
        # No later eigenvalue exceeds the last one found, which bounds the rank from below.
        fewest = rank + (spectrum.tail - budget.allowed) / (spectrum.energies[-1] or math.inf)
        rank, guess = max(2 * rank, int(min(fewest, unfolding.length))), spectrum.vectors
    what = f"Finding all {unfolding.length} components of an axis"
    _require_columns(unfolding, unfolding.length, what, "Allow a larger error")
    return budget.truncate(whole_spectrum(unfolding, budget.truncate))


def _require_columns(unfolding: Unfolding, n_columns: int, what: str, cure: str) -> None:
    """Refuse work on more vectors of this length than memory can hold."""
    n_bytes = unfolding.length * n_columns * unfolding.template.dtype.itemsize
    require_memory(WORKING_COPIES * n_bytes, what, f"{cure}, or work on X in parts.")


def whole_spectrum(unfolding: Unfolding, needed: Callable[[Spectrum], Spectrum]) -> Spectrum:
    """Return every vector, precise in the part that is `needed`."""
    spectrum = gram_spectrum(unfolding.gram())
    precise = None if needed(spectrum).is_resolved_by_gram() else unfolding.precise_spectrum()
    return precise or spectrum


def _uses_lanczos(unfolding: Unfolding, rank: int | ErrorBudget, accuracy: Accuracy) -> bool:
    """Return whether to run Lanczos rather than decompose the Gram matrix."""
    if isinstance(rank, ErrorBudget):
        return False
    # The Krylov basis has one block for each of a few steps, and must not exceed the axis's length.
    basis_width = (KRYLOV_BLOCKS + 1) * (rank + _RANDOM_COLUMNS)
    long = unfolding.length > max(_SHORT_AXIS, basis_width)
    return long and (accuracy.tol > 0 or not unfolding.can_form_gram)


def _lanczos(unfolding: Unfolding, rank: int, guess: Array | None, accuracy: Accuracy) -> Spectrum:
    if not accuracy.tol and (found := unfolding.converged_spectrum(rank)) is not None:
        return found
    length = unfolding.length
    is_gram_expensive = length > max(_GRAM_COST * rank, _EXPENSIVE_GRAM)
    if not unfolding.can_form_gram or (unfolding.has_cheap_products and is_gram_expensive):
        total, gram_times = unfolding.squared_norm(), unfolding.gram_times
    else:
        gram = unfolding.gram()
        total, gram_times = float(backend_of(gram).trace(gram)), gram.__matmul__
    width = rank + _RANDOM_COLUMNS
    if not accuracy.tol:
        width = min(2 * rank + _EXACT_OVERSAMPLING, length // KRYLOV_BLOCKS)
        what = f"Finding {rank} components of an axis of length {length}"
        # Even a single Lanczos step works on two blocks.
        _require_columns(unfolding, 2 * width, what, "Lower the rank, allow a larger error")
    if guess is None:
        # A power step is cheaper than a Lanczos step, and as effective on a random guess.
        guess = complete(cast_like(np.empty((length, 0)), unfolding.template), width)
        guess = orthonormalize(gram_times(guess))
    else:
        guess = complete(guess, width)
    discarded = max(accuracy.data_squared_norm - total, 0.0)
    return block_lanczos_spectrum(gram_times, guess, rank, total, accuracy.tol, discarded)

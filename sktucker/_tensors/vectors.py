"""Leading singular vectors of an unfolding, by the cheapest route."""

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
    complete,
    gram_spectrum,
    krylov_spectrum,
    leading_gram_spectrum,
    normalize_orthogonal,
    orthonormalize,
)
from .._passes import Reader
from .._passes.memory import WORKING_COPIES, require_memory
from .base import EXACT, Accuracy
from .ranks import ErrorBudget
from .unfoldings import ArrayUnfolding, ReaderUnfolding, Unfolding, columns_times, rows_times

_SHORT_AXIS = 128  # Up to this length, decomposing a Gram matrix costs less than any search.
_DEAR_GRAM = 256  # From this length, forming a Gram matrix can cost more than a search's products.
_GRAM_COST = 12  # At this length per unit of rank, it costs as much as they do.
_TINY_AXIS = 16  # Up to this length, going by way of fewer columns takes more calls than it saves.
_FIRST_RANK = 8  # A search within a budget starts with so many vectors, and at least doubles them.
_RANDOM_COLUMNS = 2  # So many random columns keep a warm start from hiding a strong direction.
_EXACT_SPARE = 8  # A search that must go all the way is quickest with twice the rank and this many.


def row_spectrum(
    reader: Reader, rank: int | ErrorBudget, start: Array | None, accuracy: Accuracy
) -> Spectrum:
    """Decompose the sample-axis unfolding, working on its shorter side."""
    length, width = reader.shape[0], math.prod(reader.shape[1:])
    if length <= width:
        return leading_spectrum(ReaderUnfolding(reader, 0, length), rank, start, accuracy)
    columns = ReaderUnfolding(reader, 1, width, flatten_samples)
    sides = functools.partial(columns_times, reader), functools.partial(rows_times, reader)
    return _by_columns(columns, *sides, rank, start, accuracy)


def array_spectrum(
    array: Array, axis: int, rank: int | ErrorBudget, start: Array | None, accuracy: Accuracy
) -> Spectrum:
    """Decompose an unfolding of an array in memory, working on its shorter side."""
    length = array.shape[axis]
    if length <= _TINY_AXIS or length**2 <= math.prod(array.shape):
        return leading_spectrum(ArrayUnfolding(array, axis), rank, start, accuracy)
    matrix = fibres(array, axis)
    sides = matrix.T.__matmul__, matrix.__matmul__
    return _by_columns(ArrayUnfolding(matrix, 1), *sides, rank, start, accuracy)


def _by_columns(
    columns: Unfolding,
    to_columns: Callable[[Array], Array],
    to_rows: Callable[[Array], Array],
    rank: int | ErrorBudget,
    start: Array | None,
    accuracy: Accuracy,
) -> Spectrum:
    """Find the right singular vectors of a tall M, given the products by M' and by M."""
    is_used = start is not None and _searches(columns, rank, accuracy)
    start = orthonormalize(to_columns(start)) if is_used else None
    right = leading_spectrum(columns, rank, start, accuracy)
    return replace(right, vectors=normalize_orthogonal(to_rows(right.vectors)))


def leading_spectrum(
    unfolding: Unfolding, rank: int | ErrorBudget, start: Array | None, accuracy: Accuracy
) -> Spectrum:
    """Decompose the Gram matrix or search; use QR where either is too imprecise."""
    if isinstance(rank, ErrorBudget):
        return _within_budget(unfolding, rank)
    if _searches(unfolding, rank, accuracy):
        spectrum = _search(unfolding, rank, start, accuracy)
    else:
        spectrum = leading_gram_spectrum(unfolding.gram(), rank)
    precise = None if spectrum.survives_gram() else unfolding.precise_spectrum()
    return spectrum if precise is None else precise.leading(rank)


def _within_budget(unfolding: Unfolding, budget: ErrorBudget) -> Spectrum:
    """Where the Gram matrix cannot be formed, search for ever more vectors until they suffice."""
    rank, start = _FIRST_RANK, None
    while _searches(unfolding, rank, EXACT):
        spectrum = _search(unfolding, rank, start, EXACT)
        if spectrum.tail <= budget.allowed:
            kept = budget.truncate(spectrum)
            precise = None if kept.survives_gram() else unfolding.precise_spectrum()
            return kept if precise is None else budget.truncate(precise)
        # No later vector holds more than the last one did.
        fewest = rank + (spectrum.tail - budget.allowed) / (spectrum.energies[-1] or math.inf)
        rank, start = max(2 * rank, int(min(fewest, unfolding.length))), spectrum.vectors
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
    precise = None if needed(spectrum).survives_gram() else unfolding.precise_spectrum()
    return precise or spectrum


def _searches(unfolding: Unfolding, rank: int | ErrorBudget, accuracy: Accuracy) -> bool:
    """Tell whether to search by Krylov steps rather than decompose the Gram matrix."""
    if isinstance(rank, ErrorBudget):
        return False
    # A search keeps a block of vectors for each of a few steps, and they must fit in the axis.
    basis_width = (KRYLOV_BLOCKS + 1) * (rank + _RANDOM_COLUMNS)
    long = unfolding.length > max(_SHORT_AXIS, basis_width)
    return long and (accuracy.tol > 0 or not unfolding.can_form_gram)


def _search(unfolding: Unfolding, rank: int, start: Array | None, accuracy: Accuracy) -> Spectrum:
    if not accuracy.tol and (found := unfolding.exact_search(rank)) is not None:
        return found
    length = unfolding.length
    dear_gram = length > max(_GRAM_COST * rank, _DEAR_GRAM)
    if not unfolding.can_form_gram or (unfolding.has_cheap_products and dear_gram):
        total, gram_times = unfolding.energy(), unfolding.gram_times
    else:
        gram = unfolding.gram()
        total, gram_times = float(backend_of(gram).trace(gram)), gram.__matmul__
    width = rank + _RANDOM_COLUMNS
    if not accuracy.tol:
        width = min(2 * rank + _EXACT_SPARE, length // KRYLOV_BLOCKS)
        what = f"Finding {rank} components of an axis of length {length}"
        # Even a search of one step works on two blocks.
        _require_columns(unfolding, 2 * width, what, "Lower the rank, allow a larger error")
    if start is None:
        # A power step is cheaper than a Lanczos step, and gains as much at first.
        start = complete(cast_like(np.empty((length, 0)), unfolding.template), width)
        start = orthonormalize(gram_times(start))
    else:
        start = complete(start, width)
    lost = max(accuracy.data_energy - total, 0.0)
    return krylov_spectrum(gram_times, start, rank, total, accuracy.tol, lost)

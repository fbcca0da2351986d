"""Truncate the axes for compression, in a time that is linear in their lengths.

Decomposing a whole axis takes a time cubic in its length, so a long axis gets only its leading
vectors, by subspace iteration. If their residual is too large to discard, the axis keeps its
length, and the vectors define a rotation that concentrates its squared norm in the first slices.
"""

from __future__ import annotations

import math

import numpy as np

from .._kernels.products import Factors, along, only
from .._kernels.spectral import Spectrum, orthonormalize
from .._passes.memory import require_memory, working_bytes
from .._tensors import Tensor, tensor_of
from .._tensors.ranks import ErrorBudget

LONGEST_WHOLE = 512  # Up to this length, a whole decomposition costs less than coding the core.
_INITIAL_BLOCK_SIZE = 16  # With so few vectors, a product costs little more than reading the data.
# A small block grows by this factor, so that earlier rounds add only a third to its cost.
_GROWTH = 4
# A larger block takes longer than the rest of the compression, so it needs signs of a limited rank.
_LARGE_BLOCK_SIZE = 256
# A limited rank is at most this fraction of the axis. Noise needs more, even if it is not white.
_MAX_RANK_FRACTION = 0.2
_BREAK_EVEN_FRACTION = 0.3  # A block of this fraction of an axis costs as much as decomposing it.
_POWER_STEPS = 2  # After two steps, most vectors retain nearly the squared norm of the exact ones.
_CONVERGED_FRACTION = 0.75  # Only this leading fraction of a block is taken as converged.


def truncate_for_compression(X: Tensor, budget: ErrorBudget) -> tuple[Factors, Factors, Tensor]:
    """Run a sequential HOSVD. Return its factors, the vectors to rotate by, and the core.

    Each axis has either a factor or such vectors.
    """
    n_axes = len(X.shape)
    factors: list[np.ndarray | None] = [None] * n_axes
    rotations, discarded = list(factors), 0.0
    for done, axis in enumerate(_order(X.shape)):
        # Truncating the second axis of a matrix discards nothing more.
        axis_budget = budget.split(discarded, 1 if n_axes == 2 else n_axes - done)
        if _n_components(X, axis) <= LONGEST_WHOLE:
            spectrum, truncates = X.leading_vectors(axis, axis_budget), True
        else:
            X = X.times([None] * n_axes, uses=2)  # The search reads this product many times.
            spectrum, truncates = _search(X, axis, axis_budget)
        if truncates:
            factors[axis], discarded = spectrum.vectors, discarded + spectrum.tail
            X = X.projected(only(factors, axis))
        else:
            rotations[axis] = spectrum.vectors
    return factors, rotations, X


def _order(shape: tuple[int, ...]) -> list[int]:
    """Put the sample axis and then long ones last: they cost less once the others have shrunk."""
    if len(shape) == 2:
        return [0, 1] if shape[0] < shape[1] else [1, 0]
    return sorted(range(len(shape)), key=lambda a: (max(shape[a], LONGEST_WHOLE), a == 0))


def _n_components(X: Tensor, axis: int) -> int:
    return min(X.shape[axis], X.size // X.shape[axis])


def _search(X: Tensor, axis: int, budget: ErrorBudget) -> tuple[Spectrum, bool]:
    """Find leading vectors in growing blocks. Also return whether to truncate the axis to them."""
    count, rng = _n_components(X, axis), np.random.default_rng(0)
    vectors, block_size = np.empty((X.shape[axis], 0)), _INITIAL_BLOCK_SIZE
    while True:
        found = _subspace_iteration(X, axis, vectors, block_size, rng)
        converged = found.leading(int(_CONVERGED_FRACTION * block_size))
        is_noise = _residual_is_noise(converged, count, X.size // count)
        gives_up = block_size >= _LARGE_BLOCK_SIZE and not _has_limited_rank(converged, count)
        if converged.tail <= budget.allowed or is_noise or gives_up:
            break
        vectors, block_size = (
            found.vectors,
            block_size * (_GROWTH if block_size < _LARGE_BLOCK_SIZE else 2),
        )
        if block_size >= _BREAK_EVEN_FRACTION * count:
            kept = X.leading_vectors(axis, budget)
            return kept, len(kept.energies) <= max(LONGEST_WHOLE, count // 2)
    # Assume the worst case, a flat spectrum beyond the block. That looks like noise, so use a plain
    # budget unless the residual really is noise.
    rest = np.full(count - block_size, found.tail / (count - block_size))
    budget = budget if is_noise else ErrorBudget(budget.allowed)
    kept = budget.truncate(Spectrum(found.vectors, np.append(found.energies, rest)))
    return (kept, True) if len(kept.energies) <= block_size else (found, False)


def _subspace_iteration(
    X: Tensor, axis: int, initial: np.ndarray, block_size: int, rng: np.random.Generator
) -> Spectrum:
    """Add random vectors to `initial`, and improve them all by power steps."""
    length, n_axes = X.shape[axis], len(X.shape)
    require_memory(
        working_bytes(block_size * (length + X.size // length)),
        f"Finding {block_size} components of an axis of length {length}",
        "Allow a larger error, or compress X in parts.",
    )
    vectors = np.hstack([initial, rng.standard_normal((length, block_size - initial.shape[1]))])
    for step in range(1 + _POWER_STEPS):
        vectors = orthonormalize(vectors)
        slices = X.projected(along(axis, vectors, n_axes)).to_array()
        vectors = X.cross(slices, axis) if step < _POWER_STEPS else vectors
    ritz = tensor_of(slices).leading_vectors(axis, block_size)
    tail = X.projection_error(slices, along(axis, vectors, n_axes)) ** 2
    return Spectrum(vectors @ ritz.vectors, ritz.energies, tail)


def _residual_is_noise(found: Spectrum, count: int, n_fibres: int) -> bool:
    """Return whether the weakest vector is no stronger than noise would make one by chance."""
    # This is the upper edge of the Marchenko-Pastur law, over its mean.
    edge = (1 + math.sqrt(count / n_fibres)) ** 2
    return bool(found.energies[-1] <= edge * found.tail / (count - len(found.energies)))


def _has_limited_rank(found: Spectrum, count: int) -> bool:
    """Return whether the data has a high but limited rank, and not a slowly decaying spectrum.

    Assume so if the residual is at most what the eigenvalues would sum to if they went on decaying
    geometrically at their present rate.
    """
    half = len(found.energies) // 2
    earlier, last = found.energies[-1 - half], found.energies[-1]
    further = max(_MAX_RANK_FRACTION * count, LONGEST_WHOLE) - len(found.energies)
    is_within_reach = 0 < found.tail <= further * last
    return bool(is_within_reach and found.tail * math.log(earlier / last) <= half * last)

"""Truncate the axes for compression, in a time that grows only in step with their lengths.

Decomposing a whole axis takes the cube of its length. On a long axis we therefore search for the
leading vectors alone. If those leave too much to drop, the axis keeps its length, and the vectors
can still gather its strong part by a rotation.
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
_FIRST_WIDTH = 16  # With so few vectors, a product costs little more than reading the data.
_GROWTH = 4  # Each round is this much wider, so all earlier rounds add only a third to its cost.
_USUAL_WIDTH = 256  # A wider search takes longer than all the rest, so it must promise to end.
_MOST_SHARE = 0.2  # The spectrum of noise needs more of its axis than this, even if it is uneven.
_WHOLE_SHARE = 0.3  # A search for this share of an axis costs as much as decomposing all of it.
_POWER_STEPS = 2  # After two steps, most of the vectors capture nearly what the best ones would.
_SETTLED_SHARE = 0.75  # The vectors beyond this share of a search are still far from converged.


def truncate_for_compression(X: Tensor, budget: ErrorBudget) -> tuple[Factors, Factors, Tensor]:
    """Run a sequential HOSVD. Return its factors, the vectors to rotate by, and the core.

    Each axis has either a factor or such vectors.
    """
    n_axes = len(X.shape)
    factors: list[np.ndarray | None] = [None] * n_axes
    rotations, dropped = list(factors), 0.0
    for done, axis in enumerate(_order(X.shape)):
        # A matrix loses nothing more on its second axis.
        share = budget.split(dropped, 1 if n_axes == 2 else n_axes - done)
        if _n_components(X, axis) <= LONGEST_WHOLE:
            spectrum, truncates = X.leading_vectors(axis, share), True
        else:
            X = X.times([None] * n_axes, uses=2)  # The search reads this product many times.
            spectrum, truncates = _search(X, axis, share)
        if truncates:
            factors[axis], dropped = spectrum.vectors, dropped + spectrum.tail
            X = X.projected(only(factors, axis))
        else:
            rotations[axis] = spectrum.vectors
    return factors, rotations, X


def _order(shape: tuple[int, ...]) -> list[int]:
    """Put the dear axes last, when the others have shrunk: the sample axis, and then long ones."""
    if len(shape) == 2:
        return [0, 1] if shape[0] < shape[1] else [1, 0]
    return sorted(range(len(shape)), key=lambda a: (max(shape[a], LONGEST_WHOLE), a == 0))


def _n_components(X: Tensor, axis: int) -> int:
    return min(X.shape[axis], X.size // X.shape[axis])


def _search(X: Tensor, axis: int, budget: ErrorBudget) -> tuple[Spectrum, bool]:
    """Find ever more leading vectors. Also tell whether the budget lets the axis end with them."""
    count, rng = _n_components(X, axis), np.random.default_rng(0)
    vectors, width = np.empty((X.shape[axis], 0)), _FIRST_WIDTH
    while True:
        found = _leading(X, axis, vectors, width, rng)
        settled = found.leading(int(_SETTLED_SHARE * width))
        is_noise = _leaves_noise(settled, count, X.size // count)
        is_spent = width >= _USUAL_WIDTH and not _ends_soon(settled, count)
        if settled.tail <= budget.allowed or is_noise or is_spent:
            break
        vectors, width = found.vectors, width * (_GROWTH if width < _USUAL_WIDTH else 2)
        if width >= _WHOLE_SHARE * count:
            kept = X.leading_vectors(axis, budget)
            return kept, len(kept.energies) <= max(LONGEST_WHOLE, count // 2)
    # What was not found counts as spread evenly, which is the worst case. It then looks like noise,
    # so a budget that would drop noise must not see it unless it is.
    rest = np.full(count - width, found.tail / (count - width))
    budget = budget if is_noise else ErrorBudget(budget.allowed)
    kept = budget.truncate(Spectrum(found.vectors, np.append(found.energies, rest)))
    return (kept, True) if len(kept.energies) <= width else (found, False)


def _leading(
    X: Tensor, axis: int, start: np.ndarray, width: int, rng: np.random.Generator
) -> Spectrum:
    """Add random vectors to `start`, and improve them all by power steps."""
    length, n_axes = X.shape[axis], len(X.shape)
    require_memory(
        working_bytes(width * (length + X.size // length)),
        f"Finding {width} components of an axis of length {length}",
        "Allow a larger error, or compress X in parts.",
    )
    vectors = np.hstack([start, rng.standard_normal((length, width - start.shape[1]))])
    for step in range(1 + _POWER_STEPS):
        vectors = orthonormalize(vectors)
        slices = X.projected(along(axis, vectors, n_axes)).to_array()
        vectors = X.cross(slices, axis) if step < _POWER_STEPS else vectors
    turn = tensor_of(slices).leading_vectors(axis, width)
    tail = X.projection_error(slices, along(axis, vectors, n_axes)) ** 2
    return Spectrum(vectors @ turn.vectors, turn.energies, tail)


def _leaves_noise(found: Spectrum, count: int, n_fibres: int) -> bool:
    """Tell whether the weakest vector is no stronger than noise would make one by chance."""
    # This is the upper edge of the Marchenko-Pastur law, over its mean.
    edge = (1 + math.sqrt(count / n_fibres)) ** 2
    return bool(found.energies[-1] <= edge * found.tail / (count - len(found.energies)))


def _ends_soon(found: Spectrum, count: int) -> bool:
    """Tell data of a high but limited rank from a spectrum that only trails off.

    The first holds no more in its tail than if its energies went on falling at their present rate.
    """
    half = len(found.energies) // 2
    earlier, last = found.energies[-1 - half], found.energies[-1]
    further = max(_MOST_SHARE * count, LONGEST_WHOLE) - len(found.energies)
    is_within_reach = 0 < found.tail <= further * last
    return bool(is_within_reach and found.tail * math.log(earlier / last) <= half * last)

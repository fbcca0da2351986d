"""Score every rank by held-out prediction, from one wide model per fold.

A candidate is the wide model cut down to its ranks. A validation sample of D entries gets p
coordinates, so its residual understates the error of predicting an entry from the others. In a
basis where all entries weigh the same, that error is exactly the residual over 1 - p / D. This
is generalized cross-validation: every entry is held out in turn, at no cost.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.products import flatten_samples, unfold
from .._tensors.ranks import Ranks, compressed_axes, core_shape

_ROUNDING = 1e-12  # of a squared norm
_MOST_ROUNDS = 20


@dataclass(frozen=True)
class Fold:
    """A wide model and the samples that it did not see."""

    n_training: int
    core: np.ndarray | None
    """The model's all-orthogonal core, in any unit; `None` if the sample axis is left alone."""
    held_out: np.ndarray
    """The validation samples' cores, over `norm`."""
    norm: float
    """The norm of the validation samples."""

    def explained(self, ranks: Ranks, axis: int, count: int) -> np.ndarray:
        """Return the share of the squared norm that ranks 1 to `count` on one axis explain."""
        cut = (slice(None), *(slice(count if a == axis else r) for a, r in enumerate(ranks) if a))
        held_out = self.held_out[cut]
        if self.core is None:
            return np.cumsum((unfold(held_out, axis) ** 2).sum(1))
        core = self.core[cut]
        if axis == 0:
            rows = flatten_samples(core)
            return np.cumsum(_by_component(rows @ rows.T, flatten_samples(held_out) @ rows.T))[
                :count
            ]
        shares, gram, overlaps = [], np.zeros(()), np.zeros(())
        for column in range(count):
            rows = flatten_samples(core.take(column, axis))
            gram = gram + rows @ rows.T
            overlaps = overlaps + flatten_samples(held_out.take(column, axis)) @ rows.T
            shares.append(_by_component(gram, overlaps)[: ranks[0]].sum())
        return np.array(shares)


def _by_component(gram: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """Return what each principal direction of some slices explains, strongest first."""
    energies, directions = np.linalg.eigh(gram)
    explained = ((overlaps @ directions) ** 2).sum(0)
    is_real = energies > 1e-14 * energies[-1]
    return np.divide(explained, energies, out=np.zeros_like(energies), where=is_real)[::-1]


def error_curves(
    folds: Sequence[Fold], shape: tuple[int, ...], widest: Ranks
) -> list[np.ndarray | None]:
    """Return each axis's relative error by rank, with the other axes at their best ranks."""
    largest = max(fold.norm for fold in folds) or 1.0
    weights = np.array([(fold.norm / largest) ** 2 for fold in folds])
    weights /= weights.sum() or 1.0
    n_training, size = np.mean([fold.n_training for fold in folds]), math.prod(shape[1:])

    def inflation(ranks: Ranks) -> float:
        coordinates = min(math.prod(core_shape(shape, ranks)[1:]), ranks[0] or math.inf)
        # A useless column of a factor costs so little that chance could hide it. So each of its
        # entries is charged the variance that it adds.
        entries = sum(shape[axis] * (ranks[axis] or 0) for axis in compressed_axes(ranks, 1))
        free = 1 - coordinates / size
        return (1 + entries / (n_training * size)) / free**2 if free else math.inf

    @functools.cache
    def curve(others: Ranks, axis: int) -> np.ndarray:
        count = widest[axis] or 0
        lost = weights @ [1 - fold.explained(others, axis, count) for fold in folds]
        factors = np.array([inflation(_with(others, axis, rank)) for rank in range(1, count + 1)])
        # With a coordinate for every entry, a hidden one can only be predicted as zero.
        squares = np.where(factors < math.inf, np.maximum(lost, _ROUNDING) * factors, 1.0)
        return np.sqrt(np.maximum(squares, squares.min() + _ROUNDING / 10))  # near ties are ties

    ranks = widest
    curves: list[np.ndarray | None] = [None] * len(shape)
    for _ in range(_MOST_ROUNDS):
        before = ranks
        for axis in compressed_axes(widest):
            curves[axis] = errors = curve(_with(ranks, axis, None), axis)
            ranks = _with(ranks, axis, int(errors.argmin()) + 1)
        if ranks == before:
            break
    return curves


def smallest_ranks(curves: Sequence[np.ndarray | None], tolerance: float) -> Ranks:
    """Take on each axis the first rank whose error is within `tolerance` of the least."""
    return tuple(
        None if errors is None else int(np.argmax(errors <= (1 + tolerance) * errors.min())) + 1
        for errors in curves
    )


def _with(ranks: Ranks, axis: int, rank: int | None) -> Ranks:
    return (*ranks[:axis], rank, *ranks[axis + 1 :])

"""Score every rank by held-out prediction, from one wide model per fold.

Along a feature axis, each slice of the validation samples is hidden in turn, and predicted from
the others with the first r columns of the factor. That takes no refit: the error is the slice's
residual over 1 - h, where its leverage h is the squared norm of its row of those columns.

The sample axis has no slices to hide in a new sample, and a short axis has too few. There
single entries are hidden, in a basis where all have the same leverage: generalized
cross-validation.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.products import Factors, flatten_samples, mode_product, unfold
from .._tensors.ranks import Ranks, compressed_axes

_ROUNDING = 1e-12  # of a squared norm
_FEWEST_SLICES = 8
_MOST_ROUNDS = 10


@dataclass(frozen=True)
class Fold:
    """A wide model and the samples that it did not see. Errors are squared, and relative."""

    factors: Factors
    """`None` on the sample axis."""
    core: np.ndarray | None
    """The model's all-orthogonal core, in any unit; `None` if the sample axis is left alone."""
    partials: dict[int, np.ndarray]
    """For some axes, the validation samples over `norm`, projected on the other factors."""
    norm: float

    def errors(self, ranks: Ranks, axis: int, count: int) -> np.ndarray:
        """Return the errors at ranks 1 to `count` on one axis, with the others at `ranks`."""
        cut = (slice(None), *(slice(None if a == axis else r) for a, r in enumerate(ranks) if a))
        if axis and len(self.factors[axis]) >= _FEWEST_SLICES:
            return _slice_errors(unfold(self.partials[axis][cut], axis), self.factors[axis])
        cores, steps = self._cores[cut], np.arange(1, count + 1)
        width = math.prod(cores.shape[1:])
        if axis:
            explained, widths = (unfold(cores, axis) ** 2).sum(1), steps * (width // count)
        else:
            assert self.core is not None
            _, _, basis = np.linalg.svd(flatten_samples(self.core[cut]), full_matrices=False)
            explained = ((flatten_samples(cores) @ basis.T) ** 2).sum(0)
            explained, widths = np.pad(explained, (0, count))[:count], np.minimum(steps, width)
        free = np.maximum(1 - widths / self._n_live, 0)
        lost = np.maximum(1 - np.cumsum(explained), _ROUNDING)
        return np.divide(lost, free**2, out=np.full(count, np.inf), where=free > 0)

    @functools.cached_property
    def _cores(self) -> np.ndarray:
        axis, partial = next(iter(self.partials.items()))
        factor = self.factors[axis]
        return partial if factor is None else mode_product(partial, factor.T, axis)

    @functools.cached_property
    def _n_live(self) -> int:
        """Count the entries of a sample, but for slices of padding, which hold no noise either."""
        lengths = list(self._cores.shape)
        for axis, partial in self.partials.items():
            energies = (unfold(partial, axis) ** 2).sum(1)
            lengths[axis] = max(np.count_nonzero(energies > _ROUNDING * energies.mean()), 1)
        return math.prod(lengths[1:])


def _slice_errors(slices: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Predict each row of `slices` from the others, with ever more columns of the factor."""
    norms, codes = np.einsum("ij,ij->i", slices, slices)[:, None], factor.T @ slices
    products = codes @ codes.T
    # What each further column changes in each row's squared residual.
    changes = factor * (factor @ (np.triu(products) + np.triu(products, 1)) - 2 * slices @ codes.T)
    residuals = np.maximum(norms + changes.cumsum(1), _ROUNDING * norms)
    free = 1 - (factor**2).cumsum(1)
    # A slice that has a column to itself can only be predicted as zero.
    errors = np.divide(residuals, free**2, out=norms + 0 * free, where=free > 1e-5).sum(0)
    errors[len(factor) - 1 :] = np.inf
    return errors + max(1 - norms.sum(), _ROUNDING)


def error_curves(folds: Sequence[Fold], widest: Ranks) -> list[np.ndarray | None]:
    """Return each axis's relative error by rank, with the feature axes at their best ranks."""
    largest = max(fold.norm for fold in folds) or 1.0
    weights = np.array([(fold.norm / largest) ** 2 for fold in folds]) + 1e-300

    def curve(ranks: Ranks, axis: int) -> np.ndarray:
        by_fold = [fold.errors(ranks, axis, widest[axis] or 0) for fold in folds]
        squares = np.average(by_fold, 0, weights)
        # A rank that leaves nothing to predict from counts as the worst.
        squares = np.minimum(squares, squares.max(initial=1, where=np.isfinite(squares)))
        return np.sqrt(np.maximum(squares, squares.min() + 10 * _ROUNDING))  # near ties are ties

    ranks = list(widest)
    curves: list[np.ndarray | None] = [None] * len(widest)
    for _ in range(_MOST_ROUNDS):
        before = list(ranks)
        for axis in compressed_axes(widest, 1):
            curves[axis] = errors = curve(tuple(ranks), axis)
            ranks[axis] = int(errors.argmin()) + 1
        if ranks == before:
            break
    if widest[0] is not None:
        curves[0] = curve(tuple(ranks), 0)
    return curves


def smallest_ranks(curves: Sequence[np.ndarray | None], tolerance: float) -> Ranks:
    """Take on each axis the first rank whose error is within `tolerance` of the least."""
    return tuple(
        None if errors is None else int(np.argmax(errors <= (1 + tolerance) * errors.min())) + 1
        for errors in curves
    )

"""The HOOI loop: update each factor in turn, with the others fixed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

from ..._kernels.backend import Array
from ..._kernels.products import Factors, only, squared_norm
from ..._model.decomposition import Decomposition
from ..._tensors import Accuracy, Tensor
from ..._tensors.ranks import Ranks, compressed_axes
from ..progress import Progress, Stopping, stage
from .momentum import Momentum


@dataclass(frozen=True)
class Iterate:
    """The factors after a sweep, and the projection of the data on them."""

    factors: Factors
    projection: Tensor
    captured: float  # a close lower bound on the squared norm of the core

    @functools.cached_property
    @stage("core")
    def core(self) -> Array:
        """The projection as an array."""
        return self.projection.to_array()


@stage("factors")
def sweep(
    X: Tensor,
    ranks: Ranks,
    start: Factors,
    accuracy: Accuracy,
    is_enough: Callable[[float], bool] = lambda captured: False,
) -> Iterate:
    """Update every factor, or the sample factor alone if what it captures `is_enough`."""
    factors = list(start)
    if not compressed_axes(ranks):
        return Iterate(factors, X, X.squared_norm)
    for axis, partial in X.projected_on_all_but_each(factors, ranks):
        spectrum = partial.leading_vectors(axis, ranks[axis] or 0, factors[axis], accuracy)
        factors[axis] = spectrum.vectors
        if axis == 0 and is_enough(spectrum.captured):
            break
    return Iterate(factors, partial.projected(only(factors, axis)), spectrum.captured)


def hooi(
    X: Tensor, ranks: Ranks, start: Factors, stopping: Stopping, start_error: float = math.inf
) -> Decomposition:
    """Sweep from `start`, whose error may be known, until the error settles."""
    progress, momentum = Progress(X, stopping, start_error=start_error), Momentum(start)
    while progress.running:
        new = sweep(X, ranks, momentum.start, progress.accuracy, progress.is_enough)
        error = X.identity_error(new.captured) or X.residual(new.core, new.factors)
        if progress.improves(error):
            best = new
            progress.record(error)
            progress.judge_start()
            momentum.follow(new.factors, progress.errors)
        elif not momentum.take_back():
            progress.record(progress.errors[-1])  # a plain sweep loses only to rounding
    error = X.identity_error(squared_norm(best.core)) or progress.errors[-1]
    history = (*progress.errors[:-1], min(error, progress.errors[-1]))
    return Decomposition(best.core, best.factors, error, history, progress.converged)

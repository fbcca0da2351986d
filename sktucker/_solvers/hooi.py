"""Higher-order orthogonal iteration: update each factor in turn, with the others fixed."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from .._kernels.backend import Array, cast_like
from .._kernels.products import Factors, only, squared_norm, without
from .._kernels.spectral import Spectrum, orthonormalize
from .._model.decomposition import Decomposition
from .._tensors import EXACT, Accuracy, Tensor
from .._tensors.ranks import Ranks, compressed_axes
from .hosvd import truncate_axes
from .momentum import Momentum
from .stopping import Convergence, StoppingRule

Init: TypeAlias = "str | Factors"
"""The name of a start ("auto", "hosvd" or "random"), or the factors themselves."""


@dataclass(frozen=True)
class Iterate:
    """The factors after a sweep, and the projection of the data on them."""

    factors: Factors
    projection: Tensor
    captured: float
    """The squared norm of the projection, or a close lower bound on it."""
    spectra: dict[int, Spectrum] = field(default_factory=dict)
    """What each updated factor came from."""

    @functools.cached_property
    def core(self) -> Array:
        """The projection as an array."""
        return self.projection.to_array()


def sweep(
    X: Tensor, ranks: Ranks, start: Factors, accuracy: Accuracy, order: Sequence[int] = ()
) -> Iterate:
    """Update every factor, in order, so `start` need not have the first."""
    factors, spectra = list(start), {}
    if not compressed_axes(ranks):
        return Iterate(factors, X, X.squared_norm)
    for axis, partial in X.projected_on_all_but_each(factors, ranks, order):
        spectrum = partial.leading_vectors(axis, ranks[axis] or 0, factors[axis], accuracy)
        factors[axis], spectra[axis] = spectrum.vectors, spectrum
    return Iterate(factors, partial.projected(only(factors, axis)), spectrum.captured, spectra)


def hooi(
    X: Tensor,
    ranks: Ranks,
    start: Factors,
    stopping: StoppingRule,
    start_error: float = math.inf,
    first: Iterate | None = None,
) -> Decomposition:
    """Sweep from `start` until the error settles. Its error and the first sweep may be known."""
    progress, momentum = Convergence(X, stopping, start_error=start_error), Momentum()
    previous, order = start, list(first.spectra) if first else []
    while progress.running:
        new, first = first or sweep(X, ranks, start, progress.accuracy, order), None
        error = X.error_from_norm(new.captured) or X.residual(new.core, new.factors)
        if progress.improves(error):
            progress.record(error)
            _forecast(X, progress, new)
            start = _beyond(previous, new, momentum.next_weight(progress.errors))
            best, previous = new, new.factors
        elif momentum.restart():
            start = best.factors
        else:
            # A plain sweep loses only to rounding. Unless the error itself is that small, its
            # factors are still the better ones.
            best = best if X.error_from_norm(new.captured) is None else new
            progress.record(progress.errors[-1])
    error = X.error_from_norm(squared_norm(best.core)) or progress.errors[-1]
    history = (*progress.errors[:-1], min(error, progress.errors[-1]))
    return Decomposition(best.core, best.factors, error, history, progress.converged)


def _forecast(X: Tensor, progress: Convergence, new: Iterate) -> None:
    """Skip a sweep that would only confirm convergence.

    The first factor gains again only as far as all the others have moved since its update. So the
    two halves of a sweep are that factor, and the rest.
    """
    spectra = list(new.spectra.values())
    if len(spectra) < 2 or (halfway := X.error_from_norm(spectra[0].captured)) is None:
        return
    error = progress.errors[-1]
    progress.note_half_sweep(halfway)
    progress.converged |= progress.note_half_sweep(error)
    if len(progress.errors) == 1:
        progress.converged |= progress.has_converged(2 * (halfway - error), error)


def _beyond(old: Factors, new: Iterate, weight: float) -> Factors:
    """Move the factors on by a fraction of their last step. A sweep ignores the first one."""
    ahead = list(new.factors)
    for axis in list(new.spectra)[1:] if weight else ():
        step = ahead[axis] - old[axis] @ (old[axis].T @ ahead[axis])
        ahead[axis] = orthonormalize(ahead[axis] + weight * step)
    return ahead


def hosvd_factors(X: Tensor, ranks: Ranks, accuracy: Accuracy, *, sequential: bool) -> Factors:
    """Return the feature factors of an HOSVD. A sweep begins by solving the sample factor."""
    return truncate_axes(X, (None, *ranks[1:]), accuracy, sequential=sequential)[0]


def factors_from_init(X: Tensor, ranks: Ranks, init: Init, rng: np.random.Generator) -> Factors:
    """Build the start for any `init` but "auto", which is the pipeline's."""
    if init == "hosvd":
        return hosvd_factors(X, ranks, EXACT, sequential=False)
    if init == "random":
        shapes = zip(X.shape, without(ranks, 0), strict=True)
        init = [rank and rng.standard_normal((length, rank)) for length, rank in shapes]
    return [
        None if rank is None or f is None else orthonormalize(cast_like(f, X.template)[:, :rank])
        for f, rank in zip(init, ranks, strict=True)
    ]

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
"""The name of an initial guess ("auto", "hosvd" or "random"), or the initial factors."""


@dataclass(frozen=True)
class Iterate:
    """The factors after a sweep, and the projection of the data on them."""

    factors: Factors
    projection: Tensor
    retained: float
    """The squared norm of the projection, or a close lower bound on it."""
    spectra: dict[int, Spectrum] = field(default_factory=dict)
    """The singular vectors and values behind each updated factor, in the order of the updates."""

    @functools.cached_property
    def core(self) -> Array:
        """The projection as an array."""
        return self.projection.to_array()


def sweep(
    X: Tensor, ranks: Ranks, initial: Factors, accuracy: Accuracy, order: Sequence[int] = ()
) -> Iterate:
    """Update every factor once. The first one to be updated needs no initial guess."""
    factors, spectra = list(initial), {}
    if not compressed_axes(ranks):
        return Iterate(factors, X, X.squared_norm)
    for axis, partial in X.projected_on_all_but_each(factors, ranks, order):
        spectrum = partial.leading_vectors(axis, ranks[axis] or 0, factors[axis], accuracy)
        factors[axis], spectra[axis] = spectrum.vectors, spectrum
    return Iterate(factors, partial.projected(only(factors, axis)), spectrum.retained, spectra)


def hooi(
    X: Tensor,
    ranks: Ranks,
    initial: Factors,
    stopping: StoppingRule,
    initial_error: float = math.inf,
    first: Iterate | None = None,
) -> Decomposition:
    """Sweep from the initial factors until the error converges.

    A caller that already has their error, or the `first` sweep from them, passes it in.
    """
    progress, momentum = Convergence(X, stopping, initial_error=initial_error), Momentum()
    previous, order = initial, list(first.spectra) if first else []
    while progress.running:
        new, first = first or sweep(X, ranks, initial, progress.accuracy, order), None
        error = X.error_from_norm(new.retained) or X.residual(new.core, new.factors)
        if progress.improves(error):
            progress.record(error)
            _predict_convergence(X, progress, new)
            initial = _extrapolated(previous, new, momentum.next_weight(progress.errors))
            best, previous = new, new.factors
        elif momentum.restart():
            initial = best.factors
        else:
            # Without momentum, only roundoff can make a sweep raise the error. So its factors are
            # still the better ones, unless the error is itself near roundoff.
            best = best if X.error_from_norm(new.retained) is None else new
            progress.record(progress.errors[-1])
    error = X.error_from_norm(squared_norm(best.core)) or progress.errors[-1]
    history = (*progress.errors[:-1], min(error, progress.errors[-1]))
    return Decomposition(best.core, best.factors, error, history, progress.converged)


def _predict_convergence(X: Tensor, progress: Convergence, new: Iterate) -> None:
    """Declare convergence if the next sweep is predicted only to confirm it.

    The prediction treats the update of the first factor as one half of the sweep, and the other
    updates as the second half: the first factor can improve again only if the others have moved.
    """
    spectra = list(new.spectra.values())
    if len(spectra) < 2 or (halfway := X.error_from_norm(spectra[0].retained)) is None:
        return
    error = progress.errors[-1]
    progress.note_half_sweep(halfway)
    progress.converged |= progress.note_half_sweep(error)
    if len(progress.errors) == 1:
        progress.converged |= progress.has_converged(2 * (halfway - error), error)


def _extrapolated(old: Factors, new: Iterate, weight: float) -> Factors:
    """Extrapolate each factor along its last step, except the one that a sweep solves first."""
    ahead = list(new.factors)
    for axis in list(new.spectra)[1:] if weight else ():
        step = ahead[axis] - old[axis] @ (old[axis].T @ ahead[axis])
        ahead[axis] = orthonormalize(ahead[axis] + weight * step)
    return ahead


def hosvd_factors(X: Tensor, ranks: Ranks, accuracy: Accuracy, *, sequential: bool) -> Factors:
    """Return the feature factors of an HOSVD. A sweep begins by solving the sample factor."""
    return truncate_axes(X, (None, *ranks[1:]), accuracy, sequential=sequential)[0]


def factors_from_init(X: Tensor, ranks: Ranks, init: Init, rng: np.random.Generator) -> Factors:
    """Return the initial factors for any `init` but "auto", which `pipeline.py` handles."""
    if init == "hosvd":
        return hosvd_factors(X, ranks, EXACT, sequential=False)
    if init == "random":
        shapes = zip(X.shape, without(ranks, 0), strict=True)
        init = [rank and rng.standard_normal((length, rank)) for length, rank in shapes]
    return [
        None if rank is None or f is None else orthonormalize(cast_like(f, X.template)[:, :rank])
        for f, rank in zip(init, ranks, strict=True)
    ]

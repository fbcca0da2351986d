"""Higher-order orthogonal iteration: update each factor in turn, with the others fixed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from .._kernels.backend import Array, like
from .._kernels.products import Factors, along, expand, only, squared_norm, without
from .._kernels.spectral import Spectrum, orthonormalize
from .._model.decomposition import Decomposition
from .._tensors import EXACT, Accuracy, Tensor, TuckerForm
from .._tensors.ranks import Ranks, compressed_axes, truncating
from .hosvd import truncate_axes
from .momentum import Momentum
from .stopping import Progress, Stopping

# If a sweep gains over this many times what its first factor did, that gain forecasts nothing.
_MOST_FORECAST = 10
_LEFT_BY_HALF = 0.1  # Factors that moved together leave each other about this share of the gain.
_FAST_RATIO = 0.25  # Only gains that shrink at least this fast are left unconfirmed.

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
    X: Tensor,
    ranks: Ranks,
    start: Factors,
    accuracy: Accuracy,
    may_end: Callable[[float], bool] = lambda captured: False,
    skipped: int | None = None,
    order: Sequence[int] = (),
) -> Iterate:
    """Update every factor but the `skipped` one, in order, so `start` need not have the first.

    `may_end` is told what the new first factor captures, and may end the sweep there.
    """
    factors, axes, spectra = list(start), compressed_axes(ranks), {}
    if not axes:
        return Iterate(factors, X, X.squared_norm)
    for axis, partial in X.projected_on_all_but_each(factors, ranks, order, skipped):
        spectrum = partial.leading_vectors(axis, ranks[axis] or 0, factors[axis], accuracy)
        factors[axis], spectra[axis] = spectrum.vectors, spectrum
        if axis == axes[0] and may_end(spectrum.captured):
            break
    return Iterate(factors, partial.projected(only(factors, axis)), spectrum.captured, spectra)


def hooi(
    X: Tensor,
    ranks: Ranks,
    start: Factors,
    stopping: Stopping,
    start_error: float = math.inf,
    first: Iterate | None = None,
) -> Decomposition:
    """Sweep from `start` until the error settles. Its error and the first sweep may be known."""
    progress, momentum = Progress(X, stopping, start_error=start_error), Momentum()
    forecast, previous = _Forecast(X, progress), start
    while progress.running:
        new = first or sweep(X, ranks, start, progress.accuracy, forecast.note_first_factor)
        first = None
        error = X.identity_error(new.captured) or X.residual(new.core, new.factors)
        if progress.improves(error):
            progress.record(error)
            forecast.note_sweep()
            start = _beyond(previous, new.factors, momentum.next_weight(progress.errors))
            best, previous = new, new.factors
        elif momentum.restart():
            start = best.factors
        else:
            # A plain sweep loses only to rounding. Unless the error itself is that small, its
            # factors are still the better ones.
            best = best if X.identity_error(new.captured) is None else new
            progress.record(progress.errors[-1])
    error = X.identity_error(squared_norm(best.core)) or progress.errors[-1]
    history = (*progress.errors[:-1], min(error, progress.errors[-1]))
    return Decomposition(best.core, best.factors, error, history, progress.converged)


class _Forecast:
    """Saves the reads of the data that would only confirm that a fit has settled.

    A sweep reads the data once for its first factor and once for the others. What one half has
    just gained tells what the other is about to. Each forecast is doubled for safety.
    """

    def __init__(self, X: Tensor, progress: Progress) -> None:
        self._X, self._progress = X, progress
        self._first_gain: float | None = None

    def note_first_factor(self, captured: float) -> bool:
        """Note that factor's gain; tell whether, going by the sweep before, it may end this one."""
        progress, error = self._progress, self._X.identity_error(captured)
        errors, earlier_gain = [progress.start_error, *progress.errors], self._first_gain
        self._first_gain = errors[-1] - error if error else 0.0
        if error is None or not progress.errors or not progress.improves(error):
            return False
        if earlier_gain is None:  # The start made the first half of the sweep before.
            left = _LEFT_BY_HALF * (errors[-2] - errors[-1])
            is_little = left <= progress.stopping.error_tol * error
            return is_little and progress.is_settled(2 * self._first_gain, error)
        if not 0 < earlier_gain < math.inf:
            return False
        whole_over_half = (errors[-2] - errors[-1]) / earlier_gain
        return whole_over_half <= _MOST_FORECAST and progress.is_settled(
            2 * whole_over_half * self._first_gain, error
        )

    def note_sweep(self) -> None:
        """Stop if the next sweep would be the last, going by the gains so far."""
        progress, first_gain = self._progress, self._first_gain or 0.0
        *earlier, gain = (a - b for a, b in pairwise([progress.start_error, *progress.errors]))
        if earlier and 0 < gain < _FAST_RATIO * earlier[-1] < math.inf:
            # Early gains shrink faster than later ones, so no lower ratio is trusted.
            progress.skip_last_sweep(gain * max(2 * gain / earlier[-1], _FAST_RATIO))
        elif not earlier and 0 < first_gain < math.inf:
            # The first factor will gain again only as far as the others have moved.
            progress.skip_last_sweep(2 * (gain - first_gain))


def _beyond(old: Factors, new: Factors, weight: float) -> Factors:
    """Move the feature factors on by a share of the way that they have just come."""
    ahead = list(new)
    for axis in compressed_axes(new, 1) if weight else ():
        step = new[axis] - old[axis] @ (old[axis].T @ new[axis])
        ahead[axis] = orthonormalize(new[axis] + weight * step)
    return ahead


def hooi_by_power_steps(
    X: Tensor, ranks: Ranks, form: TuckerForm, start: Factors, stopping: Stopping
) -> Decomposition:
    """Run HOOI on very many small samples, in one read of the data per sweep.

    `form` is X projected on a basis of the samples with spare columns. HOOI within that basis
    alternates with a power step of the basis. The new basis holds the best sample factor for the
    last core, so the error never rises.
    """
    progress = Progress(X, stopping)
    features, ranks = without(start, 0), truncating(form.core.shape, ranks)
    while True:
        inner = hooi(form.core, ranks, features, stopping.quiet)
        features = without(inner.factors, 0)
        error = X.identity_error(squared_norm(inner.core))
        progress.record(error or X.residual(inner.core, form.lifted(inner.factors)))
        if not progress.running:
            factors = form.lifted(inner.factors)
            return progress.attach(Decomposition(inner.core, factors, progress.errors[-1]))
        cores = form.core.projected(features)
        turn = cores.leading_vectors(0, cores.shape[0]).vectors
        probe = expand(cores.projected(along(0, turn, len(ranks))).to_array(), features)
        del form
        basis, projected = X.power_step(0, probe)
        form = TuckerForm(projected, along(0, basis, len(ranks)))


def hosvd_start(X: Tensor, ranks: Ranks, accuracy: Accuracy, *, sequential: bool) -> Factors:
    """Return the feature factors of an HOSVD. A sweep begins by solving the sample factor."""
    return truncate_axes(X, (None, *ranks[1:]), accuracy, sequential=sequential)[0]


def plain_start(X: Tensor, ranks: Ranks, init: Init, rng: np.random.Generator) -> Factors:
    """Build the start for any `init` but "auto", which is the pipeline's."""
    if init == "hosvd":
        return hosvd_start(X, ranks, EXACT, sequential=False)
    if init == "random":
        shapes = zip(X.shape, without(ranks, 0), strict=True)
        init = [rank and rng.standard_normal((length, rank)) for length, rank in shapes]
    return [
        None if rank is None or f is None else orthonormalize(like(f, X.template)[:, :rank])
        for f, rank in zip(init, ranks, strict=True)
    ]

"""HOOI on the observed entries alone, by filling the holes from the model."""

from __future__ import annotations

import math
import operator
from dataclasses import replace

import numpy as np

from .._kernels.backend import Array, is_observed, like, to_scalars, zero_missing
from .._kernels.products import Factors, expand, fibres, flatten_samples, squared_norm, without
from .._sources import Gather, Source
from .centering import observed_mean
from .hooi import sweep
from .hosvd import hosvd
from .progress import History, Stopping
from .ranks import Budget, Ranks, truncating
from .residuals import sample_cores
from .result import Decomposition

_PILOT_SWEEPS = 5


def empty_slices(source: Source) -> list[np.ndarray]:
    """List, for each axis, the slices in which nothing is observed."""

    def tally(piece: Array, _: slice) -> tuple[Array, Array]:
        observed = is_observed(piece)
        return flatten_samples(observed).sum(1), observed.sum(0)

    per_sample, per_feature = source.scan(tally, Gather.STACK, operator.add)
    counts = [per_sample, *(fibres(per_feature, a).sum(1) for a in range(per_feature.ndim))]
    return [np.flatnonzero(to_scalars(count) == 0) for count in counts]


def fill_with_means(source: Source) -> Source:
    """Put each feature's mean in its holes; an empty sample becomes zero."""
    mean = like(observed_mean(source), source.template)

    def fill(piece: Array) -> Array:
        observed = is_observed(piece)
        seen = flatten_samples(observed).any(1).reshape((-1,) + (1,) * mean.ndim)
        return zero_missing(piece) + mean * (seen & ~observed)

    return source.derive(fill)


def hooi_observed(
    source: Source, filled: Source, ranks: Ranks, factors: Factors, stopping: Stopping
) -> Decomposition:
    """Alternate one HOOI sweep on `filled` with refilling it from the model.

    Each round is a projected gradient step on the observed error, and a unit step
    cannot raise that error. Where most entries are missing, longer steps converge
    several times faster, so they are tried and taken back if they overshoot.
    """
    history = History(source, stopping, negligible=stopping.tol / 100)
    longest = source.size / max(source.size - source.n_missing, 1)
    step, best = 1.0, None
    while history.running:
        state = sweep(filled, ranks, factors, stopping.accuracy(source))
        core, updated = state.core, state.factors
        del state, filled
        longer = min(2 * step, longest)
        filled, error = _refill(source, core, updated, longer)
        if best is None or error < best.error:
            best, factors, step = Decomposition(core, updated, error), updated, longer
        elif step > 1:
            step, longest = 1.0, max(0.7 * step, 1.0)
            del filled
            filled, _ = _refill(source, best.core, best.factors, step)
            continue
        history.add(best.error)
    assert best is not None
    return Decomposition(
        best.core, best.factors, best.error, tuple(history.errors), history.converged
    )


def fill_within_budget(
    source: Source, filled: Source, budget: Budget, stopping: Stopping
) -> Source:
    """Fill from models that grow until one is within `budget` on the observed entries.

    Ranks chosen on a crude fill would be too high, and would keep that fill in place.
    """
    brief = replace(stopping, max_iter=_PILOT_SWEEPS, report=None)
    # Only about the observed share of a residual shows as structure; ask for half of that.
    progress = 1 - (1 - source.n_missing / source.size) / 2
    allowed = math.inf
    while allowed > budget.allowed:
        pilot = hosvd(filled, Budget(allowed), sequential=True)
        ranks = truncating(source.shape, tuple(pilot.core.shape))
        start = [None if rank is None else f for rank, f in zip(ranks, pilot.factors, strict=True)]
        model = hooi_observed(source, filled, ranks, start, brief)
        filled, error = _refill(source, model.core, model.factors, 1.0)
        allowed = progress * min(error**2, allowed)
    return filled


def _refill(source: Source, core: Array, factors: Factors, step: float) -> tuple[Source, float]:
    """Return the model plus `step` times its observed residual, and the error."""
    sample_factor, features = factors[0], without(factors, 0)

    def refill(piece: Array, rows: slice) -> tuple[Array, float]:
        model = expand(sample_cores(core, sample_factor, rows), features)
        residual = zero_missing(piece - model)
        return model + step * residual, squared_norm(residual)

    filled, squared_error = source.scan(refill, Gather.STORE, operator.add)
    return filled, math.sqrt(squared_error)

"""HOOI on the observed entries alone, by filling the holes from the model."""

from __future__ import annotations

import math
from dataclasses import replace

from .._kernels.products import Factors
from .._model.decomposition import Decomposition
from .._tensors import IncompleteTensor, Tensor
from .._tensors.ranks import Budget, Ranks, truncating
from .hooi import HOOI
from .hooi.algorithm import sweep
from .hosvd import hosvd
from .progress import Progress, Stopping
from .start import make_start

_PILOT_SWEEPS = 5


class ObservedHOOI(HOOI):
    """HOOI for data that may have holes."""

    def solve(self, X: Tensor, ranks: Ranks) -> Decomposition:
        if not (isinstance(X, IncompleteTensor) and X.n_missing):
            return super().solve(X, ranks)
        return self._solve_from(X, X.filled_with_means(), ranks)

    def solve_within(self, X: Tensor, budget: Budget) -> Decomposition:
        if not (isinstance(X, IncompleteTensor) and X.n_missing):
            return super().solve_within(X, budget)
        filled = _fill_within(X, budget, self.stopping)
        pilot = hosvd(filled, budget, sequential=True)
        return replace(self, init=pilot.factors)._solve_from(X, filled, tuple(pilot.core.shape))

    def _solve_from(self, X: IncompleteTensor, filled: Tensor, ranks: Ranks) -> Decomposition:
        ranks = truncating(X.shape, ranks)
        start = make_start(filled, ranks, self.init, self.rng)
        return _iterate(X, filled, ranks, start, self.stopping)


def _iterate(
    X: IncompleteTensor, filled: Tensor, ranks: Ranks, factors: Factors, stopping: Stopping
) -> Decomposition:
    """Alternate one HOOI sweep on `filled` with refilling it from the model.

    Each round is a projected gradient step on the observed error, and a unit step
    cannot raise that error. Where most entries are missing, longer steps converge
    several times faster, so they are tried and taken back if they overshoot.
    """
    progress = Progress(X, stopping, negligible=stopping.tol / 100)
    longest = X.size / max(X.size - X.n_missing, 1)
    step, best = 1.0, None
    while progress.running:
        state = sweep(filled, ranks, factors, stopping.accuracy(X))
        core, updated = state.core, state.factors
        del state, filled
        longer = min(2 * step, longest)
        filled, error = X.filled_from(core, updated, longer)
        if best is None or error < best.error:
            best, factors, step = Decomposition(core, updated, error), updated, longer
        elif step > 1:
            step, longest = 1.0, max(0.7 * step, 1.0)
            del filled
            filled, _ = X.filled_from(best.core, best.factors, step)
            continue
        progress.record(best.error)
    assert best is not None
    return progress.attach(best)


def _fill_within(X: IncompleteTensor, budget: Budget, stopping: Stopping) -> Tensor:
    """Fill from models that grow until one is within `budget` on the observed entries.

    Ranks chosen on a crude fill would be too high, and would keep that fill in place.
    """
    brief = replace(stopping, max_iter=_PILOT_SWEEPS, report=None)
    # Only about the observed share of a residual shows as structure; ask for half of that.
    shrink = 1 - (1 - X.n_missing / X.size) / 2
    filled, allowed = X.filled_with_means(), math.inf
    while allowed > budget.allowed:
        pilot = hosvd(filled, Budget(allowed), sequential=True)
        ranks = truncating(X.shape, tuple(pilot.core.shape))
        start = [None if rank is None else f for rank, f in zip(ranks, pilot.factors, strict=True)]
        model = _iterate(X, filled, ranks, start, brief)
        filled, error = X.filled_from(model.core, model.factors, 1.0)
        allowed = shrink * min(error**2, allowed)
    return filled

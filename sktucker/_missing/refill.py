"""Let a solver fit the observed entries alone, by filling the holes from its model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from .._model.decomposition import Decomposition
from .._solvers.momentum import Momentum
from .._solvers.stopping import Convergence
from .._tensors import DenseTensor, IncompleteTensor
from .._tensors.incomplete import Model, Weighted

_ANCHOR_WEIGHT = 0.1  # The weight of a hole's distance from the anchor, relative to a residual.
_SHORT_STREAK = 3  # A failure within this many steps is due to the step length, not to momentum.

Improve: TypeAlias = Callable[[DenseTensor, Decomposition | None, float], Decomposition]
"""Maps the filled data, the best model so far and the fill's step length to a better model."""


def refill_until_converged(
    X: IncompleteTensor,
    filled: DenseTensor,
    improve: Improve,
    anchor: Decomposition | None,
    progress: Convergence,
) -> Decomposition:
    """Alternate `improve` with refilling the holes from its model.

    A plain round is a projected gradient step, and the rounds end when the observed error
    converges. A longer step with momentum converges several times faster, so it is tried, and
    undone if it raises the error.

    A fill that the observations hardly constrain would drift without bound. So the holes are
    regularized towards the `anchor`: a model of lower rank, or the earlier model of a warm start.
    The weight falls with the error.
    """
    # The gradient covers only the observed entries, so the step may be the inverse of their
    # fraction.
    step, longest_step = 1.0, X.size / X.n_observed
    # However many the holes are, together they must weigh far less than the observed entries.
    weight = _ANCHOR_WEIGHT * min(X.n_observed / X.n_missing, 1.0)
    pull: Weighted = (None, 0.0) if anchor is None else (arrays_of(anchor), weight)
    momentum, best = Momentum(), None
    while progress.running:
        model = improve(filled, best, step)
        del filled
        streak, next_step = momentum.streak, min(2 * step, longest_step)
        earlier = None if best is None else arrays_of(best), momentum.next_weight(progress.errors)
        filled, error = X.filled_from(arrays_of(model), next_step, earlier, pull)
        if best is None or error < best.error:
            best, step = replace(model, error=error), next_step
        else:
            momentum.restart()
            if step > 1 or streak:
                if streak <= _SHORT_STREAK:
                    longest_step = max(step / math.sqrt(2), 1.0)
                del filled
                filled, step = X.filled_from(arrays_of(best), anchor=pull)[0], 1.0
                continue
        progress.record(best.error)
        if anchor is not None:
            pull = pull[0], weight * min(best.error / (anchor.error or 1.0), 1.0) ** 2
    assert best is not None
    return progress.attach(best)


def arrays_of(model: Decomposition) -> Model:
    """Return the core, factors and mean, as `IncompleteTensor` takes them."""
    return model.core, model.factors, model.mean

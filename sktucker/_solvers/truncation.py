"""Lower the ranks of a model by HOOI on its core, without the data."""

from __future__ import annotations

import math

from .._kernels.products import project, squared_norm
from .._model.decomposition import Decomposition
from .._tensors import TuckerForm, tensor_of
from .._tensors.ranks import Budget, Ranks, compressed_axes, lower_ranks
from .budget import smallest_corner
from .stopping import Stopping
from .whole import fit_whole

# No sweep over the data follows, so this core is fitted more closely than a wide one.
_STOPPING = Stopping(tol=1e-6, max_iter=1000)
_MOST_TRIES = 5  # Each try halves the budget, and after so many the model hardly shrinks at all.


def truncate(model: Decomposition, ranks: Ranks) -> Decomposition:
    """Return the best model of the core, with its true error on the data.

    The data's part outside the old factors stays lost, and is orthogonal to all else.
    """
    form = TuckerForm(tensor_of(model.core), model.factors)
    inner = fit_whole(form.core, ranks, _STOPPING)
    factors = form.lifted(inner.factors)
    if model.projection is None:
        return Decomposition(inner.core, factors, math.hypot(model.error, inner.error))
    outside = max(model.error**2 - squared_norm(model.core - model.projection), 0.0)
    inside = tensor_of(model.projection).residual(inner.core, inner.factors)
    error, projection = math.sqrt(outside + inside**2), project(model.projection, inner.factors)
    return Decomposition(inner.core, factors, error, projection=projection)


def truncate_within(model: Decomposition, budget: Budget) -> Decomposition:
    """Truncate the axes that have a factor to the smallest ranks that are within budget."""
    pairs = zip(model.shape, model.factors, strict=True)
    lengths = tuple(None if factor is None else length for length, factor in pairs)
    spare = max(budget.allowed - model.error**2, 0.0)
    # Only a core from a sketch can lose more of the data than of itself, and need a second try.
    for halvings in range(_MOST_TRIES if compressed_axes(lengths) else 0):
        ranks = smallest_corner(model.core, lengths, spare / 2**halvings)
        assert ranks is not None
        result = truncate(model, lower_ranks(model.core.shape, ranks))
        if result.error**2 <= budget.allowed:
            return result
    return model

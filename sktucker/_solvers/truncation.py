"""Lower the ranks of a model by HOOI on its core, without the data."""

from __future__ import annotations

import math

from .._kernels.backend import roundoff
from .._kernels.products import only, project, squared_norm
from .._model.decomposition import Decomposition
from .._tensors import TuckerForm, tensor_of
from .._tensors.corners import Corners
from .._tensors.ranks import Ranks, feasible_ranks
from .._tensors.targets import Target
from .stopping import StoppingRule
from .whole import fit_whole

# No sweep over the data follows, so the tolerance is tighter than for an oversampled core.
_STOPPING = StoppingRule(tol=1e-6, max_iter=1000)
_MOST_TRIES = 5  # Each try halves the budget, and after so many the model hardly shrinks at all.


def truncate(model: Decomposition, ranks: Ranks) -> Decomposition:
    """Return the best model of the core, with its true error on the data.

    The old residual is orthogonal to the old factors' span, so the squared errors add.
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


def truncate_to_target(model: Decomposition, target: Target, squared_norm: float) -> Decomposition:
    """Truncate the free axes to the ranks of the best corner, for data with this squared norm."""
    if any(model.factors[axis] is None for axis in target.free):
        # An axis that was left alone has its slices in no order.
        model = model.canonical(target.ranks_from(model.shape, model.core.shape))[0]
    corners = Corners.of_core(model.core, tuple(only(model.shape, *target.free)))
    allowed, discarded = target.allowed(squared_norm), model.error**2
    # Beside a large offset, float32's roundoff would make the whole signal count as negligible.
    least_roundoff = roundoff(corners.discarded)
    # A second try is needed only for a core from a sketch: truncating it can add more to the error
    # on the data than it discards of the core.
    for _ in range(_MOST_TRIES):
        ranks = target.best_corner(corners, discarded, squared_norm, least_roundoff)
        if ranks is None:
            break
        result = truncate(model, feasible_ranks(model.core.shape, ranks))
        if result.error**2 <= allowed:
            return result
        discarded = (discarded + allowed) / 2
    return model

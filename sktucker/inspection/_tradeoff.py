"""The fit against the size, for every smaller model within a fitted one."""

from __future__ import annotations

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch

from .._estimators.orthogonal import OrthogonalTucker
from .._estimators.pipelines import fitted_tucker
from .._kernels.backend import max_abs, roundoff, to_float64
from .._model.decomposition import model_shape
from .._tensors.corners import Corners
from .._tensors.ranks import feasible_ranks

# A part of the model below this multiple of float64's roundoff is negligible. That of float32 would
# hide the whole signal beside a large offset.
_NEGLIGIBLE = 100


def rank_tradeoff(model: BaseEstimator) -> Bunch:
    """List the best ranks for each size, up to those of a fitted model, and find the elbow.

    Fit the model with higher ranks than you need, on every axis. The smaller models keep the first
    columns of each factor, so no data is needed, and `truncate` gives slightly better ones. The
    elbow is the point of the curve's convex hull where the slope falls by the largest ratio
    (Ceulemans and Kiers, 2006). Set ``center=True``, or the mean makes that one of the first.

    Parameters
    ----------
    model : fitted sktucker estimator, Pipeline or search
        One with a core and orthonormal factors. After a fit with holes or outliers, the figures
        are estimates.

    Returns
    -------
    Bunch
        By rising size, each model that fits better than all smaller ones: a list of its ``ranks``,
        and arrays of its ``size``, which counts the entries of the core and the factors, of the
        fraction of the squared norm that it has ``explained``, and of whether it is ``on_hull``.
        ``elbow`` is an index into those.

    Examples
    --------
    >>> from sktucker import TuckerHOOI
    >>> from sktucker.datasets import make_tucker
    >>> from sktucker.inspection import rank_tradeoff
    >>> X = make_tucker((60, 50, 40), (5, 4, 3), noise=0.5, random_state=0)
    >>> tradeoff = rank_tradeoff(TuckerHOOI(12).fit(X))
    >>> tradeoff.ranks[tradeoff.elbow]
    (5, 4, 3)
    """
    tucker = fitted_tucker(model, "rank_tradeoff")
    if not isinstance(tucker, OrthogonalTucker):
        raise TypeError(
            "rank_tradeoff needs a model with a core and orthonormal factors, not "
            f"{type(tucker).__name__}. Fit a TuckerHOOI to choose the ranks."
        )
    shape, unit = model_shape(tucker.core_, tucker.factors_), max_abs(tucker.core_) or 1.0
    core = to_float64(tucker.core_) / unit
    # An entry of a core from a sketch helps only as far as it agrees with the exact one.
    exact = core if tucker._projection is None else to_float64(tucker._projection) / unit
    decreases = core * (2 * exact - core)
    corners = Corners.of_energies(
        decreases, tuple(r and n for r, n in zip(tucker.rank_, shape, strict=True))
    )
    # Residuals avoid cancellation where the explained fraction is close to 1.
    retained = 1 - tucker.relative_error_**2
    residuals, sizes = (
        corners.discarded.ravel() * retained / (decreases.sum() or 1.0),
        corners.sizes.ravel(),
    )
    noise = (_NEGLIGIBLE * roundoff(core)) ** 2

    order = np.lexsort((residuals, sizes))
    earlier = np.minimum.accumulate(np.r_[np.inf, residuals[order][:-1]])
    best = order[residuals[order] < earlier - noise]
    # A rank above the product of the others can lower the error only by roundoff.
    best = best[[feasible_ranks(shape, r) == r for r in map(corners.ranks_at, best)]]
    ranks, sizes, residuals = [corners.ranks_at(at) for at in best], sizes[best], residuals[best]
    hull = _lower_hull(sizes, residuals)
    # Once a rank can grow no further within the model, the slope falls for that reason alone.
    limits = [
        r if r != most else 0
        for r, most in zip(tucker.rank_, feasible_ranks(shape, shape), strict=True)
    ]
    has_room = [
        not any(r and r == n for r, n in zip(ranks[at], limits, strict=True)) for at in hull
    ]
    is_exact = residuals[-1] + tucker.relative_error_**2 <= noise
    elbow = hull[-1 if is_exact else _elbow(sizes[hull], residuals[hull], has_room)]
    on_hull = np.isin(np.arange(len(ranks)), hull)
    return Bunch(
        ranks=ranks, size=sizes, explained=retained - residuals, on_hull=on_hull, elbow=elbow
    )


def _elbow(x: np.ndarray, y: np.ndarray, is_eligible: list[bool]) -> int:
    """Return the point of a hull where the slope falls most. At the first it does not fall."""
    slopes = np.diff(y) / np.diff(x)
    ratios = np.r_[1, slopes[:-1] / slopes[1:]]
    eligible = np.flatnonzero(is_eligible[:-1])
    return int(eligible[ratios[eligible].argmax()]) if len(eligible) else len(x) - 1


def _lower_hull(x: np.ndarray, y: np.ndarray) -> list[int]:
    """Return the points, of some in rising x, that no line between two others passes below."""
    hull: list[int] = []
    for new in range(len(x)):
        while len(hull) > 1:
            old, last = hull[-2:]
            if (y[last] - y[old]) * (x[new] - x[old]) < (y[new] - y[old]) * (x[last] - x[old]):
                break
            hull.pop()
        hull.append(new)
    return hull

"""HOOI for data with holes, from the start that suits their pattern."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.backend import like, where
from ..._kernels.maps import HashMap, apply_maps
from ..._kernels.products import expand
from ..._model.decomposition import Decomposition
from ..._tensors import DenseTensor, IncompleteTensor, Tensor, TuckerForm
from ..._tensors.ranks import Budget, Ranks, lower_ranks, ranks_of, truncating, widened
from ..hooi import HOOI
from ..hosvd import hosvd
from ..progress import Progress, Stopping
from ..start import Init, make_start
from .algorithm import centered, hooi_observed, parts

_PILOT_SWEEPS = 5
_GROWING_TOL = 1e-3


@dataclass(frozen=True)
class ObservedHOOI(HOOI):
    """HOOI on the observed entries.

    Scattered holes start from each feature's mean. In blocks, seasons and dead features
    that fill is wrong in a way that a model can learn, and then keeps. There the holes
    start at the overall mean of X, which may be centred, and the rank grows from 1: a small
    model has no component to spare for a wrong fill.
    """

    center: bool = False
    """Whether X is centred on a first guess of its mean, which the fit is to correct."""

    def solve(self, X: Tensor, ranks: Ranks) -> Decomposition:
        if not (isinstance(X, IncompleteTensor) and X.n_missing):
            return super().solve(X, ranks)
        ranks, filled, anchor = truncating(X.shape, ranks), _first_fill(X), None
        if not X.holes.are_scattered:
            for smaller in _growing(X.shape, ranks):
                init = "hosvd" if isinstance(self.init, str) else self.init
                anchor = self._fit(X, filled, smaller, init, self._on_the_way, anchor)
                del filled
                filled = X.filled_from(parts(anchor))[0]
        return self._complete(X, self._fit(X, filled, ranks, self.init, self.stopping, anchor))

    def solve_within(self, X: Tensor, budget: Budget) -> Decomposition:
        """Fill from models that grow until one is within `budget`, and fit at those ranks.

        Ranks chosen on a crude fill would be too high, and would keep that fill in place.
        """
        if not (isinstance(X, IncompleteTensor) and X.n_missing):
            return super().solve_within(X, budget)
        scattered, anchor = X.holes.are_scattered, None
        brief = Stopping(self.stopping.tol, _PILOT_SWEEPS) if scattered else self._on_the_way
        # Only about the observed share of a residual shows as structure; ask for half of that.
        shrink = 1 - (1 - X.n_missing / X.size) / 2
        filled, allowed = _first_fill(X), math.inf
        while True:
            is_last = allowed <= budget.allowed
            limit = budget if is_last else Budget(allowed)
            pilot = hosvd(centered(filled, self.center)[0], limit, sequential=True)
            ranks = truncating(X.shape, tuple(pilot.core.shape))
            model = self._fit(
                X, filled, ranks, pilot.factors, self.stopping if is_last else brief, anchor
            )
            if is_last:
                return self._complete(X, model)
            del filled
            filled, anchor = X.filled_from(parts(model))[0], None if scattered else model
            allowed = shrink * min(model.error**2, allowed)

    @property
    def _on_the_way(self) -> Stopping:
        return Stopping(_GROWING_TOL, self.stopping.max_iter)

    def _fit(
        self,
        X: IncompleteTensor,
        filled: DenseTensor,
        ranks: Ranks,
        init: Init,
        stopping: Stopping,
        anchor: Decomposition | None,
    ) -> Decomposition:
        start = make_start(centered(filled, self.center)[0], ranks, init, self.rng)
        # An offset is fitted at once, so only the spread about it tells what is negligible.
        negligible = self.stopping.tol / 100 * X.spread
        progress = Progress(X, stopping, negligible)
        return hooi_observed(X, filled, ranks, start, progress, self.center, anchor)

    def _complete(self, X: IncompleteTensor, model: Decomposition) -> Decomposition:
        """Give definite values to what the observations say nothing about."""
        seen = [X.holes.by_axis(axis) > 0 for axis in range(len(X.shape))]
        masks = [None if s.all() else HashMap(np.arange(len(s)), s * 1.0, len(s)) for s in seen]
        if model.mean is not None and not X.holes.per_feature.all():
            # A feature that is never observed gets its mean from those of the others.
            known = like(X.holes.per_feature, model.mean) > 0
            mean = (X.offset + model.mean)[None]
            # One more column per axis holds the offset.
            ranks = widened(tuple(mean.shape), (None, *ranks_of(model.factors)[1:]), 1)
            solver = ObservedHOOI("hosvd", replace(self.stopping, report=None), self.rng)
            sample = IncompleteTensor.of(where(known, mean, math.nan))
            fit = solver.solve(sample, ranks)
            mean = apply_maps(
                enumerate(masks[1:], 1),
                where(known, mean, expand(fit.core, fit.factors) * sample.scale),
            )
            model = replace(model, mean=mean[0] - X.offset)
        if not any(masks):
            return model
        form = TuckerForm(DenseTensor.of(model.core), model.factors).times(masks)
        return replace(model, core=form.core.to_array(), factors=form.factors)


def _first_fill(X: IncompleteTensor) -> DenseTensor:
    means, overall = X.observed_means
    flat = like(means * 0 + overall, X.template)
    if not X.holes.are_scattered:
        return X.filled_from((None, [], flat))[0]
    # Stretching the observed residual makes up for the share that is missing.
    step = min(X.size / (X.size - X.n_missing), 2.0)
    return X.filled_from((None, [], like(means, flat)), step)[0]


def _growing(shape: tuple[int, ...], ranks: Ranks) -> Iterator[Ranks]:
    """Yield ever larger ranks, up to the last step before `ranks`."""
    level = 1
    while level < max(rank or 0 for rank in ranks):
        yield lower_ranks(shape, tuple(rank and min(rank, level) for rank in ranks))
        level = max(level + 1, 3 * level // 2)

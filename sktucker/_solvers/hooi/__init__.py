"""Higher-order orthogonal iteration, from the start that suits the tensor."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._model.decomposition import Decomposition
from ..._tensors import Tensor
from ..._tensors.ranks import Budget, Ranks, compressed_axes, truncating
from ..base import Solver
from ..hosvd import hosvd
from ..progress import Progress, Stopping
from ..start import Init, make_start
from .algorithm import hooi
from .auto_start import hooi_from_auto_start


@dataclass(frozen=True)
class HOOI(Solver):
    """Exact HOOI."""

    init: Init
    stopping: Stopping
    rng: np.random.Generator

    def solve(self, X: Tensor, ranks: Ranks) -> Decomposition:
        ranks = truncating(X.shape, ranks)
        if len(ranks) == 2 or len(compressed_axes(ranks)) <= 1:
            # This is a matrix problem, which a truncated SVD solves outright.
            exact = hosvd(X, ranks, sequential=True)
            Progress(X, self.stopping).record(exact.error)
            return replace(exact, history=(exact.error,))
        if self.init == "auto":
            return hooi_from_auto_start(X, ranks, self.stopping, self.rng)
        return hooi(X, ranks, make_start(X, ranks, self.init, self.rng), self.stopping)

    def solve_within(self, X: Tensor, budget: Budget) -> Decomposition:
        # HOOI never loses ground, so this start keeps the budget.
        pilot = hosvd(X, budget, sequential=True)
        return replace(self, init=pilot.factors).solve(X, tuple(pilot.core.shape))

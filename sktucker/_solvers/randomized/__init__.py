"""HOOI with random embeddings: Algorithm 1, a sketch drawn once, or an automatic one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..._kernels.products import only
from ..._model.decomposition import Decomposition
from ..._tensors import Tensor
from ..._tensors.ranks import Budget, Ranks, compressed_axes, core_shape, truncating
from ...embeddings import Embedding
from ..base import Solver
from ..hooi import HOOI
from ..hooi.algorithm import hooi
from ..progress import Stopping
from .algorithm_1 import algorithm_1
from .drawn_once import hooi_drawn_once
from .plan import SketchPlan, sketch_sizes


@dataclass(frozen=True)
class RandomizedHOOI(Solver):
    """Sweeps on sketches whose sizes `dr` sets."""

    exact: HOOI
    """Holds the start and the limits, and fits where nothing is embedded."""
    embedding: Embedding
    dr: tuple[float, ...]
    exact_core: bool
    resample: bool
    oversample: float

    def solve(self, X: Tensor, ranks: Ranks) -> Decomposition:
        ranks, exact = truncating(X.shape, ranks), self.exact
        sizes = sketch_sizes(X.shape, ranks, self.dr, self.oversample, self.exact_core)
        sketch_size = core_shape(X.shape, sizes)
        if not compressed_axes(sizes):
            return replace(exact.solve(X, ranks), sketch_size=sketch_size)
        plan = SketchPlan(self.embedding, sizes, self.exact_core)
        stopping = exact.stopping.on_sketch(math.prod(sketch_size) / X.size)
        sketched = algorithm_1 if self.resample else hooi_drawn_once
        result = sketched(X, ranks, plan, exact.init, stopping, exact.rng)
        return replace(result, sketch_size=sketch_size)


@dataclass(frozen=True)
class Refined(Solver):
    """A randomized solver, then exact sweeps within the limits of `stopping`."""

    sketched: Solver
    stopping: Stopping

    def solve(self, X: Tensor, ranks: Ranks) -> Decomposition:
        return self._refine(X, self.sketched.solve(X, ranks))

    def solve_within(self, X: Tensor, budget: Budget) -> Decomposition:
        return self._refine(X, self.sketched.solve_within(X, budget))

    def _refine(self, X: Tensor, result: Decomposition) -> Decomposition:
        ranks = truncating(X.shape, tuple(result.core.shape))
        if not compressed_axes(ranks):
            return result
        refined = hooi(X, ranks, only(result.factors, *compressed_axes(ranks)), self.stopping)
        history, converged = result.history + refined.history, result.converged
        return replace(
            refined, history=history, converged=converged, sketch_size=result.sketch_size
        )

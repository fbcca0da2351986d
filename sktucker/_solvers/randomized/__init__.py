"""HOOI with random embeddings: the paper's Algorithm 1, or a sketch that is drawn once."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..._model.decomposition import Decomposition
from ..._tensors import Tensor
from ..._tensors.ranks import Ranks, compressed_axes, core_shape, truncating
from ...embeddings import Embedding
from ..base import Solver
from ..hooi import HOOI
from ..hooi.algorithm import hooi
from .algorithm_1 import algorithm_1
from .drawn_once import hooi_drawn_once
from .plan import SketchPlan, sketch_sizes


@dataclass(frozen=True)
class RandomizedHOOI(Solver):
    """Sketched sweeps, then up to `n_refine` exact ones."""

    exact: HOOI
    """Holds the start and the limits, and fits where nothing is embedded."""
    embedding: Embedding
    dr: tuple[float, ...]
    exact_core: bool
    resample: bool
    oversample: float
    n_refine: int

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
        if self.n_refine:
            refined = hooi(
                X, ranks, result.factors, replace(exact.stopping, max_iter=self.n_refine)
            )
            history = result.history + refined.history
            result = replace(refined, history=history, converged=result.converged)
        return replace(result, sketch_size=sketch_size)

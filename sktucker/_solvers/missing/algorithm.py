"""HOOI on the observed entries alone, by filling the holes from the model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..._kernels.backend import Array, like
from ..._kernels.products import Factors
from ..._model.decomposition import Decomposition
from ..._tensors import DenseTensor, IncompleteTensor
from ..._tensors.incomplete import Model, Weighted
from ..._tensors.ranks import Ranks
from ..hooi.algorithm import sweep
from ..progress import Progress

_PULL = 0.1  # the weight of a hole's distance from the anchor, against an observed residual


@dataclass(frozen=True)
class Stride:
    """How far past the plain refill a round goes, while that keeps paying."""

    longest: float
    """The step that makes up for the share of entries that are missing."""
    step: float = 1.0
    streak: int = 0
    """The rounds since momentum began."""

    @property
    def momentum(self) -> float:
        """Nesterov's weight."""
        return self.streak / (self.streak + 3)

    def bolder(self, errors: list[float]) -> Stride:
        """Lengthen the step, and gather momentum once gains shrink slowly."""
        is_slow = len(errors) >= 3 and errors[-2] - errors[-1] > 0.4 * (errors[-3] - errors[-2])
        streak = self.streak + 1 if self.streak or is_slow else 0
        return Stride(self.longest, min(2 * self.step, self.longest), streak)

    def plain(self) -> Stride:
        """Start again after an overshoot; an early one blames the step."""
        return Stride(max(0.7 * self.step, 1.0) if self.streak <= 3 else self.longest)


def hooi_observed(
    X: IncompleteTensor,
    filled: DenseTensor,
    ranks: Ranks,
    factors: Factors,
    progress: Progress,
    center: bool,
    anchor: Decomposition | None = None,
) -> Decomposition:
    """Alternate one HOOI sweep on `filled` with refilling it from the model.

    A plain round is a projected gradient step that cannot raise the observed error. Bolder
    ones converge several times faster, so they are tried and taken back if they overshoot.

    Where observations hardly constrain a fill, it would drift without bound. So the holes
    are drawn weakly to a smaller model, the `anchor`: less so the closer this one fits.
    """
    stride, best = Stride(X.size / (X.size - X.n_missing)), None
    pull: Weighted = (None, 0.0) if anchor is None else (parts(anchor), _PULL)
    while progress.running:
        filled, mean = centered(filled, center)
        state = sweep(filled, ranks, factors, progress.accuracy)
        model = Decomposition(state.core, state.factors, math.inf, mean=mean)
        del state, filled
        bolder = stride.bolder(progress.errors)
        earlier = None if best is None else parts(best), bolder.momentum
        filled, error = X.filled_from(parts(model), bolder.step, earlier, pull)
        if best is None or error < best.error:
            best, factors, stride = replace(model, error=error), model.factors, bolder
        elif stride.step > 1 or stride.streak:
            del filled
            filled, stride = X.filled_from(parts(best), anchor=pull)[0], stride.plain()
            continue
        progress.record(best.error)
        if anchor is not None:
            pull = pull[0], _PULL * min(best.error / (anchor.error or 1.0), 1.0) ** 2
    assert best is not None
    return progress.attach(best)


def centered(filled: DenseTensor, center: bool) -> tuple[DenseTensor, Array | None]:
    """Take the mean sample out, if asked to."""
    mean = like(filled.mean(), filled.template) if center else None
    return filled if mean is None else filled.centered(mean, rescale=False), mean


def parts(model: Decomposition) -> Model:
    """Return what a tensor needs to expand a model."""
    return model.core, model.factors, model.mean

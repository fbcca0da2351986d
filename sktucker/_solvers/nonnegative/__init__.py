"""Non-negative Tucker: compress, iterate on the compressed form, and check against the data."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ... import _thresholds as thresholds
from ..._kernels.backend import concatenate, like, like_each
from ..._kernels.spectral import orthonormalize
from ..._model.decomposition import Decomposition
from ..._model.nonnegative import orthonormal_form
from ..._tensors import Tensor, TuckerForm
from ..._tensors.ranks import Budget, Ranks, core_shape, lower_ranks, truncating, widened
from ...embeddings import CountSketchEmbedding
from ..base import Solver
from ..compression import compress
from ..hooi import HOOI
from ..hooi.auto_start import wide_sweep
from ..hosvd import hosvd
from ..progress import Progress, Stopping
from ..start import Init
from .algorithm import Parts, Sweeper
from .problems import CompressedProblem, WholeProblem
from .start import starts

_WINDOW = 15  # sweeps; extrapolation makes gains uneven, and a plateau can last ten
_UNSEEN = 0.005  # of the squared error, or of the captured norm if that is less


class _SlowProgress(Progress):
    """Gains here shrink too slowly to add up what is still to come."""

    gains_little = False
    """Whether sweeps gain less than `tol` of the norm; a close fit goes on beyond that."""

    def _would_settle(self, error: float, multiple: float = 1.0) -> bool:
        norm, tol = math.sqrt(self._X.squared_norm), self._stopping.tol
        gain = (self.errors[-_WINDOW] - error) / _WINDOW if self.errors[_WINDOW - 1 :] else math.inf
        is_exact = error <= self._negligible * norm
        self.gains_little = is_exact or gain <= tol * norm
        return bool(is_exact or gain <= tol * min(norm, 10 * error))


@dataclass(frozen=True)
class NonNegative(Solver):
    """Runs rounds of many sweeps on a compressed form and one on the data.

    If that last sweep still gains, the compression hid something, and another round follows.
    """

    alpha: float
    init: Init
    stopping: Stopping
    rng: np.random.Generator

    def solve(self, X: Tensor, ranks: Ranks) -> Decomposition:
        form, norm = self._compress(X, ranks), math.sqrt(X.squared_norm)
        choices, shape = starts(form, ranks, self.init, self.rng), core_shape(X.shape, ranks)
        if not norm:
            return replace(
                _finished(X, Parts(np.zeros(shape), choices[0], 0.0), 0.0), history=(0.0,)
            )
        # Along an axis left alone, the core's norm is spread over all its slices.
        slices = math.prod(n for n, rank in zip(X.shape, ranks, strict=True) if rank is None)
        alpha = min(self.alpha / math.sqrt(slices), 1.0)
        sweeper = Sweeper(CompressedProblem(form, norm), alpha, self.rng)
        trials = [sweeper.with_new_core(factors, shape) for factors in choices]
        best, history = min(trials, key=lambda trial: trial.loss), list[float]()
        while True:
            # The sweep on the data counts too.
            stopping = replace(self.stopping, max_iter=self.stopping.max_iter - len(history) - 1)
            progress, whole = _SlowProgress(X, stopping, stopping.tol), WholeProblem(X)
            new = replace(sweeper, problem=whole).sweep(sweeper.iterate(best, progress, norm))
            gained = not history or new.loss < best.loss
            best = new if gained else best
            # Losses on the compressed form are estimates; they lie between the true ones.
            highest = min(history, default=math.inf)
            history += np.clip([*progress.errors, 0], best.loss * norm, highest).tolist()
            if self.stopping.report is not None:
                self.stopping.report(f"sweep on the data: relative error {best.loss:.6g}")
            settled = not gained or self._saw_enough(new)
            if settled or len(history) == self.stopping.max_iter:
                converged = settled and progress.gains_little
                return replace(
                    _finished(X, best, alpha), history=tuple(history), converged=converged
                )
            sweeper = replace(
                sweeper, problem=CompressedProblem(_around(X, best, whole, form), norm)
            )

    def solve_within(self, X: Tensor, budget: Budget) -> Decomposition:
        """Grow the ranks from those of an HOSVD, until the fit is within budget or stalls."""
        result = self.solve(
            X, lower_ranks(X.shape, tuple(hosvd(X, budget, sequential=True).core.shape))
        )
        while result.error**2 > budget.allowed:
            pairs = zip(result.core.shape, X.shape, strict=True)
            ranks = lower_ranks(X.shape, tuple(min(r + 1 + r // 5, n) for r, n in pairs))
            if (larger := self.solve(X, ranks)).error > (1 - 1e-3) * result.error:
                break
            result = larger
        return result

    def _compress(self, X: Tensor, ranks: Ranks) -> TuckerForm:
        """Keep 2 R + 5 columns per axis, counting the spare ones."""
        wide = [
            r and min(2 * r + 5 - thresholds.SPARE, n) for r, n in zip(ranks, X.shape, strict=True)
        ]
        kept = truncating(X.shape, lower_ranks(X.shape, tuple(wide)))
        if not X.is_large_sparse:
            return compress(X, kept, CountSketchEmbedding(), self.rng).form
        start = HOOI("auto", Stopping(1e-4, 5), self.rng).solve(X, ranks).factors
        return wide_sweep(X, widened(X.shape, kept, thresholds.SPARE), start)

    def _saw_enough(self, new: Parts) -> bool:
        gain, scale = new.earlier_loss**2 - new.loss**2, min(new.loss**2, 1 - new.loss**2)
        return gain <= _UNSEEN * scale or new.earlier_loss - new.loss <= self.stopping.tol


def _around(X: Tensor, parts: Parts, whole: WholeProblem, first: TuckerForm) -> TuckerForm:
    """Compress to a form that holds the model, its gradients, and the first form's best."""
    bases = list(first.factors)
    for axis, cross in whole.crosses.items():
        if bases[axis] is not None:
            own = like(np.hstack([parts.factors[axis], cross]), X.template)
            bases[axis] = orthonormalize(concatenate([own, bases[axis][:, : own.shape[1] // 2]], 1))
    return TuckerForm.of(X.projected(bases), bases)


def _finished(X: Tensor, parts: Parts, alpha: float) -> Decomposition:
    """Move a model to the units and the backend of the data, with its true error."""
    norm = math.sqrt(X.squared_norm)
    core = like(parts.core * norm, X.template)
    factors = like_each(parts.factors, core)
    error = X.identity_error(X.squared_norm * (1 - parts.loss**2 + 2 * alpha * parts.core.sum()))
    if error is None:
        error = X.residual(*orthonormal_form(core, factors))
    return Decomposition(core, factors, error)

"""The mixin of the estimators that have `tol` and `max_iter`."""

from __future__ import annotations

from sklearn.exceptions import ConvergenceWarning

from .._model.decomposition import Decomposition
from .._solvers.stopping import StoppingRule
from .._warnings import warn
from .parameters import check_integer, check_number
from .verbose import reporter


class IterativeMixin:
    """Checks `tol` and `max_iter`, and warns if a fit does not converge."""

    tol: float
    max_iter: int
    verbose: int

    def _checked_stopping(self) -> StoppingRule:
        tol, max_iter = (
            check_number("tol", self.tol, 0),
            check_integer("max_iter", self.max_iter, 1),
        )
        return StoppingRule(tol, max_iter, reporter(type(self).__name__, self.verbose))

    def _warn_if_unconverged(self, result: Decomposition) -> None:
        if not result.converged:
            warn(
                f"{type(self).__name__} was still improving when it reached max_iter="
                f"{self.max_iter}. Raise max_iter or tol.",
                ConvergenceWarning,
            )

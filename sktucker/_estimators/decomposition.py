"""The fit that all batch estimators share, and what a stored core allows."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._kernels.backend import Array, like, precision
from .._kernels.threads import own_threads
from .._solvers.canonical import canonical_form
from .._solvers.centering import mean_sample
from .._solvers.coding import sample_basis
from .._solvers.hosvd import hosvd
from .._solvers.progress import Stopping
from .._solvers.ranks import Budget, Ranks, core_shape, lower_ranks
from .._solvers.result import Decomposition
from .._solvers.slicing import reconstruct_slices
from .._sources import Source
from .export import tucker_tensor
from .parameters import check_integer, check_number, check_rank
from .transformer import TuckerTransformer, relative, scaled_values

Self = TypeVar("Self", bound="TuckerDecomposition")

Solver = Callable[[Source], Decomposition]


class TuckerDecomposition(TuckerTransformer):
    """Base of the estimators that see all the data at once and keep its core."""

    def _plan(self, source: Source, ranks: Ranks | float) -> Solver:
        """Check this estimator's parameters without reading data; return its solver."""
        raise NotImplementedError

    def _threads(self) -> AbstractContextManager[None]:
        return own_threads()

    def fit(self: Self, X: Any, y: Any = None) -> Self:
        """Decompose `X`.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            A NumPy, PyTorch, JAX, Dask, HDF5 or Zarr array, or anything that converts
            to one. It is neither changed nor kept.
        y : ignored
            Present for scikit-learn's API.

        Returns
        -------
        self
            The fitted estimator. If fitting fails, it is left as it was.
        """
        with self._all_or_nothing():
            source = self._open_training(X)
            ranks = check_rank(self.rank, source.shape)
            solve = self._plan(source, ranks)
            with self._threads():
                self.mean_ = None
                if self.center:
                    self.mean_ = like(mean_sample(source), source.template)
                    source = source.centered(self.mean_)
                result = solve(source)
                if isinstance(ranks, float):
                    ranks = lower_ranks(source.shape, tuple(result.core.shape))
                self._keep(source, result, ranks)
        return self

    def _keep(self, source: Source, result: Decomposition, ranks: Ranks) -> None:
        result, values = canonical_form(result, ranks)
        norm, scale = math.sqrt(source.squared_norm), source.scale
        strongest = max((each[0] for each in values if each is not None), default=0.0)
        if float(strongest) * scale > float(precision(result.core).max):
            raise ValueError("The core of X overflows its dtype. Scale X down, or use float64.")
        self.core_ = result.core * scale  # also makes sure that it is no view of X
        self.factors_ = list(result.factors)
        self.rank_ = ranks
        self.singular_values_ = scaled_values(values, scale, self.core_)
        self.reconstruction_error_ = result.error * scale
        self.relative_error_ = relative(result.error, norm)
        self.compression_ratio_ = compression_ratio(source.shape, ranks, self.center)
        self._sample_basis = None if ranks[0] is None else sample_basis(self.core_)
        if result.history:
            self.n_iter_ = len(result.history)
            self.error_history_ = [error * scale for error in result.history]
        if not result.converged:
            warnings.warn(
                f"{type(self).__name__} was still improving when it reached max_iter="
                f"{self.get_params()['max_iter']}. Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _stopping(self, tol: Any, max_iter: Any) -> Stopping:
        return Stopping(
            check_number("tol", tol, 0), check_integer("max_iter", max_iter, 1), self._reporter()
        )

    def reconstruct(self, index: Any = ...) -> Array:
        """Rebuild part of the training tensor, without forming the rest.

        Parameters
        ----------
        index : int, slice, array or a tuple of these, default=...
            A NumPy index into the shape (n_samples, d1, ..., dk), such as ``3`` or
            ``numpy.s_[:10, 20:40, 20:40]``. The default is everything.

        Returns
        -------
        array
            The model's values there, `mean_` included.
        """
        check_is_fitted(self)
        return reconstruct_slices(self.core_, self.factors_, self.mean_, index)

    def to_tensorly(self) -> Any:
        """Return the model of the training data, without `mean_`.

        Returns
        -------
        tensorly.tucker_tensor.TuckerTensor
            A copy of the core and factors, with an identity for an axis left alone.
        """
        check_is_fitted(self)
        return tucker_tensor(self.core_, self.factors_)


def compression_ratio(shape: tuple[int, ...], ranks: Ranks, center: bool) -> float:
    """Divide the entries of the data by those of the core, factors and mean."""
    factors = sum(length * (rank or 0) for length, rank in zip(shape, ranks, strict=True))
    mean = math.prod(shape[1:]) if center else 0
    return math.prod(shape) / (math.prod(core_shape(shape, ranks)) + factors + mean)


def share_budget(source: Source, share: float) -> Budget:
    """Return the squared error that still keeps `share` of the squared norm."""
    return Budget((1 - share) * source.squared_norm)


def with_share(share: float, solve: Callable[[Source, Ranks], Decomposition]) -> Solver:
    """Let an approximate solver take a share, and keep the promise that it makes."""

    def solve_for_share(source: Source) -> Decomposition:
        budget = share_budget(source, share)
        pilot = hosvd(source, budget, sequential=True)
        result = solve(source, tuple(pilot.core.shape))
        if result.error**2 <= budget.allowed:
            return result
        return Decomposition(pilot.core, pilot.factors, pilot.error, (*result.history, pilot.error))

    return solve_for_share

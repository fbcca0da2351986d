"""The TuckerHOOI estimator."""

from __future__ import annotations

import warnings
from typing import Any

from .._kernels.backend import Array
from .._solvers.hooi import hooi
from .._solvers.hosvd import hosvd
from .._solvers.missing import empty_slices, fill_with_means, fill_within_budget, hooi_observed
from .._solvers.ranks import Ranks, truncating
from .._solvers.result import Decomposition
from .._solvers.start import make_start
from .._sources import Source
from .decomposition import Solver, TuckerDecomposition, share_budget
from .docstrings import shared_entries
from .parameters import check_choice, check_init, make_rng


@shared_entries
class TuckerHOOI(TuckerDecomposition):
    """Tucker decomposition by higher-order orthogonal iteration: the most accurate.

    Parameters
    ----------
    %(rank)s
    %(init)s
    %(stopping)s
    missing : {"error", "impute"}, default="error"
        With "impute", NaN and masked entries are allowed, and fitting, `transform`,
        errors and scores use the observed entries alone.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the start. The default makes every run give the same answer.
    %(layout)s

    Attributes
    ----------
    %(core)s
    n_iter_ : int
        The number of sweeps.
    error_history_ : list of float
        The Frobenius error after each sweep.
    %(subspace)s

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sktucker import TuckerHOOI
    >>> images = load_digits().images
    >>> model = TuckerHOOI((20, 6, 6)).fit(images)
    >>> model.transform(images[:5]).shape
    (5, 20)
    >>> round(model.relative_error_, 2)
    0.19
    """

    def __init__(
        self,
        rank: Any = 10,
        *,
        init: Any = "auto",
        tol: float = 1e-5,
        max_iter: int = 100,
        missing: str = "error",
        random_state: Any = 0,
        center: bool = False,
        sample_shape: Any = None,
        flatten: bool = True,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.init = init
        self.tol = tol
        self.max_iter = max_iter
        self.missing = missing
        self.random_state = random_state
        self.center = center
        self.sample_shape = sample_shape
        self.flatten = flatten
        self.verbose = verbose

    def impute(self, X: Any) -> Array:
        """Fill the NaN and masked entries of each sample from its observed ones.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples with holes, seen by `fit` or not.

        Returns
        -------
        array
            A copy in the layout of `X`, with the observed values as they were.
        """
        return self._fill_holes(X)

    def _allows_missing(self) -> bool:
        return isinstance(self.missing, str) and self.missing.lower() == "impute"

    def _plan(self, source: Source, ranks: Ranks | float) -> Solver:
        check_choice("missing", self.missing, ["error", "impute"])
        given_init = check_init(self.init, source.shape, ranks)
        stopping = self._stopping(self.tol, self.max_iter)
        rng = make_rng(self.random_state)

        def solve(source: Source) -> Decomposition:
            complete, init, chosen = source, given_init, ranks
            if self._allows_missing() and source.n_missing:
                _warn_of_empty_slices(source)
                complete = fill_with_means(source)
            if isinstance(chosen, float):
                budget = share_budget(source, chosen)
                if complete is not source:
                    complete = fill_within_budget(source, complete, budget, stopping)
                # HOOI never loses ground, so this start keeps the share.
                pilot = hosvd(complete, budget, sequential=True)
                init, chosen = pilot.factors, tuple(pilot.core.shape)
            chosen = truncating(source.shape, chosen)
            if complete is source:
                return hooi(source, chosen, init, stopping, rng)
            start = make_start(complete, chosen, init, rng)
            return hooi_observed(source, complete, chosen, start.factors, stopping)

        return solve


def _warn_of_empty_slices(source: Source) -> None:
    if source.n_missing == source.size:
        raise ValueError("X has no observed entry: every value is NaN or masked.")
    places = [
        f"{len(empty)} on axis {axis} (first: {empty[0]})"
        for axis, empty in enumerate(empty_slices(source))
        if len(empty)
    ]
    if places:
        warnings.warn(
            f"Some samples or slices have no observed entry: {', '.join(places)}. An empty "
            "sample is rebuilt as mean_ (zero without center), any other empty slice as zero.",
            stacklevel=4,
        )

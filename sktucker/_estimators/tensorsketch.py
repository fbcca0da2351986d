"""The TensorSketchTucker estimator."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

from .._kernels.products import expand
from .._solvers.ranks import Ranks, core_shape, lower_ranks
from .._solvers.result import Decomposition
from .._solvers.tensorsketch import entries_needed, sketch_dimensions, tucker_tensorsketch
from .._sources import Source
from .decomposition import Solver, TuckerDecomposition, with_share
from .docstrings import shared_entries
from .parameters import check_choice, check_number, make_rng


@shared_entries
class TensorSketchTucker(TuckerDecomposition):
    """Tucker decomposition from TensorSketches: TUCKER-TS and TUCKER-TTMTS.

    The data is read once to sketch it and once to measure the error. The sketches
    grow with the product of the ranks, so this suits small ranks.

    Parameters
    ----------
    %(rank)s
    method : {"ts", "ttmts"}, default="ts"
        "ts" solves sketched least-squares problems. "ttmts" uses sketched products
        and solves nothing; it is far less accurate.
    sketch_factor : float, default=10
        K in the sketch sizes ``J1 = K * prod(R) / min(R)`` and ``J2 = K * prod(R)``.
        An axis left alone counts with its largest useful rank.
    tol : float, default=1e-3
        As in `TuckerHOOI`, on the sketched error.
    max_iter : int, default=50
        The most sweeps. Reaching it gives a ``ConvergenceWarning``.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the hashes and signs.
    %(layout)s

    Attributes
    ----------
    %(core)s
    sketch_size_ : tuple of int
        (J1, J2).
    n_iter_ : int
        The number of sweeps.
    error_history_ : list of float
        The error on the J2 sketch after each sweep.
    %(subspace)s

    References
    ----------
    Malik and Becker, "Low-rank Tucker decomposition of large tensors using
    TensorSketch" (2018).

    Examples
    --------
    >>> from sktucker import TensorSketchTucker
    >>> from sktucker.datasets import make_tucker
    >>> X = make_tucker((60, 30, 20), (4, 3, 2), random_state=0)
    >>> TensorSketchTucker((4, 3, 2), random_state=0).fit(X).sketch_size_
    (120, 240)
    """

    def __init__(
        self,
        rank: Any = 10,
        *,
        method: str = "ts",
        sketch_factor: float = 10,
        tol: float = 1e-3,
        max_iter: int = 50,
        random_state: Any = None,
        center: bool = False,
        sample_shape: Any = None,
        flatten: bool = True,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.method = method
        self.sketch_factor = sketch_factor
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.center = center
        self.sample_shape = sample_shape
        self.flatten = flatten
        self.verbose = verbose

    def _threads(self) -> AbstractContextManager[None]:
        return nullcontext()  # the time goes into large products, which BLAS threads well

    def _plan(self, source: Source, ranks: Ranks | float) -> Solver:
        least_squares = check_choice("method", self.method, ["ts", "ttmts"]) == "ts"
        factor = check_number("sketch_factor", self.sketch_factor, 1)
        stopping = self._stopping(self.tol, self.max_iter)
        rng = make_rng(self.random_state)

        def solve(source: Source, ranks: Ranks) -> Decomposition:
            full = core_shape(
                source.shape, lower_ranks(source.shape, core_shape(source.shape, ranks))
            )
            _check_room(source, full, factor)
            self.sketch_size_ = sketch_dimensions(full, factor)
            result = tucker_tensorsketch(source, full, factor, least_squares, stopping, rng)
            pairs = list(zip(result.factors, ranks, strict=True))
            return replace(
                result,
                core=expand(result.core, [f if rank is None else None for f, rank in pairs]),
                factors=[None if rank is None else f for f, rank in pairs],
            )

        if isinstance(ranks, float):
            return with_share(ranks, solve)
        return lambda source: solve(source, ranks)


def _check_room(source: Source, ranks: tuple[int, ...], factor: float) -> None:
    needed = entries_needed(source.shape, ranks, factor) * source.preparation.bits // 8
    if needed > max(source.memory.total_bytes, 2**26):
        raise ValueError(
            f"The TensorSketches for ranks {ranks} need {needed / 2**20:.0f} MiB, more than "
            "scikit-learn's working_memory. Lower rank or sketch_factor, raise "
            "working_memory, or use RandomizedTuckerHOOI."
        )

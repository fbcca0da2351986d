"""The TensorSketchTucker estimator."""

import functools
from collections.abc import Sequence

from .._estimators.docstrings import with_common_docs
from .._estimators.fitting import (
    center_if,
    require_memory_for_model,
    rollback_on_error,
)
from .._estimators.float64_refit import refitting_in_float64
from .._estimators.iterative import IterativeMixin
from .._estimators.orthogonal import OrthogonalTucker
from .._estimators.parameters import check_choice, check_number, check_rank, make_rng
from .._inputs.opening import Opened, as_tensor
from .._passes.memory import MEBIBYTE, WorkingMemory, modest_bytes
from .._public import exported_from
from .._types import RandomStateLike, RankLike, ShapeLike, TensorLike
from .solver import at_hosvd_ranks, fit_tensorsketch


@exported_from("sktucker")
@with_common_docs
class TensorSketchTucker(IterativeMixin, OrthogonalTucker):
    """Tucker decomposition from TensorSketches: TUCKER-TS and TUCKER-TTMTS.

    A TensorSketch is a short random summary of the data, and the model is fitted to such sketches.
    The data is read once to sketch it and once to measure the error. The sketches grow with the
    product of the ranks, so this suits small ranks.

    Parameters
    ----------
    %(rank)s
    method : {"ts", "ttmts"}, default="ts"
        "ts" solves sketched least-squares problems. "ttmts" uses sketched products
        and solves nothing; it is far less accurate.
    sketch_factor : float, default=10
        Larger values are more accurate and slower. This is K in the sketch sizes
        ``J1 = K * prod(R) / min(R)`` for the factors and ``J2 = K * prod(R)`` for the core, where R
        holds the ranks. An axis left alone counts with its largest useful rank.
    tol : float, default=1e-3
        As in `TuckerHOOI`, on the sketched error.
    max_iter : int, default=50
        The most sweeps. Reaching it gives a ``ConvergenceWarning``.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the hashes and signs.
    %(center)s
    %(layout)s

    Attributes
    ----------
    %(core)s
    sketch_size_ : tuple of int
        The sizes (J1, J2) of the sketches for the factors and for the core.
    n_iter_ : int
        The number of sweeps.
    error_history_ : list of float
        The error after each sweep, as estimated from the sketch for the core.
    %(subspace)s
    %(sizes)s

    See Also
    --------
    RandomizedTuckerHOOI : A faster and more accurate randomized fit.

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

    _kept_by_truncate = (*OrthogonalTucker._kept_by_truncate, "sketch_size_")

    def __init__(
        self,
        rank: RankLike = 10,
        *,
        method: str = "ts",
        sketch_factor: float = 10,
        tol: float = 1e-3,
        max_iter: int = 50,
        random_state: RandomStateLike = None,
        center: bool = False,
        sample_shape: ShapeLike | None = None,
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

    @refitting_in_float64
    @with_common_docs
    def fit(self, X: TensorLike, y: object = None) -> "TensorSketchTucker":
        """Decompose `X`.

        %(fit)s
        """
        with rollback_on_error(self):
            data = self._open_training(X)
            ranks = check_rank(self.rank, data.shape)
            solver = functools.partial(
                fit_tensorsketch,
                least_squares=check_choice("method", self.method, ["ts", "ttmts"]) == "ts",
                factor=check_number("sketch_factor", self.sketch_factor, 1),
                stopping=self._checked_stopping(),
                rng=make_rng(self.random_state),
                check_size=functools.partial(_check_sketch_size, data),
            )
            require_memory_for_model(data, ranks)
            # BLAS keeps its threads, since the time goes into products that it threads well.
            tensor, self.mean_ = center_if(self.center, as_tensor(data))
            result = at_hosvd_ranks(functools.partial(solver, tensor), tensor, ranks)
            self._set_model(result, ranks, tensor)
            self.sketch_size_ = result.sketch_size
            cure = "Raise sketch_factor, lower rank, or use RandomizedTuckerHOOI(dr='auto')."
            self._warn_if_worse_than_baseline(result, cure)
            self._warn_if_unconverged(result)
        return self


def _check_sketch_size(reader: Opened, ranks: Sequence[int], entries: int) -> None:
    needed = entries * reader.template.dtype.itemsize
    if needed > max(WorkingMemory().total_bytes, modest_bytes()):
        raise ValueError(
            f"The TensorSketches for ranks {ranks} need {needed / MEBIBYTE:.0f} MiB, more than "
            "scikit-learn's working_memory. Lower rank or sketch_factor, raise "
            "working_memory, or use RandomizedTuckerHOOI."
        )

"""The NonNegativeTucker estimator."""

import math
from functools import partial

from .._estimators.docstrings import with_common_docs
from .._estimators.fitting import (
    misses_target,
    ranks_used,
    refuse_overflow,
    require_memory_for_model,
    rollback_on_error,
)
from .._estimators.float64_refit import refitting_in_float64
from .._estimators.iterative import IterativeMixin
from .._estimators.observed import incomplete_or_none, warn_if_undetermined
from .._estimators.parameters import check_choice, check_init, check_number, check_rank, make_rng
from .._estimators.with_core import TuckerWithCore
from .._inputs.opening import Opened, allows_holes, as_tensor
from .._kernels.backend import Array, max_abs
from .._kernels.threads import single_threaded_blas
from .._missing.bounds import with_bounded_fills
from .._model.subspace import Subspace
from .._public import exported_from
from .._solvers.pipeline import Settings
from .._tensors.targets import ErrorTarget, RanksOrTarget
from .._types import InitLike, RandomStateLike, RankLike, ShapeLike, TensorLike
from .._warnings import warn
from .model import NonNegativeSubspace, strongest_first
from .solver import fit_nonnegative


@exported_from("sktucker")
@with_common_docs
class NonNegativeTucker(IterativeMixin, TuckerWithCore):
    """Tucker decomposition with a non-negative core and factors: parts that add up.

    As in non-negative matrix factorization, the components can only add up, and never cancel. `X`
    may hold negative values, which the model cannot reproduce. `transform` gives each sample's
    non-negative least-squares coordinates, without the penalty `alpha`. It first fills any holes
    with their likeliest values, given the spread of the training samples and the noise.

    The fit minimizes ``norm(X - model)**2 / 2 + alpha * norm(X) * sum(core_) / sqrt(n)``, where n
    is the product of the lengths of the axes left alone.

    Parameters
    ----------
    %(rank)s
    alpha : float, default=0.0
        The L1 penalty on the core. About 0.001 to 0.05 makes it sparse; far more empties it.
    init : {"auto", "random"} or list of arrays, default="auto"
        The initial factors. "auto" derives them from the leading singular vectors. A list
        has one entry per axis, and is clipped at zero.
    tol : float, default=1e-5
        Stop when the error falls, per sweep, by less than ``tol`` times the norm of the data and
        by less than ``10 * tol`` times the error.
    max_iter : int, default=500
        The most sweeps. Reaching it gives a ``ConvergenceWarning``.
    %(missing)s
    random_state : int, RandomState, Generator or None, default=0
        Seeds the sketch, random initial factors, and the restart of unused columns.
    %(layout)s

    Attributes
    ----------
    core_ : array of shape (R0, R1, ..., Rk)
        The non-negative core.
    factors_ : list of array or None
        One non-negative (n_j, R_j) matrix per axis, None for an axis left alone. Its columns
        have unit norm, but are not orthogonal. They are ordered by the norms of their slices
        of the core, strongest first.
    rank_ : tuple of int or None
        The ranks used. One above the product of the others is lowered to it.
    mean_ : None
        The data is never centred.
    reconstruction_error_ : float
        The true Frobenius error of `core_` and `factors_` on the training data.
    relative_error_ : float
        That error over the norm of the data.
    n_iter_ : int
        The number of sweeps.
    error_history_ : list of float
        The square root of twice the objective after each sweep, which with ``alpha=0`` is the
        error. It never rises. Most sweeps work on a compressed copy of the data, and report an
        estimate. With holes, it counts the filled entries too.
    %(sizes)s

    See Also
    --------
    TuckerHOOI : Orthonormal factors of either sign, and a lower error.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sktucker import NonNegativeTucker
    >>> images = load_digits().images
    >>> model = NonNegativeTucker((12, 6, 5)).fit(images)
    >>> codes = model.transform(images[:5])
    >>> codes.shape, bool(codes.min() >= 0)
    ((5, 12), True)
    """

    center = False

    def __init__(
        self,
        rank: RankLike = 10,
        *,
        alpha: float = 0.0,
        init: InitLike = "auto",
        tol: float = 1e-5,
        max_iter: int = 500,
        missing: str = "error",
        random_state: RandomStateLike = 0,
        sample_shape: ShapeLike | None = None,
        flatten: bool = True,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.alpha = alpha
        self.init = init
        self.tol = tol
        self.max_iter = max_iter
        self.missing = missing
        self.random_state = random_state
        self.sample_shape = sample_shape
        self.flatten = flatten
        self.verbose = verbose

    @refitting_in_float64
    @with_common_docs
    def fit(self, X: TensorLike, y: object = None) -> "NonNegativeTucker":
        """Decompose `X`.

        %(fit)s
        """
        with rollback_on_error(self):
            data = self._open_training(X)
            ranks = check_rank(self.rank, data.shape)
            check_choice("missing", self.missing, ["error", "impute"])
            alpha = check_number("alpha", self.alpha, 0)
            init = check_init(self.init, data.shape, ranks, names=("auto", "random"))
            settings = Settings(init, self._checked_stopping(), make_rng(self.random_state))
            require_memory_for_model(data, ranks)
            with single_threaded_blas():
                holed = incomplete_or_none(data)
                tensor, self.mean_ = holed or as_tensor(data), None
                fit = partial(fit_nonnegative, ranks=ranks, alpha=alpha, settings=settings)
                result = strongest_first(with_bounded_fills(fit, holed) if holed else fit(tensor))
            refuse_overflow(max_abs(result.core), tensor.scale, result.core)
            norm = math.sqrt(tensor.squared_norm)
            self._set_core(result, ranks_used(ranks, result), norm, tensor.scale)
            if holed is not None:
                warn_if_undetermined(holed.holes, self.rank_)
            self._warn_of_shortfall(ranks, norm)
            self._warn_if_unconverged(result)
        return self

    @with_common_docs
    def impute(self, X: TensorLike) -> Array:
        """Fill the NaN and masked entries of each sample from its observed ones, never below 0.

        %(impute)s
        """
        return self._fill_holes(X)

    def _warn_of_shortfall(self, ranks: RanksOrTarget, norm: float) -> None:
        if norm and not max_abs(self.core_):
            warn(
                "NonNegativeTucker ends with an empty core. Lower alpha, or shift or clip X if it "
                "is mostly negative."
            )
        elif isinstance(ranks, ErrorTarget) and misses_target(
            ranks, self.relative_error_, self.core_
        ):
            warn(
                f"NonNegativeTucker ends with a relative error of {self.relative_error_:.4g}, "
                f"short of rank={ranks.kept}, which allows {math.sqrt(1 - ranks.kept):.4g}. Higher "
                "ranks gain nothing. Ask for less, lower alpha, or clip X at zero."
            )

    def _subspace(self, reader: Opened) -> Subspace:
        subspace = NonNegativeSubspace.of(self.core_, self.factors_, reader.template)
        if not allows_holes(reader):
            return subspace
        errors = self.reconstruction_error_, self.relative_error_
        return subspace.for_holes(self.core_, self.factors_, *errors)

"""The TuckerHOOI estimator."""

from .._kernels.backend import Array
from .._public import exported_from
from .._solvers.pipeline import Settings
from .._types import InitLike, RandomStateLike, RankLike, ShapeLike, TensorLike
from .docstrings import with_common_docs
from .fitting import (
    require_memory_for_model,
    rollback_on_error,
    threads_for,
)
from .float64_refit import refitting_in_float64
from .iterative import IterativeMixin
from .observed import fit_observed
from .parameters import check_choice, check_init, check_rank, make_rng
from .projecting import ProjectingTucker


@exported_from("sktucker")
@with_common_docs
class TuckerHOOI(IterativeMixin, ProjectingTucker):
    """Tucker decomposition by higher-order orthogonal iteration (HOOI): the most accurate.

    It is PCA for samples that are matrices or tensors. It finds a few patterns along each axis,
    the factors, and a small core that says how they combine. HOOI improves one factor at a time
    until the error converges.

    Parameters
    ----------
    %(rank)s
    %(init)s
    %(stopping)s
    %(missing)s
    random_state : int, RandomState, Generator or None, default=0
        Seeds the initial guess. The default makes every run give the same answer.
    %(center)s
    %(layout)s

    Attributes
    ----------
    %(core)s
    n_iter_ : int
        The number of sweeps. Each reads the data up to twice.
    error_history_ : list of float
        The Frobenius error after each sweep.
    %(subspace)s
    %(sizes)s

    See Also
    --------
    RandomizedTuckerHOOI : Nearly the same model, sooner on big tensors.
    TuckerCV : The same fit, at ranks that it chooses.
    RobustTucker : The same fit, without outliers.
    sklearn.decomposition.PCA : The same model for flat rows.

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
        rank: RankLike = 10,
        *,
        init: InitLike = "auto",
        tol: float = 1e-5,
        max_iter: int = 100,
        missing: str = "error",
        random_state: RandomStateLike = 0,
        center: bool = False,
        sample_shape: ShapeLike | None = None,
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

    @refitting_in_float64
    @with_common_docs
    def fit(self, X: TensorLike, y: object = None) -> "TuckerHOOI":
        """Decompose `X`.

        %(fit)s
        """
        with rollback_on_error(self):
            data = self._open_training(X)
            ranks = check_rank(self.rank, data.shape)
            check_choice("missing", self.missing, ["error", "impute"])
            init = check_init(self.init, data.shape, ranks)
            settings = Settings(init, self._checked_stopping(), make_rng(self.random_state))
            require_memory_for_model(data, ranks)
            with threads_for(data):
                result = fit_observed(self, data, ranks, settings)
            self._warn_if_unconverged(result)
        return self

    @with_common_docs
    def impute(self, X: TensorLike) -> Array:
        """Fill the NaN and masked entries of each sample from its observed ones.

        %(impute)s
        """
        return self._fill_holes(X)

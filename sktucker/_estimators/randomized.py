"""The RandomizedTuckerHOOI estimator."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from .._inputs.opening import Opened
from .._kernels.backend import precision
from .._kernels.products import squared_norm
from .._model.decomposition import Decomposition
from .._passes import Reader
from .._public import exported_from
from .._solvers.pipeline import Settings, fit_approximately
from .._solvers.plan import is_small
from .._solvers.randomized import Sketching, fit_randomized, with_exact_sweeps
from .._types import DrLike, InitLike, RandomStateLike, RankLike, ShapeLike, TensorLike
from .._warnings import warn
from ..embeddings import Embedding
from ..embeddings._countsketch import is_countsketch
from ..embeddings._srht import is_srht
from .docstrings import with_common_docs
from .fitting import (
    prepared,
    require_memory_for_model,
    rollback_on_error,
    threads_for,
)
from .float64_refit import refitting_in_float64
from .iterative import IterativeMixin
from .parameters import (
    check_choice,
    check_dr,
    check_embedding,
    check_init,
    check_integer,
    check_number,
    check_rank,
    make_rng,
)
from .projecting import ProjectingTucker

# RE warns if better factors would remove over this fraction of the squared error.
_WARNING_EXCESS = 0.05
# RE also warns if its core causes this fraction of the squared error, raising the error by 22%.
_WARNING_NOISE = 1 / 3


@exported_from("sktucker")
@with_common_docs
class RandomizedTuckerHOOI(IterativeMixin, ProjectingTucker):
    """Tucker decomposition by HOOI with random embeddings (HOOI-RE and HOOI-RE*).

    It fits nearly the same model as `TuckerHOOI`, sooner on big tensors. An *embedding* replaces
    the slices of an axis by fewer random mixtures of them. The factors are estimated with the help
    of the smaller tensor that results, the *sketch*.

    Parameters
    ----------
    %(rank)s
    dr : "auto", float or sequence of float, default=0.5
        The dimension reduction: the fraction of each axis's length that its embedding
        keeps. Give one number in (0, 1], or one per axis; 1 means no embedding. A lower
        number is faster, and a higher one more accurate. Only axes that `rank` shortens
        are embedded.

        "auto" is the fast choice. It decides which axis to embed and how far, and embeds
        none if that would not save time. It aims at an error within 1% of `TuckerHOOI`'s
        after reading the data twice, and reads again if its error seems higher than that.
        It ignores `variant`, `resample` and `oversample`. It ignores `init` too, except
        where it fits as `TuckerHOOI` does: on large sparse data, and on a matrix or a
        small tensor that it does not embed.
    variant : {"RE*", "RE"}, default="RE*"
        How the core is computed. "RE*" projects the full data on the factors, and reads
        the data again if the sketch seems to have been too small. "RE" solves for the core
        from the sketch, which is less accurate, and only warns of too small a sketch. If an
        embedding cancels part of a factor, "RE" projects the full data too.
    embedding : {"srht", "gaussian", "countsketch"} or Embedding, default="srht"
        The kind of random matrix. Subclass :class:`~sktucker.embeddings.Embedding` for your own.
    resample : bool or "auto", default="auto"
        Whether to draw new embeddings in every sweep (one update of every factor).
        True gives the paper's algorithm if `init` is not "auto", or if the fit chooses
        the ranks. Each sweep then reads the data three times. Otherwise dense data is
        sketched once and usually read twice in all, and only embeddings applied to that
        sketch are redrawn.

        "auto" means True for "srht" on data in memory, which includes a memory map no
        larger than scikit-learn's ``working_memory``. On large sparse data it means True
        for every embedding but "countsketch".
    oversample : float, default=2.0
        With "RE", no axis is embedded to a length below ``oversample`` times its rank,
        since the core is inaccurate when the two are close. 0 removes that limit, as in
        the paper, and gives a warning.
    n_refine : int, default=0
        The maximum number of exact HOOI sweeps to make after the randomized fit.
    %(init)s
    tol : float, default=1e-5
        The tolerance, as in `TuckerHOOI`. Sweeps with embeddings cannot detect a decrease
        of the error below their own noise, so they multiply it by ``1 + 10 * (1 / s - 1)``,
        where s is the product of the fractions that the embeddings keep.
    max_iter : int, default=100
        The maximum number of sweeps, apart from those of `n_refine`. Reaching it gives a
        ``ConvergenceWarning``.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the embeddings and the initial guess.
    %(center)s
    %(layout)s

    Attributes
    ----------
    %(core)s
    sketch_size_ : tuple of int
        The length of each axis after its embedding, or its own length if it has none.
        With a number for `dr`, the stored sketch whose shape `verbose` prints can be
        larger, since it leaves some axes to be embedded within each sweep.
    n_iter_ : int
        The number of sweeps, exact ones included. Each further read of the data to correct
        a sketch counts as one. With ``dr="auto"`` the first two reads count as one.
    error_history_ : list of float
        The Frobenius error after each sweep. Of the sweeps on a stored sketch, all but
        the last report the error on that sketch, at slightly higher ranks. The model is
        the best iterate, which in the paper's own sweeps need not be the last.
    %(subspace)s
    %(sizes)s

    See Also
    --------
    TuckerHOOI : The exact method.
    sktucker.theory.distortion : Measures what an embedding does to your data.

    References
    ----------
    Pietrosanu, Jiang and Kong, "Oblivious subspace embeddings for compressed Tucker
    decompositions" (2024).

    Examples
    --------
    >>> from sktucker import RandomizedTuckerHOOI
    >>> from sktucker.datasets import make_tucker
    >>> X = make_tucker((200, 30, 20), 5, random_state=0)
    >>> model = RandomizedTuckerHOOI(5, dr=0.5, random_state=0).fit(X)
    >>> model.sketch_size_
    (100, 15, 10)
    >>> model.relative_error_ < 1e-12
    True
    >>> X = make_tucker((1000, 60, 50), 10, decay=1, noise=0.1, random_state=0)
    >>> RandomizedTuckerHOOI(5, dr="auto", random_state=0).fit(X).sketch_size_
    (48, 60, 50)
    """

    _kept_by_truncate = (*ProjectingTucker._kept_by_truncate, "sketch_size_")

    def __init__(
        self,
        rank: RankLike = 10,
        *,
        dr: DrLike | Literal["auto"] = 0.5,
        variant: str = "RE*",
        embedding: str | Embedding = "srht",
        resample: bool | str = "auto",
        oversample: float = 2.0,
        n_refine: int = 0,
        init: InitLike = "auto",
        tol: float = 1e-5,
        max_iter: int = 100,
        random_state: RandomStateLike = None,
        center: bool = False,
        sample_shape: ShapeLike | None = None,
        flatten: bool = True,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.dr = dr
        self.variant = variant
        self.embedding = embedding
        self.resample = resample
        self.oversample = oversample
        self.n_refine = n_refine
        self.init = init
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.center = center
        self.sample_shape = sample_shape
        self.flatten = flatten
        self.verbose = verbose

    @refitting_in_float64
    @with_common_docs
    def fit(self, X: TensorLike, y: object = None) -> "RandomizedTuckerHOOI":
        """Decompose `X`.

        %(fit)s
        """
        with rollback_on_error(self):
            data = self._open_training(X)
            ranks = check_rank(self.rank, data.shape)
            dr = check_dr(self.dr, len(data.shape), allow_auto=True)  # Empty for "auto".
            exact_core = check_choice("variant", self.variant, ["RE*", "RE"]) == "RE*"
            embedding = check_embedding(self.embedding)
            resample = _check_resample(self.resample, data, embedding)
            oversample = check_number("oversample", self.oversample, 0)
            n_refine = check_integer("n_refine", self.n_refine, 0)
            init = check_init(self.init, data.shape, ranks)
            settings = Settings(init, self._checked_stopping(), make_rng(self.random_state))
            if dr and oversample == 0 and not exact_core:
                warn(
                    "variant='RE' with oversample=0 breaks down when a sketch size is near "
                    "its rank. Check relative_error_, or use oversample=2 or variant='RE*'."
                )
            require_memory_for_model(data, ranks)
            with threads_for(data):
                tensor, self.mean_ = prepared(self.center, data)
                if dr:  # The paper's method, as opposed to "auto".
                    sketching = Sketching(embedding, dr, oversample, exact_core, resample)
                    result = fit_randomized(tensor, ranks, sketching, settings)
                else:
                    result = fit_approximately(tensor, ranks, settings, embedding)
                if n_refine:
                    limits = replace(settings.stopping, max_iter=n_refine)
                    result = with_exact_sweeps(tensor, result, limits)
                self._set_model(result, ranks, tensor)
            self.sketch_size_ = result.sketch_size or data.shape
            advice = f"Raise dr ({self.dr}) or oversample, or use variant='RE*'."
            self._warn_if_worse_than_baseline(result, advice)
            self._warn_if_sketch_misled(result)
            self._warn_if_unconverged(result)
        return self

    def _warn_if_sketch_misled(self, result: Decomposition) -> None:
        """Warn if RE's factors failed the check, or if its core adds much to their error."""
        noise = 0.0 if result.projection is None else squared_norm(result.core - result.projection)
        is_exact = self.relative_error_ < math.sqrt(precision(result.core).eps)
        has_noisy_core = noise > _WARNING_NOISE * result.error**2
        if (result.estimated_excess > _WARNING_EXCESS or has_noisy_core) and not is_exact:
            warn(
                f"The sketch of shape {self.sketch_size_} is too small for ranks {self.rank_}: the "
                "model fits X clearly worse than an exact one would. Use variant='RE*', which "
                f"reads X again, or raise dr ({self.dr}), oversample or n_refine."
            )


def _check_resample(resample: object, data: Opened, embedding: Embedding) -> bool:
    """Return whether to draw new embeddings in every sweep."""
    if isinstance(resample, (bool, np.bool_)):
        return bool(resample)
    check_choice("resample", resample, ["auto"], ", True or False")
    if isinstance(data, Reader):
        return is_srht(embedding) and data.is_cheap_to_reread
    # Sparse data that is not small is swept without a stored sketch.
    return is_srht(embedding) or not (is_small(data.shape) or is_countsketch(embedding))

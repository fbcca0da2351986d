"""The TuckerCV estimator."""

from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .._estimators.docstrings import with_common_docs
from .._estimators.fitting import require_memory_for_model, rollback_on_error, threads_for
from .._estimators.float64_refit import refitting_in_float64
from .._estimators.hooi import TuckerHOOI
from .._estimators.observed import fit_observed, incomplete_or_none
from .._estimators.orthogonal import OrthogonalTucker
from .._estimators.parameters import check_choice, check_max_rank, check_number, make_rng
from .._estimators.verbose import reporter
from .._inputs.containers import is_table
from .._kernels.backend import Array
from .._passes import Reader
from .._public import exported_from
from .._solvers.pipeline import Settings
from .._solvers.stopping import StoppingRule
from .._tensors.ranks import Ranks, compressed_axes, feasible_ranks
from .._types import CvLike, MaxRankLike, RandomStateLike, ShapeLike, TensorLike
from .._warnings import warn
from .folds import Split, draw_splits
from .scoring import smallest_ranks
from .search import RankSearch, within_folds


@exported_from("sktucker")
@with_common_docs
class TuckerCV(OrthogonalTucker):
    """`TuckerHOOI` at the ranks that best predict held-out samples.

    In each fold, one fit at `max_rank` scores all lower ranks too. On data without a true rank the
    error keeps falling, so the choice often lands on `max_rank`, with a warning. The samples must
    lie along the first axis, and there must be enough of them to split.

    With ``missing="impute"``, holes in up to 3% of the entries are filled before the search. With
    more holes, each fold hides a quarter of the observed entries of its validation samples, and
    predicts them from all other entries. That search does not hold out whole groups, check the
    folds of `cv`, or give less weight to noisy samples and slices.

    Parameters
    ----------
    max_rank : int or sequence of int or None, default=30
        The highest rank to try, for all axes or for each. It is clipped to the length of the axis,
        which for the sample axis is the size of a training fold. None leaves an axis alone.
    cv : int, cross-validation generator or iterable, default=3
        How to split the samples, as in scikit-learn. An int gives that many random folds, each
        spread evenly over the data, so the samples may be sorted. Any other choice costs one more
        fit, which warns if the training folds lack structure that the held-out samples have.
    tolerance : float, default=0.0
        On each axis, take the smallest rank whose error exceeds the best by at most this fraction.
        A positive value gives a smaller but less accurate model.
    n_jobs : int, default=None
        How many folds to fit in parallel. They run in threads under any joblib backend. A single
        fit already uses every core.
    %(missing)s
    random_state : int, RandomState, Generator or None, default=0
        Seeds the folds and the fits.
    %(center)s
    %(layout)s

    Attributes
    ----------
    cv_errors_ : list of ndarray or None
        For each axis, the relative error of predicting hidden parts of held-out samples at
        ranks 1, 2 and so on, with the feature axes at their best ranks. Compare values within
        a curve, not between curves. They are at most 1, and very noisy samples or slices have less
        weight in them. None for an axis left alone.
    %(core)s
    n_iter_ : int
        The number of sweeps of the last fit.
    error_history_ : list of float
        The Frobenius error after each of them.
    %(subspace)s
    %(sizes)s

    See Also
    --------
    TuckerHOOI : A fit at ranks that you give.
    sktucker.plot.plot_rank_search : Draws `cv_errors_`.
    sktucker.metrics.holdout_scorer : Scores ranks in a grid search.

    Examples
    --------
    >>> from sktucker import TuckerCV
    >>> from sktucker.datasets import make_tucker
    >>> X = make_tucker((240, 40, 36), (7, 5, 9), noise=1.0, random_state=0)
    >>> TuckerCV(16).fit(X).rank_
    (7, 5, 9)
    """

    # With routing on, the splitter's own request decides whether groups are passed.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def __init__(
        self,
        max_rank: MaxRankLike = 30,
        *,
        cv: CvLike = 3,
        tolerance: float = 0.0,
        n_jobs: int | None = None,
        missing: str = "error",
        random_state: RandomStateLike = 0,
        center: bool = False,
        sample_shape: ShapeLike | None = None,
        flatten: bool = True,
        verbose: int = 0,
    ) -> None:
        self.max_rank = max_rank
        self.cv = cv
        self.tolerance = tolerance
        self.n_jobs = n_jobs
        self.missing = missing
        self.random_state = random_state
        self.center = center
        self.sample_shape = sample_shape
        self.flatten = flatten
        self.verbose = verbose

    @refitting_in_float64
    def fit(
        self, X: TensorLike, y: object = None, groups: TensorLike | None = None, **params: object
    ) -> "TuckerCV":
        """Choose the ranks, and decompose all of `X` at them.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            As for `TuckerHOOI`.
        y : array-like of shape (n_samples,), default=None
            Passed to `cv`, which may stratify by it.
        groups : array-like of shape (n_samples,), default=None
            Passed to `cv`, for a splitter such as ``GroupKFold``.
        **params : dict
            Other metadata that `cv` requests. This needs scikit-learn's metadata routing.

        Returns
        -------
        self
            The fitted estimator. If fitting fails, it is left as it was.
        """
        with rollback_on_error(self):
            data = self._open_training(X)
            limits = check_max_rank(self.max_rank, data.shape)
            check_choice("missing", self.missing, ["error", "impute"])
            tolerance = check_number("tolerance", self.tolerance, 0)
            rng, defaults = make_rng(self.random_state), TuckerHOOI()
            stopping = StoppingRule(
                defaults.tol, defaults.max_iter, reporter(type(self).__name__, self.verbose)
            )
            splits = self._splits(X, data.shape[0], y, self._split_params(groups, params), rng)
            if isinstance(data, Reader):
                data.inspect()  # Check now: a fold would report the wrong sample index.

            search = RankSearch(
                data, limits, self.center, self.n_jobs, self.verbose, rng, stopping.log
            )
            if (holed := incomplete_or_none(data)) is None:
                self.cv_errors_ = search.curves(splits, check_splits=not self._draws_folds)
            else:
                self.cv_errors_ = search.curves_with_holes(holed, splits, not self._draws_folds)
            ranks = feasible_ranks(data.shape, smallest_ranks(self.cv_errors_, tolerance))
            stopping.log(f"chose ranks {ranks}")

            require_memory_for_model(data, ranks)
            with threads_for(data):
                settings = Settings("auto", stopping, make_rng(self.random_state))
                result = fit_observed(self, data, ranks, settings)
            if not result.converged:
                # A model of data with holes cannot truncate.
                initial = "model.truncate(model.rank_)"
                if holed is not None:
                    initial = f"TuckerHOOI(model.rank_, missing='impute', center={self.center})"
                warn(
                    f"TuckerCV's last fit was still improving after {self.n_iter_} sweeps. Go on "
                    f"with {initial}.set_params(init=model.factors_).fit(X).",
                    ConvergenceWarning,
                )
            _warn_if_at_limits(ranks, limits, splits, data.shape)
        return self

    @with_common_docs
    def impute(self, X: TensorLike) -> Array:
        """Fill the NaN and masked entries of each sample from its observed ones.

        %(impute)s
        """
        return self._fill_holes(X)

    def get_metadata_routing(self) -> MetadataRouter:
        """Say which metadata `fit` passes on to `cv`.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRouter
            The routing, for scikit-learn's meta-estimators.
        """
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        # An int or an iterable takes no metadata, and `check_cv` would use up a generator.
        if hasattr(self.cv, "split"):
            mapping = MethodMapping().add(caller="fit", callee="split")
            mapping.add(caller="fit_transform", callee="split")
            router.add(splitter=self.cv, method_mapping=mapping)
        return router

    def _split_params(self, groups: Any, params: dict[str, Any]) -> dict[str, Any]:
        """Return the metadata for the splitter. Groups reach it with or without routing."""
        if not params:
            return {"groups": groups}
        if not get_config()["enable_metadata_routing"]:
            raise ValueError(
                f"TuckerCV.fit got {sorted(params)}, which it can pass to cv only after "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        return {"groups": groups, **process_routing(self, "fit", **params)["splitter"]["split"]}

    @property
    def _draws_folds(self) -> bool:
        return self.cv is None or isinstance(self.cv, Integral)

    def _splits(
        self, X: Any, n_samples: int, y: Any, params: dict[str, Any], rng: np.random.Generator
    ) -> list[Split]:
        """List each fold's training and validation samples, in order."""
        samples = np.arange(n_samples)
        # Splitters that look at X expect an array or a table.
        shown = X if isinstance(X, np.ndarray) or is_table(X) else samples[:, None]
        splits = list(check_cv(self.cv).split(shown, y, params.pop("groups"), **params))
        if self._draws_folds:  # scikit-learn's splits served only to validate the number.
            return draw_splits(n_samples, len(splits), rng)
        if not splits or not all(len(part) and len(samples[part]) for s in splits for part in s):
            raise ValueError(
                "cv must give at least one split, each with training and validation samples. A "
                "generator of splits is used up by one fit: pass a list."
            )
        return [(np.sort(samples[first]), np.sort(samples[second])) for first, second in splits]

    def _unfitted_at(self, ranks: Ranks) -> TuckerHOOI:
        shared = "missing", "random_state", "center", "sample_shape", "flatten", "verbose"
        return clone(TuckerHOOI(ranks, **{name: getattr(self, name) for name in shared}))


def _warn_if_at_limits(
    ranks: Ranks, limits: Ranks, splits: list[Split], shape: tuple[int, ...]
) -> None:
    """Warn of ranks at the upper bound of the search, and say how to raise each bound."""
    fold = (min(len(training) for training, _ in splits), *shape[1:])
    in_fold, in_data = feasible_ranks(fold, fold), feasible_ranks(shape, shape)
    tried = within_folds(limits, splits)
    axes = [a for a in compressed_axes(ranks) if ranks[a] == tried[a] != in_data[a]]
    causes = []
    if by_limit := [a for a in axes if ranks[a] != in_fold[a]]:
        causes.append(f"They reach max_rank on axes {by_limit}: raise it.")
    if by_fold := [a for a in axes if ranks[a] == in_fold[a]]:
        causes.append(
            f"On axes {by_fold} they reach all that a training fold of {fold[0]} samples can "
            "show: give cv larger training folds, or leave those axes alone with None in max_rank."
        )
    if causes:
        warn(
            f"TuckerCV chose ranks {ranks}, but higher ones may predict better. {' '.join(causes)} "
            "Most real data has no true rank: inspection.rank_tradeoff shows what each size buys."
        )

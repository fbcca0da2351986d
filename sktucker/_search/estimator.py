"""The TuckerSearchCV meta-estimator."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import GridSearchCV, ParameterGrid, check_cv
from sklearn.model_selection._validation import (
    _insert_error_scores,
    _warn_or_raise_about_fit_failures,
)
from sklearn.utils import indexable
from sklearn.utils.parallel import delayed
from sklearn.utils.validation import _check_method_params

from .._estimators.base import TuckerModel
from .._estimators.verbose import reporter, streaming_parallel
from .._kernels.backend import auto_sharded, backend_name
from .._passes.tiling import equal_spans
from .._public import exported_from
from .._types import TensorLike
from .fold import Outcome, evaluate
from .steps import Params, can_take_apart, configured, plan_candidates


@exported_from("sktucker.model_selection")
class TuckerSearchCV(GridSearchCV):
    """The search of `GridSearchCV`, with much less fitting of the Tucker step.

    In each fold, the steps up to the Tucker step are fitted once for each of their settings, and
    reused for all settings of the later steps. For `TuckerHOOI`, and for `RandomizedTuckerHOOI`
    with ``dr="auto"``, many ranks are *cut* (truncated) from one fit at higher ranks, where that is
    faster. Nothing is reused between folds, and `best_estimator_` is an ordinary fit.

    Parameters
    ----------
    estimator : sktucker estimator, or Pipeline with one
        What to tune.
    param_grid : dict or list of dict
        The values to try, by the name of their parameter.
    scoring : str, callable, list, tuple or dict, default=None
        One or more scorers. None uses the estimator's `score`.
    n_jobs : int, default=None
        How many jobs run at once. Each holds the data and the models of one fold.
    refit : bool, str or callable, default=True
        Whether to fit the best candidate on all the data, and by which score or rule to choose it.
        With `fastest_within`, every rank gets a fit of its own, so that its time is true.
    cv : int, splitter or iterable, default=None
        The folds; five by default.
    verbose : int, default=0
        If positive, print a line as each job ends, with the time left. Above 1, print the scores.
    pre_dispatch : int or str, default="2*n_jobs"
        How many jobs may wait to run.
    error_score : "raise" or float, default=numpy.nan
        The score of a fit that fails.
    return_train_score : bool, default=False
        Whether to score the training folds too.
    cut_ranks : bool, default=True
        Whether ranks may be cut from one fit. A cut model has nearly the error of a direct fit, but
        on few or noisy samples it can score differently. False fits every rank directly, and gives
        the scores of `GridSearchCV`.

    Attributes
    ----------
    cv_results_ : dict of arrays
        As in `GridSearchCV`. A candidate's times count every step that it uses in full, shared or
        not, so they add up to more than the search took. For a rank that was cut, the fit time is
        that of the higher-rank fit plus the cut, and not that of a direct fit.
    best_estimator_, best_params_, best_index_, best_score_, n_splits_, scorer_, refit_time_
        As in `GridSearchCV`, which also has the other attributes and the methods.

    See Also
    --------
    sktucker.TuckerCV : Chooses ranks by held-out prediction, without a grid.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sklearn.pipeline import Pipeline
    >>> from sklearn.svm import SVC
    >>> from sktucker import TuckerHOOI
    >>> from sktucker.model_selection import TuckerSearchCV
    >>> digits = load_digits()
    >>> pipeline = Pipeline([("tucker", TuckerHOOI()), ("svc", SVC())])
    >>> grid = {"tucker__rank": [(r, 6, 6) for r in (2, 5, 20)], "svc__C": [1, 10]}
    >>> search = TuckerSearchCV(pipeline, grid, cv=3).fit(digits.images[:600], digits.target[:600])
    >>> search.best_params_["tucker__rank"]
    (20, 6, 6)
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **GridSearchCV._parameter_constraints,
        "cut_ranks": ["boolean"],
    }
    cut_ranks = True  # A pickle from version 0.4 lacks it.

    def __init__(
        self,
        estimator: BaseEstimator,
        param_grid: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        scoring: object = None,
        n_jobs: int | None = None,
        refit: bool | str | Callable[[dict[str, Any]], int] = True,
        cv: object = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        error_score: float | str = np.nan,
        return_train_score: bool = False,
        cut_ranks: bool = True,
    ) -> None:
        super().__init__(
            estimator,
            param_grid,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.cut_ranks = cut_ranks

    def fit(self, X: TensorLike, y: object = None, **params: Any) -> "TuckerSearchCV":
        """Score every candidate on every fold, and refit the best.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            The samples.
        y : array-like, default=None
            The targets, if a step or a scorer needs them.
        **params : dict
            `groups` for the splitter, and metadata for the steps and scorers.

        Returns
        -------
        TuckerSearchCV
            The fitted search.
        """
        X = auto_sharded(X) if backend_name(X) == "jax" else X  # Or it could not be split.
        is_open = isinstance(self.estimator, TuckerModel) or can_take_apart(self.estimator)
        if not is_open or getattr(self, "_skl_callbacks", None):
            super().fit(X, y, **params)  # Nothing can be shared, or callbacks expect every fit.
            return self
        # GridSearchCV has no hook for the order of its fits, so this calls its parts in turn.
        self._validate_params()
        scorer, metric = self._get_scorers()
        X, y = indexable(X, y)
        routed = self._get_routed_params_for_fit(_check_method_params(X, params=params))
        splits, grid = (
            self._splits(X, y, routed.splitter.split),
            list(ParameterGrid(self.param_grid)),
        )
        if not (splits and grid):
            raise ValueError("No fits were performed: cv gave no splits, or param_grid is empty.")
        metadata = {"fit_params": routed.estimator.fit, "score_params": routed.scorer.score}
        outcomes = self._evaluate(grid, X, y, splits, scorer=scorer, **metadata)
        _warn_or_raise_about_fit_failures(outcomes, self.error_score)
        if callable(self.scoring):
            _insert_error_scores(outcomes, self.error_score)
        results = self._format_results(grid, len(splits), outcomes)
        is_multimetric = isinstance(outcomes[0]["test_scores"], dict)
        if is_multimetric:
            self._check_refit_for_multimetric(outcomes[0]["test_scores"])
            metric = self.refit

        found = {"cv_results_": results, "n_splits_": len(splits), "multimetric_": is_multimetric}
        found["scorer_"] = getattr(scorer, "_scorers", scorer)
        if self.refit or not is_multimetric:
            found |= self._best(results, metric, X, y, routed.estimator.fit)
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(found)
        return self

    def _splits(self, X: Any, y: Any, metadata: Params) -> list[Any]:
        cv = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        expected, splits = cv.get_n_splits(X, y, **metadata), list(cv.split(X, y, **metadata))
        if splits and len(splits) != expected:
            raise ValueError(
                "cv.split and cv.get_n_splits return inconsistent results. "
                f"Expected {expected} splits, got {len(splits)}."
            )
        return splits

    def _evaluate(
        self, grid: list[Params], X: Any, y: Any, splits: list[Any], **options: Any
    ) -> list[Outcome]:
        """Return the outcomes in the order of the grid, and for each candidate by fold."""
        cut_ranks = self.cut_ranks and not getattr(self.refit, "compares_fit_times", False)
        candidates = plan_candidates(self.estimator, grid, cut_ranks)
        options |= {
            name: getattr(self, name) for name in ("verbose", "error_score", "return_train_score")
        }
        # Fits are reused only within a job, so make just enough jobs to keep all workers busy.
        count = min(math.ceil(effective_n_jobs(self.n_jobs) / len(splits)), len(candidates))
        batches = [candidates[span] for span in equal_spans(len(candidates), count)]
        jobs = [(fold, batch) for fold in range(len(splits)) for batch in batches]
        if log := reporter(type(self).__name__, self.verbose):
            log(f"{len(candidates)} candidates on {len(splits)} folds, in {len(jobs)} jobs")
        parallel = streaming_parallel(self.n_jobs, pre_dispatch=self.pre_dispatch)
        outcomes: dict[tuple[int, int], Outcome] = {}
        started = time.perf_counter()
        finished = parallel(
            delayed(evaluate)(
                self.estimator,
                batch,
                X,
                y,
                *splits[fold],
                split_progress=(fold, len(splits)),
                **options,
            )
            for fold, batch in jobs
        )
        for done, (found, (fold, batch)) in enumerate(zip(finished, jobs, strict=True), 1):
            outcomes |= {(each.number, fold): new for each, new in zip(batch, found, strict=True)}
            if log:
                left = (time.perf_counter() - started) * (len(jobs) / done - 1)
                log(f"{done} of {len(jobs)} jobs done, about {left:.0f} s left")
        return [outcomes[key] for key in sorted(outcomes)]

    def _best(
        self, results: dict[str, Any], metric: str, X: Any, y: Any, fit_params: Params
    ) -> dict[str, Any]:
        """Return the attributes that describe the best candidate."""
        index = self._select_best_index(self.refit, metric, results)
        found = {"best_index_": index, "best_params_": results["params"][index]}
        if not callable(self.refit):
            found["best_score_"] = results[f"mean_test_{metric}"][index]
        if self.refit:
            best, started = configured(self.estimator, found["best_params_"]), time.perf_counter()
            best.fit(*([X] if y is None else [X, y]), **fit_params)
            found |= {"best_estimator_": best, "refit_time_": time.perf_counter() - started}
            if hasattr(best, "feature_names_in_"):
                found["feature_names_in_"] = best.feature_names_in_
        return found

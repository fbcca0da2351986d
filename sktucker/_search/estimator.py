"""The TuckerSearchCV meta-estimator."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn import get_config
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring, get_scorer
from sklearn.model_selection import GridSearchCV, ParameterGrid, check_cv
from sklearn.utils import get_tags, indexable
from sklearn.utils.metadata_routing import process_routing
from sklearn.utils.parallel import Parallel, delayed

from .._estimators.base import TuckerModel
from .._estimators.verbose import reporter
from .._public import exported_from
from .._types import TensorLike
from .cuts import may_cut
from .fold import Job, Outcome
from .results import metric_names, report_failures, tabulate
from .steps import Candidate, Params, can_take_apart


@exported_from("sktucker.model_selection")
class TuckerSearchCV(GridSearchCV):
    """The search of `GridSearchCV`, with much less fitting of the Tucker step.

    In each fold, every setting of the steps up to the Tucker step is fitted once, and serves all
    settings of the later steps. Ranks of `TuckerHOOI`, and of ``dr="auto"``, are cut from one wider
    fit where that is cheaper, so their scores can differ a little from `GridSearchCV`'s. Folds
    share nothing, and `best_estimator_` is an ordinary fit.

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

    Attributes
    ----------
    cv_results_ : dict of arrays
        As in `GridSearchCV`. A candidate's times count every step that it uses in full, shared or
        not, so they add up to more than the search took. For a rank that was cut, the fit time is
        that of the wide fit and the cut, and not what a fit of its own would take.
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
        is_open = isinstance(self.estimator, TuckerModel) or can_take_apart(self.estimator)
        if not is_open or get_tags(self.estimator).input_tags.pairwise:
            super().fit(X, y, **params)  # There is nothing to share.
            return self
        if not (isinstance(self.refit, (bool, np.bool_, str)) or callable(self.refit)):
            raise ValueError(f"refit must be a bool, a name or a callable, got {self.refit!r}.")
        raises = isinstance(self.error_score, str) and self.error_score == "raise"
        if not (raises or isinstance(self.error_score, Real)):
            raise ValueError(f"error_score must be 'raise' or a number, got {self.error_score!r}.")
        scorer = check_scoring(self.estimator, self.scoring, raise_exc=raises)
        if (several := self._several_scorers()) is not None:
            self._check_refit(list(several))
        X, y = indexable(X, y)
        fit_params, split_params, score_params = self._routed(params)
        cv = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        splits, grid = list(cv.split(X, y, **split_params)), list(ParameterGrid(self.param_grid))
        if not (splits and grid):
            raise ValueError("There is nothing to fit: cv gave no splits, or param_grid is empty.")
        job = Job(
            self.estimator,
            grid,
            fit_params,
            scorer,
            score_params,
            scores_predictions=not params.keys() - split_params.keys()
            and self._scores_predictions(),
            scores_training=self.return_train_score,
            raises=raises,
            cuts=not getattr(self.refit, "compares_fit_times", False),
        )
        outcomes = self._run(job, X, y, splits)

        report_failures(outcomes, self.error_score)
        if (names := metric_names(outcomes)) is not None:
            self._check_refit(names)
        parts = ["test", "train"] if self.return_train_score else ["test"]
        results = tabulate(grid, outcomes, parts, self.error_score)
        found = {"cv_results_": results, "n_splits_": len(splits), "scorer_": several or scorer}
        found |= {"multimetric_": names is not None, **self._best(results, names, X, y, fit_params)}
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        for name, value in found.items():
            setattr(self, name, value)
        return self

    def _several_scorers(self) -> dict[str, Any] | None:
        if not isinstance(self.scoring, (list, tuple, set, Mapping)):
            return None
        given = self.scoring if isinstance(self.scoring, Mapping) else {s: s for s in self.scoring}
        return {name: check_scoring(self.estimator, each) for name, each in given.items()}

    def _scores_predictions(self) -> bool:
        """Tell whether all scorers are scikit-learn's own, which never look inside a Pipeline."""
        scorers = (self._several_scorers() or {"score": self.scoring}).values()
        kinds = str, type(None), type(get_scorer("accuracy"))
        return all(isinstance(scorer, kinds) for scorer in scorers)

    def _check_refit(self, names: list[str]) -> None:
        if not (self.refit is False or callable(self.refit) or self.refit in names):
            raise ValueError(
                f"For multi-metric scoring, refit must be one of {names}, a callable or False; "
                f"got {self.refit!r}."
            )

    def _routed(self, params: Params) -> tuple[Params, Params, Params]:
        """Return the metadata for the estimator, the splitter and the scorer."""
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **params)
            return (
                routed["estimator"]["fit"],
                routed["splitter"]["split"],
                routed["scorer"]["score"],
            )
        rest = {key: value for key, value in params.items() if key != "groups"}
        steps = Candidate(0, self.estimator, {}).steps
        if stray := [key for key in rest if not any(key.startswith(s.prefix) for s in steps)]:
            raise ValueError(
                f"No step takes {stray}. Name its step first, as in svc__sample_weight."
            )
        return rest, {"groups": params.get("groups")}, {}

    def _run(self, job: Job, X: Any, y: Any, splits: list[Any]) -> list[list[Outcome]]:
        say = reporter(type(self).__name__, self.verbose)
        batches = _batches(job, math.ceil(effective_n_jobs(self.n_jobs) / len(splits)))
        tasks = [(split, batch) for split in splits for batch in batches]
        if say:
            say(f"{len(job.grid)} candidates on {len(splits)} folds, in {len(tasks)} jobs")
        try:
            parallel = Parallel(self.n_jobs, pre_dispatch=self.pre_dispatch, return_as="generator")
        except ValueError:  # Some backends give their results only at the end.
            parallel = Parallel(self.n_jobs, pre_dispatch=self.pre_dispatch)
        outcomes: list[list[Outcome]] = [[] for _ in job.grid]
        started = time.perf_counter()
        finished = parallel(delayed(job.run)(X, y, *split, batch) for split, batch in tasks)
        for done, found in enumerate(finished, 1):
            for number, outcome in sorted(found.items()):
                outcomes[number].append(outcome)
                if say and self.verbose > 1:
                    scores = outcome.scores or "failed"
                    say(f"fold {len(outcomes[number])}, {job.grid[number]}: {scores}")
            if say:
                left = (time.perf_counter() - started) * (len(tasks) / done - 1)
                say(f"{done} of {len(tasks)} jobs done, about {left:.0f} s left")
        return outcomes

    def _best(
        self, results: dict[str, Any], names: list[str] | None, X: Any, y: Any, fit_params: Params
    ) -> dict[str, Any]:
        """Return the attributes that describe the best candidate."""
        if names is not None and not self.refit:
            return {}
        found: dict[str, Any] = {}
        if callable(self.refit):
            index = _chosen(self.refit, results)
        else:
            metric = self.refit if names else "score"
            index = results[f"rank_test_{metric}"].argmin()
            found["best_score_"] = results[f"mean_test_{metric}"][index]
        found |= {"best_index_": index, "best_params_": (params := results["params"][index])}
        if self.refit:
            best, started = clone(self.estimator), time.perf_counter()
            best.set_params(**clone(params, safe=False))
            best.fit(*([X] if y is None else [X, y]), **fit_params)
            found |= {"best_estimator_": best, "refit_time_": time.perf_counter() - started}
            if hasattr(best, "feature_names_in_"):
                found["feature_names_in_"] = best.feature_names_in_
        return found


def _chosen(rule: Callable[[dict[str, Any]], Any], results: dict[str, Any]) -> int:
    if not isinstance(index := rule(results), Integral):
        raise TypeError(f"refit must return the index of a candidate, got {index!r}.")
    if not 0 <= int(index) < len(results["params"]):
        raise IndexError(
            f"refit returned {index}, but there are {len(results['params'])} candidates."
        )
    return int(index)


def _batches(job: Job, count: int) -> Sequence[Sequence[int]]:
    """Deal the candidates into up to `count` batches, between which no fit could be shared."""
    if count <= 1:
        return [range(len(job.grid))]
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, params in enumerate(job.grid):
        candidate = Candidate(number, job.estimator, params)
        is_cut = candidate.n_shared and job.cuts and may_cut(candidate.steps[0].estimator)
        key = candidate.setting(0, "rank" if is_cut else "") if candidate.n_shared else number
        groups[key].append(number)
    dealt = (list(groups.values())[start::count] for start in range(min(count, len(groups))))
    return [[number for group in batch for number in group] for batch in dealt]

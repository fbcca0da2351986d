"""Split the training samples, and fit the model without each part."""

from __future__ import annotations

from numbers import Integral
from typing import Any, TypedDict

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GroupKFold, KFold, check_cv
from sklearn.pipeline import make_pipeline
from sklearn.utils.parallel import delayed

from .._estimators.hooi import TuckerHOOI
from .._estimators.parameters import check_integer
from .._estimators.pipelines import is_search, split_at_tucker
from .._estimators.verbose import run_tasks
from .._inputs.labels.relabelling import in_container
from .statistics import Reference, reference_of

Split = tuple[np.ndarray, np.ndarray]

# Process models usually have two to five components. More would begin to rebuild the faults.
_DEFAULT_RANK = 5
LEAST_HELD_OUT = 3  # The tail fit needs two exceedances and a threshold.


class Fold(TypedDict):
    """A model, and training samples that it did not see."""

    reference: Reference
    held_out: np.ndarray


def splits_of(cv: Any, X: np.ndarray, y: Any, groups: Any) -> list[Split]:
    """Return splits that hold no sample out twice, since a repeat adds little information."""
    if groups is not None and np.shape(groups) != (len(X),):
        raise ValueError(
            f"groups has shape {np.shape(groups)}. Give one label for each of the {len(X)} samples."
        )
    if len(X) < LEAST_HELD_OUT:
        raise ValueError(
            f"X has {len(X)} sample(s), and limits need at least {LEAST_HELD_OUT}. Add samples."
        )
    indices, splits = np.arange(len(X)), []
    is_used = np.zeros(len(X), bool)
    for split in _splitter(cv, len(X), groups).split(X, y, groups):
        train, test = (indices[np.asarray(part)] if len(part) else indices[:0] for part in split)
        if np.isin(test, train).any():
            raise ValueError(
                "A split of cv trains on samples that it holds out, so the limits would be too "
                "low. Keep the two parts apart."
            )
        if len(test := test[~is_used[test]]):
            is_used[test] = True
            splits.append((train, test))
    if is_used.sum() < LEAST_HELD_OUT:
        raise ValueError(
            f"cv holds out {is_used.sum()} sample(s), and limits need at least {LEAST_HELD_OUT}. "
            "Give more splits, and give them as a list: a generator is empty after one fit."
        )
    return splits


def _splitter(cv: Any, n_samples: int, groups: Any) -> Any:
    if not isinstance(cv, Integral):
        return check_cv(cv)
    n_folds = check_integer("cv", cv, 2)
    if groups is None:
        # Shuffling would train on each sample's neighbours in time, which new samples lack.
        return KFold(min(n_folds, n_samples))
    if (n_groups := len(np.unique(groups))) == 1:
        raise ValueError("All samples are in one group, so none can be held out. Omit groups.")
    return GroupKFold(min(n_folds, n_groups))


def unfitted_model(estimator: Any, n_samples: int, n_entries: int) -> Any:
    """Clone the steps up to the Tucker step, or make the default for folds of this size."""
    if estimator is None:
        # Half of the samples and of the entries are left to measure the spread and the residual.
        return TuckerHOOI(max(min(_DEFAULT_RANK, n_samples // 2, n_entries // 2), 1), center=True)
    for step in (estimator, *clone(estimator).get_params().values()):
        if isinstance(step, FrozenEstimator) or is_search(step):
            raise TypeError(
                "TuckerMonitor refits its estimator on each fold, so it takes no "
                f"{type(step).__name__}. Pass the model itself, such as a search's best_estimator_."
            )
    before, tucker, _ = split_at_tucker(estimator, "TuckerMonitor")
    return _chained(before, tucker)


def fit_folds(
    fitted: Any, X: np.ndarray, container: Any, splits: list[Split], n_jobs: int | None
) -> list[Fold]:
    """Refit a model on each split, at its ranks: statistics of other ranks do not compare."""
    before, tucker, _ = split_at_tucker(fitted, "TuckerMonitor")
    smallest, rank = min(len(train) for train, _ in splits), tucker.rank_[0] or 1
    if smallest <= rank:
        raise ValueError(
            f"A fold trains on {smallest} sample(s), but the spread of {rank} component(s) takes "
            f"at least {rank + 1}. Lower the rank of the sample axis, raise cv, or add samples."
        )
    model = _chained(before, tucker._unfitted_at(tucker.rank_))
    tasks = [delayed(_fit_fold)(model, X, container, *split) for split in splits]
    return run_tasks("TuckerMonitor", tasks, n_jobs)


def _chained(before: list[Any], tucker: Any) -> Any:
    return clone(make_pipeline(*before, tucker) if before else tucker)


def _fit_fold(
    model: Any, X: np.ndarray, container: Any, train: np.ndarray, test: np.ndarray
) -> Fold:
    # Each use takes its own copy of the samples, since a scaler may work in place.
    fitted = clone(model).fit(in_container(container, X[train]))
    return Fold(reference=reference_of(fitted, X[train], container), held_out=X[test])

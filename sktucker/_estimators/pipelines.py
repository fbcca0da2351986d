"""Find the Tucker step in whatever a user hands over: a model, a Pipeline or a fitted search."""

from __future__ import annotations

from typing import Any, NamedTuple

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._inputs.labels.alignment import Alignment
from .._inputs.labels.record import Labels, is_labelled
from .base import TuckerModel


class SplitPipeline(NamedTuple):
    """The last sktucker estimator among some steps, and the steps before and after it."""

    before: list[Any]
    tucker: Any
    after: list[Any]

    def to_tucker_input(self, X: Any) -> Any:
        """Take samples through the fitted steps before the Tucker step."""
        for step in self.before:
            X = step.transform(X)
        return X

    def from_tucker_input(self, X: Any, caller: str) -> Any:
        """Take samples back through those steps."""
        for step in reversed(self.before):
            if not hasattr(step, "inverse_transform"):
                raise TypeError(
                    f"{caller} needs inverse_transform in every step before the Tucker step, and "
                    f"{type(step).__name__} lacks it. Apply that step to X beforehand."
                )
            X = step.inverse_transform(X)
        return X


def is_search(estimator: Any) -> bool:
    """Return whether an estimator is `GridSearchCV` or one of its relatives."""
    return all(hasattr(type(estimator), name) for name in ("_run_search", "fit"))


def flat_steps(estimator: Any) -> list[Any]:
    """List the steps that samples go through, however they are nested, frozen or searched."""
    if isinstance(estimator, Pipeline):
        return [inner for _, step in estimator.steps for inner in flat_steps(step)]
    if isinstance(estimator, FrozenEstimator):
        return flat_steps(estimator.estimator)
    if is_search(estimator):
        check_is_fitted(estimator)
        if not hasattr(estimator, "best_estimator_"):
            raise ValueError("The search kept no model. Fit it with refit=True or a scorer's name.")
        return flat_steps(estimator.best_estimator_)
    return [] if estimator is None or isinstance(estimator, str) else [estimator]


def split_at_tucker(estimator: Any, caller: str) -> SplitPipeline:
    """Take an estimator apart at its Tucker step. An error names the `caller`."""
    steps = flat_steps(estimator)
    ours = [at for at, step in enumerate(steps) if isinstance(step, TuckerModel)]
    if not ours:
        names = ", ".join(type(step).__name__ for step in steps) or repr(estimator)
        raise TypeError(
            f"{caller} needs a sktucker estimator, or a Pipeline or a fitted search that holds "
            f"one; got {names}."
        )
    return SplitPipeline(steps[: ours[-1]], steps[ours[-1]], steps[ours[-1] + 1 :])


def fitted_tucker(estimator: Any, caller: str) -> Any:
    """Return the Tucker step, which must be fitted."""
    tucker = split_at_tucker(estimator, caller).tucker
    check_is_fitted(tucker)
    return tucker


def in_training_order(steps: list[Any], X: Any) -> Any:
    """Order labelled samples as the first step saw them, if that is one of ours."""
    return steps[0]._aligned(X) if hasattr(steps[0], "_aligned") else X


def first_labels(steps: list[Any]) -> Labels | None:
    """Return the labels that the earliest of our steps recorded, if any did."""
    return next((step._labels for step in steps if getattr(step, "_labels", None)), None)


def with_samples_first(steps: list[Any], X: Any) -> Any:
    """Move the dimension of a DataArray that the steps take for the samples to the front."""
    axes = Alignment.quietly(X, first_labels(steps), 1, "")[0].axes if is_labelled(X) else ()
    return X.transpose(X.dims[axes[0]], ...) if axes else X

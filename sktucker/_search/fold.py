"""Fit and score candidates on one fold. A step that several share is fitted once."""

from __future__ import annotations

import copy
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._estimators.base import TuckerModel
from .cuts import WideFit, families, may_cut
from .steps import Candidate, Params


@dataclass(frozen=True)
class Outcome:
    """What became of one candidate on one fold."""

    fit_time: float
    score_time: float = 0.0
    scores: dict[str, Any] = field(default_factory=dict)
    """By "test" and "train": what the scorer returned, or the text of its error."""
    error: str | None = None
    """The traceback of a fit that failed."""


@dataclass(frozen=True)
class Job:
    """All that the folds of a search have in common."""

    estimator: Any
    grid: Sequence[Params]
    fit_params: Params
    scorer: Callable[..., Any]
    score_params: Params
    scores_predictions: bool
    """Whether the scorer needs only the last steps, and can take their input ready-made."""
    scores_training: bool
    raises: bool
    cuts: bool

    def run(
        self, X: Any, y: Any, train: Any, test: Any, numbers: Sequence[int]
    ) -> dict[int, Outcome]:
        """Return the outcomes of the candidates with these numbers."""
        parts = {"train": train, "test": test}
        fold = _Fold(
            self,
            {part: _rows(X, rows) for part, rows in parts.items()},
            {part: None if y is None else _rows(y, rows) for part, rows in parts.items()},
            _sliced(self.fit_params, X, train),
            {part: _sliced(self.score_params, X, rows) for part, rows in parts.items()},
        )
        candidates = [Candidate(number, self.estimator, self.grid[number]) for number in numbers]
        return dict(fold.descend(candidates, _Stage(0, fold.X["train"], fold.X["test"])))


@dataclass(frozen=True)
class _Stage:
    """The data after some shared steps, and what those steps took."""

    depth: int
    train: Any
    test: Any
    """`None` where only a whole candidate can transform it."""
    fit_time: float = 0.0
    score_time: float = 0.0


@dataclass(frozen=True)
class _Fold:
    job: Job
    X: dict[str, Any]
    y: dict[str, Any]
    fit_params: Params
    score_params: dict[str, Params]

    def descend(self, candidates: list[Candidate], stage: _Stage) -> Iterator[tuple[int, Outcome]]:
        """Go on with candidates that have shared all steps so far."""
        groups: dict[Hashable, list[Candidate]] = defaultdict(list)
        while candidates:  # Emptying the list lets go of each model once it is scored.
            candidate = candidates.pop(0)
            if stage.depth == candidate.n_shared:
                yield candidate.number, self._finish(candidate, stage)
            else:
                groups[candidate.setting(stage.depth)].append(candidate)
        by_rank: dict[Hashable, list[list[Candidate]]] = defaultdict(list)
        for group in groups.values():
            if self.job.cuts and may_cut(group[0].steps[stage.depth].estimator):
                by_rank[group[0].setting(stage.depth, ignored="rank")].append(group)
        for alike in by_rank.values():
            yield from self._cut(alike, stage)
        for group in filter(None, groups.values()):
            yield from self._advance(group, stage)

    def _cut(self, alike: list[list[Candidate]], stage: _Stage) -> Iterator[tuple[int, Outcome]]:
        """Serve the groups that one wide fit can serve, and leave the others in their lists."""
        models = [group[0].steps[stage.depth].estimator for group in alike]
        for cover, members in families(models, stage.train):
            started = time.perf_counter()
            try:
                wide = WideFit(models[0], cover, stage.train)
            except (ValueError, MemoryError):
                continue  # Each fit will then succeed, or fail in its own way.
            after = replace(stage, fit_time=stage.fit_time + time.perf_counter() - started)
            for at, ranks in members.items():
                started = time.perf_counter()
                cut = wide.cut(ranks, models[at])
                spent = after.fit_time + time.perf_counter() - started
                yield from self._advance(alike[at], replace(after, fit_time=spent), cut, wide)

    def _advance(
        self, group: list[Candidate], stage: _Stage, fitted: Any = None, wide: WideFit | None = None
    ) -> Iterator[tuple[int, Outcome]]:
        """Fit a group's next step, unless it was cut from `wide`, and go on from its output."""
        step, started = group[0].steps[stage.depth], time.perf_counter()
        is_last = all(stage.depth + 1 == len(each.steps) for each in group)
        try:
            if wide is not None:
                train = None if is_last else wide.transform(fitted, stage.train)
            else:
                fitted, method = clone(step.estimator), "fit" if is_last else "fit_transform"
                # A Pipeline routes the metadata just as the whole one would.
                fit = getattr(Pipeline([(step.name, fitted)]), method)
                given = _own(stage.train, fitted)
                train = fit(given, self.y["train"], **step.metadata(self.fit_params, method))
        except Exception:
            failure = self._failure(stage, started)
            while group:
                yield group.pop().number, failure
            return
        fit_time, started = stage.fit_time + time.perf_counter() - started, time.perf_counter()
        test = None if is_last else self._transformed(fitted, stage.test, wide)
        score_time = stage.score_time + time.perf_counter() - started
        for candidate in group:
            candidate.put(stage.depth, fitted)
        yield from self.descend(group, _Stage(stage.depth + 1, train, test, fit_time, score_time))

    def _transformed(self, fitted: Any, test: Any, wide: WideFit | None) -> Any:
        if test is None or not self.job.scores_predictions:
            return None
        try:
            return wide.transform(fitted, test) if wide else fitted.transform(_own(test, fitted))
        except Exception:
            return None  # The scorer will meet the same error, and it is dealt with there.

    def _finish(self, candidate: Candidate, stage: _Stage) -> Outcome:
        """Fit the steps that are the candidate's own, and score it."""
        steps, started = candidate.steps[stage.depth :], time.perf_counter()
        rest = Pipeline([(step.name, step.estimator) for step in steps])
        metadata: dict[str, Any] = {}
        try:
            for step in steps:
                method = "fit" if step is steps[-1] else "fit_transform"
                metadata |= step.metadata(self.fit_params, method)
            if steps:
                rest.fit(_own(stage.train, rest), self.y["train"], **metadata)
        except Exception:
            return self._failure(stage, started)
        fit_time, started = stage.fit_time + time.perf_counter() - started, time.perf_counter()
        if steps and stage.test is not None and self.job.scores_predictions:
            scores = {"test": self._score(rest, stage.test, "test")}
        else:
            scores = {"test": self._score(candidate.estimator, self.X["test"], "test")}
        score_time = stage.score_time + time.perf_counter() - started
        if self.job.scores_training:
            scores["train"] = self._score(candidate.estimator, self.X["train"], "train")
        return Outcome(fit_time, score_time, scores)

    def _score(self, estimator: Any, X: Any, part: str) -> Any:
        data = (_own(X, estimator),) if self.y[part] is None else (_own(X, estimator), self.y[part])
        try:
            return self.job.scorer(estimator, *data, **self.score_params[part])
        except Exception:
            if self.job.raises:
                raise
            return traceback.format_exc()

    def _failure(self, stage: _Stage, started: float) -> Outcome:
        """Deal with the exception that is being handled."""
        if self.job.raises:
            raise
        return Outcome(stage.fit_time + time.perf_counter() - started, error=traceback.format_exc())


def _own(X: Any, estimator: Any) -> Any:
    """Copy shared data for a step that may write to it, as one with `copy=False` does."""
    while isinstance(estimator, Pipeline):
        estimator = estimator[0]
    return X if isinstance(estimator, TuckerModel) else copy.deepcopy(X)


def _rows(data: Any, indices: Any) -> Any:
    """Take some samples of an array, a table or a list."""
    if hasattr(data, "iloc"):
        return data.iloc[indices]
    if isinstance(data, (list, tuple)):
        return [data[at] for at in np.arange(len(data))[indices]]
    return data.take(indices) if hasattr(data, "num_rows") else data[np.asarray(indices)]


def _length(data: Any) -> int | None:
    if shape := getattr(data, "shape", ()):
        return int(shape[0])
    return len(data) if isinstance(data, (list, tuple)) else None


def _sliced(metadata: Params, X: Any, indices: Any) -> dict[str, Any]:
    """Take the same samples of whatever metadata has one entry for each."""
    return {
        key: _rows(value, indices) if _length(value) == _length(X) else value
        for key, value in metadata.items()
    }

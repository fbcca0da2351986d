"""Stand-ins for the steps that candidates share, which fit and transform only once on a fold.

A Pipeline of them is given the *rows* of its samples in X, and not the samples, so that X is not
split anew for each candidate. They hand those rows on, and the last one hands on a copy of its
output. The later steps, the targets and the metadata are the candidate's own.
"""

from __future__ import annotations

import copy
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.metadata_routing import get_routing_for_object

from .._estimators.base import TuckerModel
from .._tensors.ranks import Ranks
from .cuts import CoveringFit, covers
from .steps import Params, Setting

_SAMPLES = -1  # The `Memo` owner of the splits of X, which every candidate uses.


class Memo:
    """Keeps the results on one fold, and adds up the time that using them again has saved."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, Hashable], tuple[Any, float]] = {}
        self.saved: dict[str, float] = defaultdict(float)

    def get(self, owner: int, what: Hashable, compute: Callable[[], Any], phase: str) -> Any:
        """Return a result. If it is not new, add the time that it took to `saved[phase]`."""
        if (owner, what) in self._kept:
            self.saved[phase] += self._kept[owner, what][1]
        else:
            started = self._clock()
            self._kept[owner, what] = compute(), self._clock() - started
        return self._kept[owner, what][0]

    def begin(self, settings: Iterable[Setting]) -> None:
        """Begin a candidate, and free the results that it cannot use."""
        owners = {_SAMPLES, *(number for each in settings for number in (each.number, each.family))}
        self._kept = {key: value for key, value in self._kept.items() if key[0] in owners}
        self.saved.clear()

    def _clock(self) -> float:
        return time.perf_counter() + sum(self.saved.values())


@dataclass(frozen=True)
class Samples:
    """The input of the first step."""

    X: Any
    train: np.ndarray
    memo: Memo

    @property
    def training_output(self) -> Any:
        """The samples to fit."""
        return self._take(self.train, "fit_time")

    def output(self, rows: np.ndarray) -> Any:
        """Return the samples to score."""
        return self._take(rows, self.phase(rows))

    def phase(self, rows: np.ndarray) -> str:
        """Name the timer for scoring these rows. No search reports "training_score_time"."""
        return "training_score_time" if np.array_equal(rows, self.train) else "score_time"

    def _take(self, rows: np.ndarray, phase: str) -> Any:
        return self.memo.get(_SAMPLES, rows.tobytes(), lambda: _safe_indexing(self.X, rows), phase)


class SharedStep:
    """Takes the place of `estimator` in a candidate, after the stand-in `before`, if any."""

    def __init__(
        self,
        estimator: Any,
        setting: Setting,
        samples: Samples,
        before: SharedStep | None,
        is_last: bool,
    ) -> None:
        self.estimator, self._setting, self._is_last = estimator, setting, is_last
        self._samples, self._before = samples, before or samples
        self.training_output: Any = None
        self._covering: CoveringFit | None = None

    def fit(self, rows: np.ndarray, y: Any = None, **params: Any) -> SharedStep:
        """Set `estimator` to the fitted step. A Pipeline calls this on its last step."""
        self._fit_once(y, params, transforms=False)
        return self

    def fit_transform(self, rows: np.ndarray, y: Any = None, **params: Any) -> Any:
        """Set `estimator` to the fitted step. A Pipeline calls this on its earlier steps."""
        self._fit_once(y, params, transforms=True)
        return copy.deepcopy(self.training_output) if self._is_last else rows

    def transform(self, rows: np.ndarray) -> Any:
        """Hand on what the next step needs."""
        return copy.deepcopy(self.output(rows)) if self._is_last else rows

    def output(self, rows: np.ndarray) -> Any:
        """Return what the steps up to this one make of some samples. It must not be written to."""

        def compute() -> Any:
            X = self._before.output(rows)
            if self._covering is not None:
                return self._covering.transform(self.estimator, X)
            return self.estimator.transform(self._writable(X))

        memo, phase = self._samples.memo, self._samples.phase(rows)
        return memo.get(self._setting.number, rows.tobytes(), compute, phase)

    def get_metadata_routing(self) -> Any:
        """Request the metadata that the step itself does."""
        return get_routing_for_object(self.estimator)

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.estimator)

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def _fit_once(self, y: Any, params: Params, transforms: bool) -> None:
        def compute() -> tuple[Any, Any, CoveringFit | None]:
            X, step = self._before.training_output, self.estimator
            if not params and (found := self._covering_fit(X)) is not None:
                covering, ranks = found
                cut = covering.cut(ranks, step)
                return cut, covering.transform(cut, X) if transforms else None, covering
            data = self._writable(X), copy.deepcopy(y)
            if transforms and hasattr(step, "fit_transform"):
                return step, step.fit_transform(*data, **params), None
            step.fit(*data, **params)
            return step, step.transform(data[0]) if transforms else None, None

        fit = self._samples.memo.get(self._setting.number, transforms, compute, "fit_time")
        self.estimator, self.training_output, self._covering = fit

    def _covering_fit(self, X: Any) -> tuple[CoveringFit, Ranks] | None:
        """Return the covering fit that this step can be cut from, and the ranks of the cut."""
        setting, memo = self._setting, self._samples.memo
        found = memo.get(setting.family, "covers", lambda: covers(setting.relatives, X), "fit_time")
        if setting.number not in found:
            return None
        cover, ranks = found[setting.number]

        def compute() -> CoveringFit | None:
            try:
                return CoveringFit(self.estimator, cover, X)
            except (ValueError, MemoryError):
                return None  # Each rank's own fit will then succeed, or fail in its own way.

        covering = memo.get(setting.family, cover, compute, "fit_time")
        return covering and (covering, ranks)

    def _writable(self, X: Any) -> Any:
        """Copy shared data for a step that may write to it, as one with `copy=False` does."""
        return X if isinstance(self.estimator, TuckerModel) else copy.deepcopy(X)

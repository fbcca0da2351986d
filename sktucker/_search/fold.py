"""Have scikit-learn fit and score candidates on one fold, with stand-ins for their shared steps."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.metrics._scorer import _MultimetricScorer, _PassthroughScorer, _Scorer
from sklearn.model_selection._validation import _fit_and_score
from sklearn.utils.validation import _num_samples

from .shared import Memo, Samples, SharedStep
from .steps import Candidate, configured, steps_of, with_steps

Outcome = dict[str, Any]
"""The scores, times and any error of one candidate on one fold, as scikit-learn reports them."""


def evaluate(
    base: Any,
    candidates: Iterable[Candidate],
    X: Any,
    y: Any,
    train: Any,
    test: Any,
    scorer: Callable[..., Any],
    **options: Any,
) -> list[Outcome]:
    """Return the outcome of each candidate. The `options` are those of `_fit_and_score`."""
    rows, memo, outcomes = np.arange(_num_samples(X)), Memo(), []
    samples = Samples(X, rows[np.asarray(train)], memo)
    fit_and_score = functools.partial(
        _fit_and_score, train=train, test=test, return_times=True, **options
    )
    for candidate in candidates:
        memo.begin(candidate.settings)
        if not candidate.settings:
            unshared = configured(base, {})
            outcomes.append(
                fit_and_score(unshared, X, y, scorer=scorer, parameters=candidate.params)
            )
            continue
        sharing = _Sharing(configured(base, candidate.params), candidate, samples)
        # Stand-ins serve only to predict, and take no metadata while they do.
        needs_steps = sharing.shares_last_step or bool(options["score_params"])
        adapted = _adapted(scorer, sharing, needs_steps)
        outcome = fit_and_score(sharing, rows, y, scorer=adapted, parameters=candidate.params)
        outcomes.append(
            outcome | {t: outcome[t] + memo.saved[t] for t in ("fit_time", "score_time")}
        )
    return outcomes


class _Sharing:
    """A candidate whose first steps are shared."""

    def __init__(self, estimator: Any, candidate: Candidate, samples: Samples) -> None:
        steps, last = [step for _, step in steps_of(estimator)], candidate.settings[-1]
        self._stand_ins: list[SharedStep] = []
        before = None
        for step, setting in zip(steps, candidate.settings, strict=False):
            before = SharedStep(step, setting, samples, before, is_last=setting is last)
            self._stand_ins.append(before)
        self._estimator, self.samples = estimator, samples
        self.shares_last_step = len(steps) == len(self._stand_ins)

    def set_params(self, **_: Any) -> Any:
        """Return the estimator to fit, which has its parameters already."""
        return with_steps(self._estimator, iter(self._stand_ins))

    def fitted(self) -> Any:
        """Return the candidate as an ordinary fit would have left it."""
        return with_steps(self._estimator, (each.estimator for each in self._stand_ins))


@dataclass(frozen=True, repr=False)
class _OnRealSteps:
    """A scorer that is shown the fitted steps and the samples, in place of stand-ins and rows."""

    scorer: Callable[..., Any]
    sharing: _Sharing

    def __call__(self, _: Any, rows: np.ndarray, *y: Any, **metadata: Any) -> Any:
        X = copy.deepcopy(self.sharing.samples.output(rows))
        return self.scorer(self.sharing.fitted(), X, *y, **metadata)

    def __repr__(self) -> str:
        return repr(self.scorer)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.scorer, name)  # such as its requests for metadata


def _adapted(scorer: Any, sharing: _Sharing, needs_steps: bool) -> Any:
    """Let a scorer see the real steps, unless it is one of scikit-learn's, which only predict."""
    if isinstance(scorer, _MultimetricScorer):
        several = copy.copy(scorer)
        several._scorers = {
            n: _adapted(s, sharing, needs_steps) for n, s in scorer._scorers.items()
        }
        return several
    only_predicts = type(scorer) in (_Scorer, _PassthroughScorer) and not needs_steps
    return scorer if only_predicts else _OnRealSteps(scorer, sharing)

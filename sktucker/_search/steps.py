"""Take the candidates of a search apart into their steps, and find which fits they can share."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from .._estimators.base import TuckerModel
from .cuts import may_cut

Params = Mapping[str, Any]


@dataclass(frozen=True)
class Setting:
    """One step with its parameters, after given earlier steps. Each needs one fit on a fold."""

    number: int
    family: int
    """The same number for settings whose ranks can be cut from one covering fit."""
    relatives: dict[int, Any]
    """The unfitted estimators of that family, by the number of their setting."""


@dataclass(frozen=True)
class Candidate:
    """One point of the grid."""

    number: int
    params: Params
    settings: list[Setting]
    """The settings of the steps up to the Tucker step, which other candidates may have too."""


def plan_candidates(base: Any, grid: Sequence[Params], cut_ranks: bool) -> list[Candidate]:
    """List the candidates so that those which share a fit follow each other."""
    numbers: dict[Hashable, int] = defaultdict(lambda: len(numbers))
    relatives: dict[int, dict[int, Any]] = defaultdict(dict)
    candidates = []
    for at, params in enumerate(grid):
        settings, before = [], None
        for prefix, step in _shared_steps(configured(base, params)):
            ignored = "rank" if cut_ranks and may_cut(step) else ""
            family = numbers[before, _identify(prefix, params, ignored)]
            before = number = numbers[before, _identify(prefix, params)]
            relatives[family][number] = step
            settings.append(Setting(number, family, relatives[family]))
        candidates.append(Candidate(at, params, settings))
    return sorted(candidates, key=lambda each: [(s.family, s.number) for s in each.settings])


def configured(base: Any, params: Params) -> Any:
    """Return a new estimator with these parameters."""
    return clone(base).set_params(**clone(params, safe=False))


def can_take_apart(estimator: Any) -> bool:
    """Return whether fitting an estimator is the same as fitting its steps in turn."""
    # A subclass may resample, and `transform_input` ties metadata to the earlier steps.
    return type(estimator) is Pipeline and not estimator.transform_input


def steps_of(estimator: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each step, however deeply it is nested, with the prefix of its parameters' names."""
    if can_take_apart(estimator):
        for name, step in estimator.steps:
            yield from steps_of(step, f"{prefix}{name}__")
    elif not _is_skipped(estimator):
        yield prefix, estimator


def with_steps(estimator: Any, replacements: Iterator[Any]) -> Any:
    """Return a shallow copy in which these take the places of the first steps."""
    if not can_take_apart(estimator):
        return estimator if _is_skipped(estimator) else next(replacements, estimator)
    pipeline = copy.copy(estimator)
    pipeline.steps = [(name, with_steps(step, replacements)) for name, step in estimator.steps]
    pipeline.memory = None  # With one, a Pipeline would fit clones of the replacements.
    return pipeline


def _is_skipped(step: Any) -> bool:
    return step is None or isinstance(step, str)


def _shared_steps(estimator: Any) -> list[tuple[str, Any]]:
    if get_tags(estimator).input_tags.pairwise:  # Such data is split along two axes.
        return []
    steps = list(steps_of(estimator))
    ours = [at for at, (_, step) in enumerate(steps) if isinstance(step, TuckerModel)]
    # Without a step of ours, as where a grid swaps PCA in, all before the last are shared.
    return steps[: ours[-1] + 1 if ours else -1]


def _identify(prefix: str, params: Params, ignored: str = "") -> Hashable:
    """Identify a step and the parameters that the grid gives it, except an `ignored` one."""
    return prefix, frozenset(
        (key, _identity(value))
        for key, value in params.items()
        # The grid may also replace the step, or change a Pipeline around it.
        if key != prefix + ignored and (key.startswith(prefix) or _is_around(key, prefix))
    )


def _is_around(key: str, prefix: str) -> bool:
    owner, _, name = key.rpartition("__")
    is_inside = prefix.startswith(f"{owner}__") or not owner
    return prefix.startswith(f"{key}__") or (is_inside and name == "steps")


def _identity(value: Any) -> Any:
    """Compare plain values by what they are, and all others by being the same object."""
    if isinstance(value, (tuple, list)):
        return type(value), tuple(map(_identity, value))
    is_plain = value is None or isinstance(value, (str, int, float))
    return type(value), value if is_plain else id(value)

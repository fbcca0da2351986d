"""Take a candidate of a search apart into its steps, and tell which of them it can share."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from .._estimators.base import TuckerModel

Params = Mapping[str, Any]


@dataclass(frozen=True)
class Step:
    """One estimator of a Pipeline, however deeply it is nested."""

    prefix: str
    """What the names of its parameters begin with."""
    estimator: Any

    def metadata(self, given: Params, method: str) -> dict[str, Any]:
        """Pick this step's metadata, for a Pipeline in which it is called `name`."""
        if not given:
            return {}
        if get_config()["enable_metadata_routing"]:
            alone = get_routing_for_object(Pipeline([(self.name, self.estimator)]))
            return {key: given[key] for key in alone.consumes(method, given)}
        ours = [key for key in given if key.startswith(self.prefix)]
        return {f"{self.name}__{key.removeprefix(self.prefix)}": given[key] for key in ours}

    @property
    def name(self) -> str:
        """A name for this step in a flat Pipeline."""
        return self.prefix.replace("__", ".") or "only"


class Candidate:
    """An estimator with one setting of the grid. Fitted steps can take the places of its own."""

    def __init__(self, number: int, base: Any, params: Params) -> None:
        self.number, self.params = number, params
        self.estimator = clone(base).set_params(**clone(params, safe=False))
        self.steps = list(_steps_of(self.estimator, ""))
        ours = [at for at, step in enumerate(self.steps) if isinstance(step.estimator, TuckerModel)]
        # Without a step of ours, as where a grid swaps PCA in, all before the last are shared.
        self.n_shared = ours[-1] + 1 if ours else max(len(self.steps) - 1, 0)
        """How many steps lead up to the Tucker step, and include it."""

    def setting(self, depth: int, ignored: str = "") -> Hashable:
        """Identify a step and the parameters that the grid gives it, except an `ignored` one."""
        prefix = self.steps[depth].prefix
        return prefix, frozenset(
            (key, _identity(value))
            for key, value in self.params.items()
            # The grid may also replace the step, or change a Pipeline around it.
            if key != prefix + ignored and (key.startswith(prefix) or _is_around(key, prefix))
        )

    def put(self, depth: int, fitted: Any) -> None:
        """Let a fitted estimator take the place of a step."""
        prefix = self.steps[depth].prefix
        self.steps[depth] = Step(prefix, fitted)
        if prefix:
            self.estimator.set_params(**{prefix.removesuffix("__"): fitted})
        else:
            self.estimator = fitted


def can_take_apart(estimator: Any) -> bool:
    """Tell whether fitting an estimator is the same as fitting its steps in turn."""
    # A subclass may resample, and `transform_input` ties metadata to the earlier steps.
    return type(estimator) is Pipeline and not estimator.transform_input


def _steps_of(estimator: Any, prefix: str) -> Iterator[Step]:
    if can_take_apart(estimator):
        for name, step in estimator.steps:
            if not (step is None or isinstance(step, str)):
                yield from _steps_of(step, f"{prefix}{name}__")
    else:
        yield Step(prefix, estimator)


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

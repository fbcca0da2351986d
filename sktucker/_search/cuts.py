"""Get the models of many ranks from one fit, where that is as good as fitting each, and cheaper."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone

from .._estimators.hooi import TuckerHOOI
from .._estimators.observed import incomplete_or_none
from .._estimators.parameters import check_rank
from .._estimators.randomized import RandomizedTuckerHOOI
from .._kernels.products import without
from .._model.samples import encode_all
from .._model.subspace import Subspace
from .._tensors.ranks import Ranks, compressed_axes, core_shape, feasible_ranks
from .._tensors.targets import Target

_FEWEST_CUTS = 3  # The wide fit costs about two direct ones.
_SPARE = 6  # With so many more columns, even the highest rank is chosen as a direct fit would.
_WIDE_TOL = 1e-3  # Only the spare columns are slow to settle, and the cuts drop those.
_LARGEST_CORE = 0.25  # Cutting a core above this share of the data is no quicker than a fit.


def may_cut(model: Any) -> bool:
    """Tell whether a model aims at the best fit, which is what `truncate` gives."""
    is_auto = type(model) is RandomizedTuckerHOOI and isinstance(model.dr, str)
    if not (is_auto or type(model) is TuckerHOOI):
        return False
    # With a chosen start or an early stop, the way to the fit is what is being tested.
    usual = type(model)()
    stops_early = model.tol != usual.tol or model.max_iter != usual.max_iter
    return isinstance(model.init, str) and model.init == "auto" and not stops_early


def covers(models: Mapping[int, Any], X: Any) -> dict[int, tuple[Ranks, Ranks]]:
    """Of models that differ only in rank, give those to cut the wide fit's ranks, and their own."""
    if len(models) < _FEWEST_CUTS:
        return {}
    try:
        data = clone(next(iter(models.values())))._open_training(X)
        if incomplete_or_none(data) is not None:
            return {}
    except (TypeError, ValueError):
        return {}  # Each fit will report the fault itself.
    groups: dict[tuple[int, ...], dict[int, Ranks]] = defaultdict(dict)
    for number, model in models.items():
        try:
            ranks = check_rank(model.rank, data.shape)
        except ValueError:
            continue
        if not isinstance(ranks, Target):
            groups[tuple(compressed_axes(ranks))][number] = ranks
    found: dict[int, tuple[Ranks, Ranks]] = {}
    for group in groups.values():
        # A few high ranks must not keep the many low ones from being cut.
        by_size = [at for _, at in sorted((_size(data.shape, r), at) for at, r in group.items())]
        while len(by_size) >= _FEWEST_CUTS:
            cover = _cover(data.shape, [group[at] for at in by_size])
            if _size(data.shape, cover) <= _LARGEST_CORE * data.size:
                found |= {at: (cover, group[at]) for at in by_size}
                break
            by_size.pop()
    return found


class OversampledFit:
    """One fit at ranks that cover a group, from which each member is cut."""

    def __init__(self, model: Any, cover: Ranks, X: Any) -> None:
        self._wide = clone(model).set_params(rank=cover, tol=_WIDE_TOL).fit(X)
        self._cores: dict[int, Any] = {}

    def cut(self, ranks: Ranks, model: Any) -> Any:
        """Return what fitting `model`, whose ranks are these, would have given."""
        return self._wide.truncate(ranks).set_params(rank=model.rank, tol=model.tol)

    def transform(self, cut: Any, X: Any) -> Any:
        """Return `cut.transform(X)`, but read X only for the first cut.

        A cut's factors lie within the wide ones, so the wide cores of the samples are all it needs.
        """
        wide = self._wide
        gives_plain_rows = (
            wide.flatten
            and not getattr(wide, "_sklearn_output_config", None)
            and get_config()["transform_output"] == "default"
        )
        if not gives_plain_rows or type(X) is not np.ndarray:
            return cut.transform(X)
        if id(X) not in self._cores:
            reader = wide._open_new(X)
            features = replace(wide._subspace(reader), basis=None)
            if features.allow_missing:  # Holes are inferred anew at each rank.
                return cut.transform(X)
            self._cores[id(X)] = encode_all(features, reader, features.core_shape)
        pairs = zip(without(wide.factors_, 0), cut.factors_, strict=True)
        turns = [None if old is None else old.T @ new for old, new in pairs]
        within = Subspace(turns, cut.core_.shape[1:], cut._sample_basis)
        return within.overlaps(self._cores[id(X)])


def _size(shape: tuple[int, ...], ranks: Ranks) -> int:
    return math.prod(core_shape(shape, ranks))


def _cover(shape: tuple[int, ...], group: list[Ranks]) -> Ranks:
    highest = (max(rank or 0 for rank in ranks) for ranks in zip(*group, strict=True))
    pairs = zip(highest, shape, strict=True)
    return feasible_ranks(
        shape, tuple(min(rank + _SPARE, n) if rank else None for rank, n in pairs)
    )

"""Get many ranks by truncating ("cutting") one fit, if that is as good and faster.

That is the *covering* fit: its ranks exceed those of every cut.
"""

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

_FEWEST_CUTS = 3  # The covering fit costs about two direct ones.
_OVERSAMPLING = 6  # With this many extra columns, even the highest rank matches a direct fit.
_COVERING_TOL = 1e-3  # Only the extra columns converge slowly, and truncation discards them.
_LARGEST_CORE = 0.25  # Truncating a core above this fraction of the data is no faster than a fit.


def may_cut(model: Any) -> bool:
    """Return whether a model aims at the best fit, which is what `truncate` gives."""
    is_auto = type(model) is RandomizedTuckerHOOI and isinstance(model.dr, str)
    if not (is_auto or type(model) is TuckerHOOI):
        return False
    # With a custom `init`, `tol` or `max_iter`, the iteration itself is what is being compared.
    usual = type(model)()
    stops_early = model.tol != usual.tol or model.max_iter != usual.max_iter
    return isinstance(model.init, str) and model.init == "auto" and not stops_early


def covers(models: Mapping[int, Any], X: Any) -> dict[int, tuple[Ranks, Ranks]]:
    """Map the number of each model worth cutting to the covering ranks and its own.

    The models must differ only in rank.
    """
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


class CoveringFit:
    """One fit at ranks that cover a group, from which each member is cut."""

    def __init__(self, model: Any, cover: Ranks, X: Any) -> None:
        self._covering = clone(model).set_params(rank=cover, tol=_COVERING_TOL).fit(X)
        self._cores: dict[int, Any] = {}

    def cut(self, ranks: Ranks, model: Any) -> Any:
        """Return what fitting `model`, whose ranks are these, would have given."""
        return self._covering.truncate(ranks).set_params(rank=model.rank, tol=model.tol)

    def transform(self, cut: Any, X: Any) -> Any:
        """Return `cut.transform(X)`, but read X only for the first cut.

        A cut's factors lie in the span of the covering ones, so the samples' cores suffice.
        """
        covering = self._covering
        gives_plain_rows = (
            covering.flatten
            and not getattr(covering, "_sklearn_output_config", None)
            and get_config()["transform_output"] == "default"
        )
        if not gives_plain_rows or type(X) is not np.ndarray:
            return cut.transform(X)
        if id(X) not in self._cores:
            reader = covering._open_new(X)
            features = replace(covering._subspace(reader), basis=None)
            if features.allow_missing:  # Holes are inferred anew at each rank.
                return cut.transform(X)
            self._cores[id(X)] = encode_all(features, reader, features.core_shape)
        pairs = zip(without(covering.factors_, 0), cut.factors_, strict=True)
        changes_of_basis = [None if old is None else old.T @ new for old, new in pairs]
        within = Subspace(changes_of_basis, cut.core_.shape[1:], cut._sample_basis)
        return within.overlaps(self._cores[id(X)])


def _size(shape: tuple[int, ...], ranks: Ranks) -> int:
    return math.prod(core_shape(shape, ranks))


def _cover(shape: tuple[int, ...], group: list[Ranks]) -> Ranks:
    highest = (max(rank or 0 for rank in ranks) for ranks in zip(*group, strict=True))
    pairs = zip(highest, shape, strict=True)
    return feasible_ranks(
        shape, tuple(min(rank + _OVERSAMPLING, n) if rank else None for rank, n in pairs)
    )

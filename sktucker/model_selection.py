"""A fast grid search, and rules for ``refit=`` that prefer a cheap model to the very best score.

Reconstruction error only falls as rank and `dr` grow, so a plain search always picks
the largest candidate.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._estimators.parameters import check_number, values_of
from ._kernels.backend import roundoff
from ._max_size import MaxSize
from ._search.estimator import TuckerSearchCV

_TIE = 100  # The scores of exact fits differ by up to this multiple of the roundoff.
# An axis left alone counts as longer than any rank, but finite, so that other ranks break ties.
_UNKNOWN_LENGTH = 2.0**20

__all__ = ["TuckerSearchCV", "fastest_within", "smallest_within"]

_Results = Mapping[str, Any]


@dataclass(frozen=True)
class _Within:
    tolerance: float
    metric: str

    def _scores(self, results: _Results, metric: str | None = None) -> np.ndarray:
        metric = metric or self.metric
        if f"mean_test_{metric}" not in results:
            names = [
                key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")
            ]
            raise ValueError(f"The search has no metric {metric!r}. Name one of {names}.")
        return np.asarray(results[f"mean_test_{metric}"], dtype=float)

    def _good_enough(self, results: _Results) -> list[int]:
        scores = self._scores(results)
        usable = np.isfinite(scores)
        if "iter" in results:  # earlier rounds of a halving search saw less data
            usable &= np.asarray(results["iter"]) == np.max(results["iter"])
        if not usable.any():
            raise ValueError("No candidate has a finite score. Set error_score='raise' to see why.")
        best = int(np.argmax(np.where(usable, scores, -np.inf)))
        tie = _TIE * roundoff(scores)
        close = scores >= scores[best] - self._shortfall(results, best) - tie
        return [int(index) for index in np.flatnonzero(usable & close)]

    def _shortfall(self, results: _Results, best: int) -> float:
        """Return how far a score may lie below that of the best candidate."""
        return self.tolerance * abs(self._scores(results)[best])


class _Fastest(_Within):
    compares_fit_times = True  # This tells `TuckerSearchCV` to give every rank a fit of its own.

    def __call__(self, results: _Results) -> int:
        return min(self._good_enough(results), key=lambda index: results["mean_fit_time"][index])


@dataclass(frozen=True)
class _Smallest(_Within):
    compression: str | None
    std_errors: float = 0.0  # A pickle from an older release lacks the field, and reads this.

    def _shortfall(self, results: _Results, best: int) -> float:
        allowed = super()._shortfall(results, best)
        if not self.std_errors:
            return allowed
        column = re.compile(rf"split\d+_test_{re.escape(self.metric)}")
        folds = [results[key][best] for key in results if column.fullmatch(key)]
        if len(folds) < 2:
            raise ValueError(
                f"A standard error needs at least 2 folds, and the search has {len(folds)}. "
                "Raise cv, or set std_errors=0."
            )
        return max(allowed, self.std_errors * float(np.std(folds, ddof=1)) / math.sqrt(len(folds)))

    def __call__(self, results: _Results) -> int:
        scores, params = self._scores(results), results["params"]
        if self.compression is not None:
            ratios = self._scores(results, self.compression)
            return max(self._good_enough(results), key=lambda at: (ratios[at], scores[at]))
        ranks = [values_of("rank", each) for each in params]
        n_axes = max((np.size(rank) for each in ranks for rank in each), default=1)

        def size(index: int) -> tuple[float, ...]:
            entries = sum(_core_entries(rank, n_axes) for rank in ranks[index])
            dr = sum(map(_mean_dr, values_of("dr", params[index])))
            return entries, dr, -scores[index]

        kinds: dict[Hashable, list[int]] = {}
        for index in self._good_enough(results):
            kinds.setdefault(frozenset(map(_kind, ranks[index])), []).append(index)
        # Ranks of different kinds do not compare; assume that the worse fit is the smaller.
        return min((min(kind, key=size) for kind in kinds.values()), key=scores.__getitem__)


def _mean_dr(dr: Any) -> float:
    """Order values of `dr` by cost; "auto" is the cheapest."""
    return 0.0 if isinstance(dr, str) else float(np.prod(dr)) ** (1 / np.size(dr))


def _kind(rank: Any) -> Hashable:
    """Classify a rank as fixed, a share, a fractional `MaxSize` or an integer `MaxSize`."""
    return type(rank.size).__name__ if isinstance(rank, MaxSize) else bool(_shares(rank))


def _core_entries(rank: Any, n_axes: int) -> float:
    """Order ranks of one kind by size; a share or a size stands for itself."""
    if isinstance(rank, MaxSize):
        return rank.size
    if shares := _shares(rank):
        return max(shares)
    entries = list(rank) if np.ndim(rank) else [rank] * n_axes
    return math.prod(_UNKNOWN_LENGTH if entry is None else float(entry) for entry in entries)


def _shares(rank: Any) -> list[float]:
    entries = rank if isinstance(rank, (tuple, list)) else [rank]
    return [float(entry) for entry in entries if isinstance(entry, (float, np.floating))]


def smallest_within(
    tolerance: float = 0.05,
    *,
    std_errors: float = 0,
    metric: str = "score",
    compression: str | None = None,
) -> Callable[[_Results], int]:
    """Refit the smallest model whose score is within `tolerance` of the best.

    A search reports parameters, not sizes. So by default models are ordered by the
    entries of their core, then by `dr`, and an axis left alone counts as very long.
    A `MaxSize` counts as its size. Between different kinds of rank, such as a float and a fixed
    one, the model that scores worse counts as the smaller.

    Parameters
    ----------
    tolerance : float, default=0.05
        The allowed shortfall, as a fraction of the best score's magnitude.
    std_errors : float, default=0
        Also accept a score within this many standard errors of the best. The standard error is
        that of the best candidate's mean over the folds. The larger of the two allowances
        applies, so ``smallest_within(0, std_errors=1)`` is the one-standard-error rule.
    metric : str, default="score"
        The scorer to go by, in a search with several.
    compression : str, default=None
        The name of a second scorer that returns ``compression_ratio_``. With it,
        models are ordered by their true size, whatever forms of rank the grid mixes.

    Returns
    -------
    callable
        For ``refit=`` in `GridSearchCV` and its relatives.

    See Also
    --------
    fastest_within : Goes by the time of the fit instead.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sktucker import TuckerHOSVD
    >>> from sktucker.datasets import make_tucker
    >>> from sktucker.model_selection import smallest_within
    >>> X = make_tucker((100, 20, 20), 4, noise=0.3, random_state=0)
    >>> grid = {"rank": [2, 4, 8]}
    >>> GridSearchCV(TuckerHOSVD(), grid, refit=smallest_within(0.05)).fit(X).best_params_
    {'rank': 4}
    """
    tolerance = check_number("tolerance", tolerance, 0)
    return _Smallest(tolerance, metric, compression, check_number("std_errors", std_errors, 0))


def fastest_within(tolerance: float = 0.05, *, metric: str = "score") -> Callable[[_Results], int]:
    """Refit the model that fitted fastest, of those within `tolerance` of the best.

    Parameters
    ----------
    tolerance : float, default=0.05
        The allowed shortfall, as a fraction of the best score's magnitude.
    metric : str, default="score"
        The scorer to go by, in a search with several.

    Returns
    -------
    callable
        For ``refit=`` in `GridSearchCV` and its relatives. It goes by measured time,
        so close calls can differ between runs.
    """
    return _Fastest(check_number("tolerance", tolerance, 0), metric)

"""Control limits from the statistics of samples that a fit did not see."""

from __future__ import annotations

import math

import numpy as np
from sklearn.utils.parallel import delayed

from .._estimators.verbose import run_tasks
from .._kernels.products import flatten_samples
from .._warnings import warn
from .folds import LEAST_HELD_OUT, Fold
from .statistics import RESOLUTION, statistics_of

# Q is scaled up for the entries that held-out samples lack, as if all were equally noisy. Where
# they lack more than this fraction, that assumption decides too much of the limit.
_MOST_LACKING = 0.25


def training_limits(folds: list[Fold], known: np.ndarray, alpha: float) -> np.ndarray:
    """Return the limits of T² and Q for samples that have all the `known` entries."""
    limits, n_samples, lacking = _limits_for(folds, known, alpha)
    if n_samples < (needed := _samples_needed(alpha)):
        warn(
            f"{n_samples} held-out samples are too few to check alpha={alpha:g}, which takes "
            f"{needed}. The limits are extrapolated, and false alarms may be more frequent than "
            "that. Add samples, or raise alpha."
        )
    if lacking > _MOST_LACKING:
        warn(
            f"The training samples lack {lacking:.0%} of their entries, so the limits for complete "
            "samples are rough. Fit on samples with fewer holes."
        )
    return limits


def limits_for_each(
    folds: list[Fold], observed: np.ndarray, alpha: float, n_jobs: int | None
) -> np.ndarray:
    """Return a row of limits for each mask of observed entries. Equal masks are done once."""
    keys = [np.packbits(mask).tobytes() for mask in observed]
    masks = dict(zip(keys, observed, strict=True))
    tasks = [delayed(_limits_for)(folds, mask, alpha) for mask in masks.values()]
    found = dict(zip(masks, run_tasks("TuckerMonitor", tasks, n_jobs), strict=True))
    if (lacking := max(lacking for _, _, lacking in found.values())) > _MOST_LACKING:
        warn(
            f"The training samples lack {lacking:.0%} of the entries that a sample of X has, so "
            "its limits are rough. Fit on samples with fewer holes."
        )
    return np.array([found[key][0] for key in keys])


def joint_limits(statistics: np.ndarray, alpha: float) -> np.ndarray:
    """Return a limit for each column, so that a new row exceeds any with probability `alpha`.

    Columns that peak in different rows each get an equal part of `alpha`, as by Bonferroni. If they
    peak in the same rows, their alarms overlap, and each gets more.
    """
    leading = np.argsort(statistics, axis=0, kind="stable")[-_tail_size(len(statistics)) :]
    each = alpha * len(leading) / len(np.unique(leading))
    # The margin keeps a value that ties with the largest, but for rounding, within the limit.
    return np.exp([upper_bound(logs, each) + RESOLUTION for logs in np.log(statistics).T])


def upper_bound(values: np.ndarray, alpha: float) -> float:
    """Return the bound that a new value exceeds with probability `alpha`.

    It exceeds the kth largest of n with probability k / (n + 1), whatever their distribution. The
    very largest vary too much to serve, so an exponential tail is fitted to them.
    """
    ordered, n = np.sort(values), len(values)
    n_tail = _tail_size(n)
    in_tail = (n_tail + 1) / (n + 1)
    if alpha >= in_tail:
        return float(np.interp((n + 1) * (1 - alpha), np.arange(1, n + 1), ordered))
    threshold = ordered[-n_tail - 1]
    # This allows for the error in the tail's scale, and is exact if the tail is exponential.
    return threshold + (ordered[-n_tail:] - threshold).sum() * (
        (in_tail / alpha) ** (1 / n_tail) - 1
    )


def _tail_size(n: int) -> int:
    """Return how many of n values make the tail: a growing number, but a shrinking fraction."""
    return math.ceil(math.sqrt(n))


def _samples_needed(alpha: float) -> int:
    """Return the least n for which a new value exceeds the largest of n at most so often."""
    return math.ceil(1 / alpha - 1)


def _limits_for(
    folds: list[Fold], observed: np.ndarray, alpha: float
) -> tuple[np.ndarray, int, float]:
    """Return the limits for samples with these entries, and what they rest on.

    That is a number of held-out samples, and the fraction of those entries that they lack.
    """
    rows, fractions = [], []
    for fold in folds:
        samples = np.where(observed, fold["held_out"], np.nan)
        fraction = flatten_samples(~np.isnan(samples)).sum(axis=1) / observed.sum()
        fractions.append(fraction)
        if (is_usable := fraction > 0).any():
            statistics = statistics_of(fold["reference"], samples[is_usable])
            statistics[:, 1] /= fraction[is_usable]
            # Without floors, a model that rebuilds its samples would raise alarms for rounding.
            rows.extend(np.maximum(statistics, [RESOLUTION, fold["reference"]["least_q"]]))
    if len(rows) < LEAST_HELD_OUT:
        raise ValueError(
            f"Only {len(rows)} held-out sample(s) have any of the entries to be judged, and limits "
            f"need at least {LEAST_HELD_OUT}. Fit on samples with fewer holes."
        )
    return joint_limits(np.array(rows), alpha), len(rows), 1 - np.concatenate(fractions).mean()

"""Fit from several initial guesses, and keep the model with the lowest loss of `noise.py`.

The first guess leaves out entries far from their feature's median. It resists outliers of any size,
but mistakes a minority of unusual samples for outliers. The second is a least-squares fit, whose
residuals are then clipped at a shrinking bound. Each is refined by flagging outliers and refitting
without them. Heavily contaminated data gets further restarts, from only the safest entries.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._solvers.pipeline import Settings
from .._tensors.targets import RanksOrTarget
from .first_look import DataStatistics
from .misfit import without_misfit_flags
from .outliers import HEAVY_CONTAMINATION
from .steps import Problem, RobustFit, observed_norm

_EQUAL_LOSS = 1.01  # Losses within this ratio may differ only because of `tol`.
_MOST_REFITS = 4  # Flags that still change after this many refits are cycling.


def fit_robust(
    X: np.ndarray, ranks: RanksOrTarget, threshold: float, settings: Settings, center: bool
) -> tuple[RobustFit, float]:
    """Fit an array that may hold NaN. Also return the norm of its inliers, less the mean."""
    stats = DataStatistics.of(X, settings.stopping.error_tol, settings.rng)
    problem = Problem(X, ranks, threshold, settings, center, stats)
    suspects, is_stuck = stats.suspects(X, threshold)
    is_stuck &= center  # A mean would absorb a stuck pixel at no loss. A factor cannot.
    is_heavy = np.count_nonzero(suspects) > HEAVY_CONTAMINATION * np.count_nonzero(problem.observed)
    found = problem.until_flags_converge(problem.refit(suspects, None))
    del suspects
    if found.is_outlier.any():
        found = problem.try_restart(found, problem.gross_outliers(found) | is_stuck)
    if is_heavy and found.is_outlier.any():
        found = problem.try_restart(found, problem.possible_outliers(X - stats.medians) | is_stuck)
    earlier, found = found, problem.restarted(found, is_stuck)
    is_hard = (is_heavy or found is not earlier) and found.is_outlier.any()
    del earlier
    found = problem.refit(found.is_outlier, found.model, settings.stopping)
    for _ in range(_MOST_REFITS if is_hard else 0):
        # A warm start may keep its first fill of entries that were always hidden, so start afresh.
        flags = problem.refit_with_clipped_outliers(found, is_stuck).is_outlier
        earlier, fresh = found, problem.refit(flags, None, settings.stopping)
        found = fresh if problem.is_better(fresh, found, _EQUAL_LOSS) else found
        if not problem.is_better(found, earlier, 1 / _EQUAL_LOSS):
            break
    for _ in range(_MOST_REFITS):
        if (refitted := problem.refit_contaminated_samples(found)) is None:
            break
        found = problem.refit(refitted.is_outlier, refitted.model, settings.stopping)
    if found.model.factors[0] is None:
        found = problem.refit_sample_cores(found)
    found = without_misfit_flags(problem, found)
    error = observed_norm(problem.residuals(found.model), found.is_outlier)
    norm = observed_norm(X - found.model.mean if center else X, found.is_outlier)
    return replace(found, model=replace(found.model, error=error)), norm

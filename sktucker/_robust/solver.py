"""Resist outliers: fit from several starts, and keep the model with the lower loss of `noise.py`.

One start trusts each feature's median. It shrugs off outliers of any size, but takes a minority of
unusual samples for outliers too. The other trusts a plain fit, and only then turns from what that
cannot explain. Both go on by flagging the entries that lie too far, and refitting without them.
Data with many outliers gets further starts, from only the entries that are surely sound.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._solvers.pipeline import Settings
from .._tensors.targets import RanksOrTarget
from .first_look import FirstLook
from .misfit import without_misfit_flags
from .outliers import DOUBTFUL_SHARE
from .steps import Problem, RobustFit, observed_norm

_EQUAL_LOSS = 1.01  # Fits of the same entries differ by less than this through `tol` alone.
_MOST_REDOINGS = 4  # Samples that still move after so many turns only go back and forth.


def fit_robust(
    X: np.ndarray, ranks: RanksOrTarget, threshold: float, settings: Settings, center: bool
) -> tuple[RobustFit, float]:
    """Fit an array that may hold NaN. Also return the norm of its inliers, less the mean."""
    look = FirstLook.at(X, settings.stopping.error_tol, settings.rng)
    problem = Problem(X, ranks, threshold, settings, center, look)
    suspects, is_stuck = look.suspects(X, threshold)
    is_stuck &= center  # A mean would absorb a stuck pixel at no loss. A factor cannot.
    is_heavy = np.count_nonzero(suspects) > DOUBTFUL_SHARE * np.count_nonzero(problem.observed)
    found = problem.settled(problem.refit(suspects, None))
    del suspects
    if found.is_outlier.any():
        found = problem.best_of(found, problem.absurd(found) | is_stuck)
    if is_heavy and found.is_outlier.any():
        found = problem.best_of(found, problem.least_trusted(X - look.typical) | is_stuck)
    earlier, found = found, problem.restarted(found, is_stuck)
    is_hard = (is_heavy or found is not earlier) and found.is_outlier.any()
    del earlier
    found = problem.refit(found.is_outlier, found.model, settings.stopping)
    for _ in range(_MOST_REDOINGS if is_hard else 0):
        # Where entries were hidden all along, the model may still hold an early guess of them.
        flags = problem.refit_with_clipped_outliers(found, is_stuck).is_outlier
        earlier, fresh = found, problem.refit(flags, None, settings.stopping)
        found = fresh if problem.is_better(fresh, found, _EQUAL_LOSS) else found
        if not problem.is_better(found, earlier, 1 / _EQUAL_LOSS):
            break
    for _ in range(_MOST_REDOINGS):
        if (redone := problem.with_odd_samples_redone(found)) is None:
            break
        found = problem.refit(redone.is_outlier, redone.model, settings.stopping)
    if found.model.factors[0] is None:
        found = problem.with_own_cores_redone(found)
    found = without_misfit_flags(problem, found)
    error = observed_norm(problem.residuals(found.model), found.is_outlier)
    norm = observed_norm(X - found.model.mean if center else X, found.is_outlier)
    return replace(found, model=replace(found.model, error=error)), norm

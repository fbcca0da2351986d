"""Distinguish outliers from lack of fit ("misfit") where the signal is strong.

Skewed data and shifting peaks are not of low rank, and their residuals are largest where the signal
is strongest. Those entries lie many noise levels from the model, but leaving them out would ruin
the peaks. True outliers are assumed to occur independently of the strength of the signal.
"""

from __future__ import annotations

import numpy as np

from .._kernels.products import expand
from .noise import observed_median
from .steps import Problem, RobustFit, observed_norm

_STRONG_FRACTION = 0.1  # A feature's signal counts as strong in this fraction of the samples.
_ENRICHMENT = 2  # True outliers hit strong signal less than this many times as often as by chance.
_FEWEST_FLAGS = 20  # Fewer flags could concentrate on strong signal by chance.
_NEAR_FRACTION = 0.2  # At least this fraction of misfit flags lies within twice the threshold.
_BEYOND_SIGNAL = 10  # No misfit is this many times the model's largest deviation from its median.
_HARMLESS_RATIO = 1.05  # Flags may stay if they raise the total error by less than this factor.
_HEADROOM = 1.1  # New samples may have slightly larger residuals than any training sample.


def without_misfit_flags(problem: Problem, found: RobustFit) -> RobustFit:
    """Clear flags that look like misfit and raise the error, unless far beyond the signal."""
    flags = found.is_outlier
    if np.count_nonzero(flags) < _FEWEST_FLAGS:
        return found
    sizes = abs(problem.residuals(found.model))
    # Misfit begins right at the threshold, where true outliers leave a gap.
    if (sizes / (2 * problem.threshold) < found.noise_levels)[flags].mean() < _NEAR_FRACTION:
        return found
    strengths = expand(found.model.core, found.model.factors)
    strengths = abs(strengths - observed_median(strengths[problem.stats.rows]))
    if not _concentrate_on_strong_signal(problem, flags, sizes, strengths):
        return found
    hidden = flags & (sizes / _BEYOND_SIGNAL > strengths.max())
    error = observed_norm(sizes, hidden)
    del sizes, strengths
    model = problem.fitted(hidden, None, problem.settings.stopping)
    if error <= _HARMLESS_RATIO * model.error:
        return found
    problem.settings.stopping.log("the flags gather on strong signal, so they are taken back")
    worst = abs(problem.residuals(model)).max(where=problem.observed & ~hidden, initial=0)
    return problem.flagged(model, _HEADROOM * float(worst) / problem.threshold)


def _concentrate_on_strong_signal(
    problem: Problem, flags: np.ndarray, sizes: np.ndarray, strengths: np.ndarray
) -> bool:
    """Return whether flags, by number and by size, fall on strong signal more than by chance."""
    # Each feature is compared with itself, since true outliers may keep to one region.
    is_strong = strengths > np.quantile(strengths[problem.stats.rows], 1 - _STRONG_FRACTION, axis=0)
    enriched = _ENRICHMENT * max(float(is_strong.mean()), _STRONG_FRACTION)
    # Misfit may outnumber a few true outliers, but these still dominate the squared residuals.
    squares = (sizes[flags] / sizes[flags].max()) ** 2
    return bool(
        is_strong[flags].mean() >= enriched
        and np.average(is_strong[flags], weights=squares) >= enriched
    )

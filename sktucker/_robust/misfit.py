"""Tell outliers from the misfit of strong signal.

Skewed data and peaks that shift are not of low rank, and a model misses them most where they are
strongest. Those entries lie many noise levels off, but to leave them out would ruin the peaks.
True outliers do not care where the signal is strong.
"""

from __future__ import annotations

import numpy as np

from .._kernels.products import expand
from .noise import observed_median
from .steps import Problem, RobustFit, observed_norm

_STRONG_SHARE = 0.1  # A feature's signal counts as strong in this share of the samples.
_GATHERING = 2  # Outliers that fall on any sample do not hit the strong ones this much too often.
_FEWEST_FLAGS = 20  # Fewer flags could gather there by chance.
_NEAR_SHARE = 0.2  # Misfit has no gap to the noise, so this share of it is within twice the limit.
_BEYOND_SIGNAL = 10  # No misfit is this many times the model's strongest departure from the usual.
_HARMLESS = 1.05  # Flags that raise the error of the whole by less than this factor may stay.
_HEADROOM = 1.1  # New samples may be missed by a little more than the worst training sample.


def without_misfit_flags(problem: Problem, found: RobustFit) -> RobustFit:
    """Take back flags that look like misfit and cost much, except those that dwarf the signal."""
    flags = found.is_outlier
    if np.count_nonzero(flags) < _FEWEST_FLAGS:
        return found
    sizes = abs(problem.residuals(found.model))
    # Misfit begins right at the threshold, where true outliers leave a gap.
    if (sizes / (2 * problem.threshold) < found.noise_levels)[flags].mean() < _NEAR_SHARE:
        return found
    strengths = expand(found.model.core, found.model.factors)
    strengths = abs(strengths - observed_median(strengths[problem.look.rows]))
    if not _gather_on_strong_signal(problem, flags, sizes, strengths):
        return found
    hidden = flags & (sizes / _BEYOND_SIGNAL > strengths.max())
    error = observed_norm(sizes, hidden)
    del sizes, strengths
    model = problem.fitted(hidden, None, problem.settings.stopping)
    if error <= _HARMLESS * model.error:
        return found
    problem.settings.stopping.log("the flags gather on strong signal, so they are taken back")
    worst = abs(problem.residuals(model)).max(where=problem.observed & ~hidden, initial=0)
    return problem.flagged(model, _HEADROOM * float(worst) / problem.threshold)


def _gather_on_strong_signal(
    problem: Problem, flags: np.ndarray, sizes: np.ndarray, strengths: np.ndarray
) -> bool:
    """Tell whether flags, by number and by size, fall on strong signal more than by chance."""
    # Each feature is compared with itself, since true outliers may keep to one region.
    is_strong = strengths > np.quantile(strengths[problem.look.rows], 1 - _STRONG_SHARE, axis=0)
    gathered = _GATHERING * max(float(is_strong.mean()), _STRONG_SHARE)
    # A few true outliers may be outnumbered by the misfit, but they still outweigh it.
    energies = (sizes[flags] / sizes[flags].max()) ** 2
    return bool(
        is_strong[flags].mean() >= gathered
        and np.average(is_strong[flags], weights=energies) >= gathered
    )

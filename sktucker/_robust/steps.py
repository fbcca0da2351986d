"""The steps of a robust fit, as methods of `Problem`: fit, flag outliers, restart, compare."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import is_observed, zero_missing
from .._kernels.products import expand, flatten_samples, without
from .._missing.solver import fit_array
from .._model.decomposition import Decomposition, n_parameters
from .._solvers.hooi import sweep
from .._solvers.pipeline import Settings
from .._solvers.stopping import StoppingRule
from .._tensors import IncompleteTensor
from .._tensors.ranks import ranks_of
from .._tensors.targets import ErrorTarget, RanksOrTarget
from .first_look import DataStatistics
from .noise import CLIP_RATIO, Noise, observed_median, relative_amplitudes, robust_std, sample_norms
from .outliers import HEAVY_CONTAMINATION, RobustSubspace, median_sample, training_codes

_FLAGGING_TOL = 1e-3  # A fit that only sets the next flags needs no tighter tolerance.
_MOST_ROUNDS = 15  # Flags that have not converged by then are cycling.
_FLAG_CHANGE_TOL = 0.1  # The flags have converged if at most this fraction of them change.
_GROSS_RATIO = 1000  # Restarts and clipped refits hide values this many times the largest inlier.
_UNFITTED_FRACTION = 0.4  # A sample with more outliers is more likely one that the model lacks.
_EXCESS_FRACTION = 0.03  # A sample this far above the median fraction of outliers may be misfitted.
_CHANGED_FRACTION = 0.005  # A refit that changes the flags of fewer entries confirms a sample.
_ENTRIES_PER_COORDINATE = 10  # With fewer, a regularized core is better than an exact solve.
_STRICT_THRESHOLD = 1.5  # This threshold also flags an eighth of the clean entries.
_MOST_RESTARTS = 4  # Restarts that have not found the model by then seldom do.
_CLEARLY_LOWER = 0.9  # Noise levels within this ratio count as equal.
_CLIP_FRACTION = 0.1  # Clipped to this fraction of their median size, outliers cannot dominate.
_MOST_CLIPS = 60  # By then the clipping bound has fallen by a factor of over 1e9.
_LEVEL_ENTRIES = 2**14  # This many residuals estimate the noise level at which clipping stops.


@dataclass(frozen=True)
class RobustFit:
    """A model of the entries that are neither holes nor outliers."""

    model: Decomposition
    is_outlier: np.ndarray
    noise_levels: np.ndarray
    """The standard deviation of each feature's residuals."""

    @property
    def level(self) -> float:
        """The median noise level of the features."""
        return float(np.median(self.noise_levels))


@dataclass(frozen=True)
class Problem:
    """The data and the parameters, which all steps share."""

    X: np.ndarray
    ranks: RanksOrTarget
    threshold: float
    settings: Settings
    center: bool
    stats: DataStatistics

    @property
    def observed(self) -> np.ndarray:
        """The entries that are not holes. Caching this mask would raise the peak memory."""
        return is_observed(self.X)

    def residuals(self, model: Decomposition) -> np.ndarray:
        centered = self.X if model.mean is None else self.X - model.mean
        return centered - expand(model.core, model.factors)

    def flagged(self, model: Decomposition, noise_floor: float = 0.0) -> RobustFit:
        """Measure the noise about a model, and flag the entries that lie beyond it."""
        residuals = self.residuals(model)
        levels = np.maximum(self.stats.noise_levels(residuals[self.stats.rows]), noise_floor)
        is_outlier = Noise(levels, self.threshold).is_outlier(residuals, _amplitudes(model))
        self.settings.stopping.log(f"{np.count_nonzero(is_outlier)} entries are outliers")
        return RobustFit(model, is_outlier, levels)

    def fitted(
        self,
        hidden: np.ndarray,
        initial: Decomposition | None,
        stopping: StoppingRule | None = None,
    ) -> Decomposition:
        """Fit with these entries as holes, with a loose tolerance unless `stopping` is given."""
        given = self.settings.stopping
        stopping = stopping or StoppingRule(max(given.tol, _FLAGGING_TOL), given.max_iter)
        if not (self.observed & ~hidden).any():
            raise ValueError("Every observed entry of X counts as an outlier. Raise threshold.")
        settings = replace(self.settings, stopping=stopping)
        return fit_array(
            np.where(hidden, np.nan, self.X), self.ranks, settings, self.center, initial
        )

    def refit(
        self,
        hidden: np.ndarray,
        initial: Decomposition | None,
        stopping: StoppingRule | None = None,
    ) -> RobustFit:
        return self.flagged(self.fitted(hidden, initial, stopping))

    def until_flags_converge(self, found: RobustFit) -> RobustFit:
        """Refit and flag until the flags hardly change."""
        for _ in range(_MOST_ROUNDS):
            earlier, found = found, self.refit(found.is_outlier, found.model)
            changed = np.count_nonzero(found.is_outlier != earlier.is_outlier)
            has_same_ranks = found.model.core.shape == earlier.model.core.shape
            if has_same_ranks and changed <= _FLAG_CHANGE_TOL * np.count_nonzero(found.is_outlier):
                break
        return found

    def loss(self, model: Decomposition, levels: np.ndarray) -> float:
        """Return a model's loss. Fits keep no residuals, since each would be a copy of X."""
        losses = Noise(levels, self.threshold).losses(self.residuals(model), _amplitudes(model))
        return float(losses.sum()) + self._complexity_penalty(model)

    def _complexity_penalty(self, model: Decomposition) -> float:
        """Charge one outlier's loss per parameter, since a float `rank` can give any size."""
        return self.threshold**2 * n_parameters(model.shape, ranks_of(model.factors))

    def try_restart(self, found: RobustFit, hidden: np.ndarray) -> RobustFit:
        """Restart from a least-squares fit without these entries; keep the fit of lower loss."""
        self.settings.stopping.log("starting anew from a plain fit")
        model = self.fitted(hidden, None)
        may_grow = isinstance(self.ranks, ErrorTarget)
        if may_grow and self._complexity_penalty(model) > self.loss(
            found.model, found.noise_levels
        ):
            return found
        return self._better_fit(self.flagged(self._clipped(model, hidden)), found)

    def refit_with_clipped_outliers(self, found: RobustFit, is_stuck: np.ndarray) -> RobustFit:
        """Refit with the outliers clipped, so that flagged entries of low rank become inliers."""
        sizes = abs(self.residuals(found.model)[found.is_outlier])
        bound = max(_CLIP_FRACTION * float(np.median(sizes)), self.threshold * found.level)
        model = self._clipped(found.model, is_stuck | self.gross_outliers(found), bound)
        return self._better_fit(self.refit(self.flagged(model).is_outlier, model), found)

    def _better_fit(self, candidate: RobustFit, found: RobustFit) -> RobustFit:
        earlier_level = math.inf
        while not self.is_better(candidate, found):
            # Refine the candidate only while its noise level is clearly higher and still falling.
            if not _CLEARLY_LOWER * earlier_level > candidate.level > found.level / _CLEARLY_LOWER:
                return found
            earlier_level, candidate = (
                candidate.level,
                self.refit(candidate.is_outlier, candidate.model),
            )
        return self.until_flags_converge(candidate)

    def is_better(self, one: RobustFit, other: RobustFit, slack: float = 1.0) -> bool:
        """Compare two fits at a common noise level."""
        levels = np.minimum(one.noise_levels, other.noise_levels)
        return self.loss(one.model, levels) < slack * self.loss(other.model, levels)

    def refit_contaminated_samples(self, found: RobustFit) -> RobustFit | None:
        """Refit the samples with many outliers as new ones; `None` if few flags change."""
        fractions = self._outlier_fractions(found)
        rows = np.flatnonzero(
            fractions > min(np.median(fractions) + _EXCESS_FRACTION, HEAVY_CONTAMINATION)
        )
        refitted = self._refit_samples(found, rows)
        has_changed = flatten_samples(found.is_outlier[rows] != refitted.is_outlier[rows])
        return refitted if (has_changed.mean(1) > _CHANGED_FRACTION).any() else None

    def refit_sample_cores(self, found: RobustFit) -> RobustFit:
        """Refit all samples with outliers as new ones, since a sample's own core can absorb one."""
        n_kept = flatten_samples(self.observed & ~found.is_outlier).sum(1)
        is_determined = n_kept > _ENTRIES_PER_COORDINATE * found.model.core[0].size
        return self._refit_samples(
            found, np.flatnonzero(is_determined & (self._outlier_fractions(found) > 0))
        )

    def _refit_samples(self, found: RobustFit, rows: np.ndarray) -> RobustFit:
        """Solve some samples as `transform` would. The result has a core for each sample."""
        if not len(rows):
            return found
        model, noise = found.model, Noise(found.noise_levels, self.threshold)
        subspace, codes = RobustSubspace.of(model.core, model.factors, noise)
        samples = self.X[rows] - (0 if model.mean is None else model.mean)
        codes[rows] = subspace.better_of(samples, subspace.solve(samples)[0], codes[rows])
        cores = subspace.cores(codes).astype(self.X.dtype)
        return self.flagged(replace(model, core=cores, factors=without(model.factors, 0)))

    def _outlier_fractions(self, found: RobustFit) -> np.ndarray:
        n_observed = flatten_samples(self.observed).sum(1)
        return flatten_samples(found.is_outlier).sum(1) / np.maximum(n_observed, 1)

    def restarted(self, found: RobustFit, is_stuck: np.ndarray) -> RobustFit:
        """While a fit has many outliers or unfitted samples, restart from its safest entries."""
        for _ in range(_MOST_RESTARTS):
            fractions = self._outlier_fractions(found)
            if fractions.mean() <= HEAVY_CONTAMINATION and fractions.max() <= _UNFITTED_FRACTION:
                break
            hidden = self.possible_outliers(self.residuals(found.model)) | is_stuck
            earlier, found = found, self.try_restart(found, hidden)
            if found is earlier:
                break
        return found

    def gross_outliers(self, found: RobustFit) -> np.ndarray:
        """Mark the values that are far too large to be anything but outliers."""
        sizes = zero_missing(abs(self.X))
        return sizes / _GROSS_RATIO > (sizes.max(where=~found.is_outlier, initial=0) or math.inf)

    def possible_outliers(self, residuals: np.ndarray) -> np.ndarray:
        """Mark all entries that may be outliers, except deviations of a whole sample or feature.

        The threshold is low, since later rounds restore an inlier that was hidden by mistake, but
        cannot find an outlier that the model has absorbed.
        """
        residuals -= observed_median(residuals[self.stats.rows])
        strict = Noise(self.stats.noise_levels(residuals[self.stats.rows]), _STRICT_THRESHOLD)
        return strict.stands_out(residuals)

    def _clipped(
        self, model: Decomposition, hidden: np.ndarray, bound: float = math.inf
    ) -> Decomposition:
        """Sweep with the residuals clipped at a bound that shrinks to the noise level.

        The influence of outliers thus falls gradually, while unusual samples stay fitted.
        """
        ranks, holes = ranks_of(model.factors), np.flatnonzero(hidden | ~self.observed)
        rows, places = np.nonzero(flatten_samples(self.stats.is_informative))
        some = self.settings.rng.integers(len(rows), size=_LEVEL_ENTRIES if len(rows) else 0)
        informative = self.stats.rows[rows[some]], places[some]
        del rows, places
        for _ in range(_MOST_CLIPS):
            rebuilt = expand(model.core, model.factors) + (0 if model.mean is None else model.mean)
            target = self.X - rebuilt
            target.flat[holes] = 0
            bound = CLIP_RATIO * min(bound, max(target.max(), -target.min()))
            level = robust_std(flatten_samples(target)[informative]) if len(some) else 0
            if bound <= max(level, self.stats.noise_floor):
                break
            np.clip(target, -bound, bound, out=target)
            target += rebuilt
            del rebuilt
            mean = target.mean(0) if self.center else None
            tensor = IncompleteTensor.of(target if mean is None else target - mean)
            accuracy = self.settings.stopping.initial_accuracy
            new = sweep(tensor, ranks, model.factors, accuracy)
            model = Decomposition(new.core * tensor.scale, new.factors, math.inf, mean=mean)
        return model


def _amplitudes(model: Decomposition) -> np.ndarray:
    codes = training_codes(model.core, model.factors)[0]
    return relative_amplitudes(sample_norms(codes), median_sample(codes)[1])


def observed_norm(array: np.ndarray, hidden: np.ndarray) -> float:
    """Return the norm of the observed entries that are not hidden, without overflow."""
    observed = IncompleteTensor.of(np.where(hidden, np.nan, array))
    return math.sqrt(observed.squared_norm) * observed.scale

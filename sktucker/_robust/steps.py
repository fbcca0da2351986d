"""The steps of a robust fit. Each takes a fit, and returns one that should have less loss."""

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
from .first_look import FirstLook
from .noise import CLIP_RATIO, Noise, loudness, observed_median, robust_deviation, sample_sizes
from .outliers import DOUBTFUL_SHARE, RobustSubspace, training_codes, usual_sample

_LOOSE_TOL = 1e-3  # A fit that only sets the next flags may stop this early.
_MOST_ROUNDS = 15  # Flags that have not settled by then only go back and forth.
# Once no more than this share of the flags change, the last fit sets the rest.
_SETTLED_SHARE = 0.1
_ABSURD = 1000  # Even the plain fit leaves out values this many times beyond all that seem clean.
_LOST_SHARE = 0.4  # A sample with more outliers is more likely one that the model lacks.
_UNEVEN_SHARE = 0.03  # A sample with this much more than the usual share may hold wrong flags.
_MOVED_SHARE = 0.005  # If fewer of its flags change, a sample was where it belongs.
_ENTRIES_PER_COORDINATE = 10  # With fewer, a core is better shrunk than solved exactly.
_STRICT_THRESHOLD = 1.5  # So many noise levels hide an eighth of the sound entries too.
_MOST_RESTARTS = 4  # Restarts that have not found the model by then seldom do.
_CLEARLY_LOWER = 0.9  # Noise levels that are closer than this count as equal.
_GENTLE_SHARE = 0.1  # Clipped to this share of their size, outliers cannot take over a model.
_MOST_CLIPS = 60  # The bound has then fallen from an absurd value to rounding.
_LEVEL_ENTRIES = 2**14  # So many residuals tell when the bound has reached the noise.


@dataclass(frozen=True)
class RobustFit:
    """A model of the entries that are neither holes nor outliers."""

    model: Decomposition
    is_outlier: np.ndarray
    noise_levels: np.ndarray
    """The standard deviation of each feature's residuals."""

    @property
    def level(self) -> float:
        """The noise level of most features."""
        return float(np.median(self.noise_levels))


@dataclass(frozen=True)
class Problem:
    """The data and the parameters, which all steps share."""

    X: np.ndarray
    ranks: RanksOrTarget
    threshold: float
    settings: Settings
    center: bool
    look: FirstLook

    @property
    def observed(self) -> np.ndarray:
        """The entries that are not holes. To keep this mask would raise the peak of memory."""
        return is_observed(self.X)

    def residuals(self, model: Decomposition) -> np.ndarray:
        centered = self.X if model.mean is None else self.X - model.mean
        return centered - expand(model.core, model.factors)

    def flagged(self, model: Decomposition, least_level: float = 0.0) -> RobustFit:
        """Measure the noise about a model, and flag the entries that lie beyond it."""
        residuals = self.residuals(model)
        levels = np.maximum(self.look.noise_levels(residuals[self.look.rows]), least_level)
        is_outlier = Noise(levels, self.threshold).is_outlier(residuals, _loudness(model))
        self.settings.stopping.log(f"{np.count_nonzero(is_outlier)} entries are outliers")
        return RobustFit(model, is_outlier, levels)

    def fitted(
        self, hidden: np.ndarray, start: Decomposition | None, stopping: StoppingRule | None = None
    ) -> Decomposition:
        """Fit with these entries as holes; only loosely, unless `stopping` is given."""
        given = self.settings.stopping
        stopping = stopping or StoppingRule(max(given.tol, _LOOSE_TOL), given.max_iter)
        if not (self.observed & ~hidden).any():
            raise ValueError("Every observed entry of X counts as an outlier. Raise threshold.")
        settings = replace(self.settings, stopping=stopping)
        return fit_array(np.where(hidden, np.nan, self.X), self.ranks, settings, self.center, start)

    def refit(
        self, hidden: np.ndarray, start: Decomposition | None, stopping: StoppingRule | None = None
    ) -> RobustFit:
        return self.flagged(self.fitted(hidden, start, stopping))

    def settled(self, found: RobustFit) -> RobustFit:
        """Refit and flag until the flags hardly change."""
        for _ in range(_MOST_ROUNDS):
            earlier, found = found, self.refit(found.is_outlier, found.model)
            changed = np.count_nonzero(found.is_outlier != earlier.is_outlier)
            has_same_ranks = found.model.core.shape == earlier.model.core.shape
            if has_same_ranks and changed <= _SETTLED_SHARE * np.count_nonzero(found.is_outlier):
                break
        return found

    def loss(self, model: Decomposition, levels: np.ndarray) -> float:
        """Return a model's loss. Fits keep no residuals, since each would be a copy of X."""
        losses = Noise(levels, self.threshold).losses(self.residuals(model), _loudness(model))
        return float(losses.sum()) + self._cost_of_size(model)

    def _cost_of_size(self, model: Decomposition) -> float:
        """A share can lead to any ranks, and each further parameter can absorb one outlier."""
        return self.threshold**2 * n_parameters(model.shape, ranks_of(model.factors))

    def best_of(self, found: RobustFit, hidden: np.ndarray) -> RobustFit:
        """Start anew from a plain fit without these entries, and keep whichever has less loss."""
        self.settings.stopping.log("starting anew from a plain fit")
        model = self.fitted(hidden, None)
        may_grow = isinstance(self.ranks, ErrorTarget)
        if may_grow and self._cost_of_size(model) > self.loss(found.model, found.noise_levels):
            return found
        return self._winner(self.flagged(self._clipped(model, hidden)), found)

    def refit_with_clipped_outliers(self, found: RobustFit, is_stuck: np.ndarray) -> RobustFit:
        """Let the outliers pull a little. Those that agree with each other then return."""
        sizes = abs(self.residuals(found.model)[found.is_outlier])
        bound = max(_GENTLE_SHARE * float(np.median(sizes)), self.threshold * found.level)
        model = self._clipped(found.model, is_stuck | self.absurd(found), bound)
        return self._winner(self.refit(self.flagged(model).is_outlier, model), found)

    def _winner(self, rival: RobustFit, found: RobustFit) -> RobustFit:
        earlier_level = math.inf
        while not self.is_better(rival, found):
            # A rival whose noise is still falling towards the other's may yet pass it.
            if not _CLEARLY_LOWER * earlier_level > rival.level > found.level / _CLEARLY_LOWER:
                return found
            earlier_level, rival = rival.level, self.refit(rival.is_outlier, rival.model)
        return self.settled(rival)

    def is_better(self, one: RobustFit, other: RobustFit, slack: float = 1.0) -> bool:
        """Compare two fits at a common noise level."""
        levels = np.minimum(one.noise_levels, other.noise_levels)
        return self.loss(one.model, levels) < slack * self.loss(other.model, levels)

    def with_odd_samples_redone(self, found: RobustFit) -> RobustFit | None:
        """Solve the samples with many outliers as new ones, unless that changes little."""
        shares = self._outlier_shares(found)
        rows = np.flatnonzero(shares > min(np.median(shares) + _UNEVEN_SHARE, DOUBTFUL_SHARE))
        redone = self._redone(found, rows)
        has_changed = flatten_samples(found.is_outlier[rows] != redone.is_outlier[rows])
        return redone if (has_changed.mean(1) > _MOVED_SHARE).any() else None

    def with_own_cores_redone(self, found: RobustFit) -> RobustFit:
        """Do so for all samples with outliers, since a core of its own can absorb one."""
        n_kept = flatten_samples(self.observed & ~found.is_outlier).sum(1)
        is_determined = n_kept > _ENTRIES_PER_COORDINATE * found.model.core[0].size
        return self._redone(
            found, np.flatnonzero(is_determined & (self._outlier_shares(found) > 0))
        )

    def _redone(self, found: RobustFit, rows: np.ndarray) -> RobustFit:
        """Solve some samples as `transform` would. The result has a core for each sample."""
        if not len(rows):
            return found
        model, noise = found.model, Noise(found.noise_levels, self.threshold)
        subspace, codes = RobustSubspace.of(model.core, model.factors, noise)
        samples = self.X[rows] - (0 if model.mean is None else model.mean)
        codes[rows] = subspace.better_of(samples, subspace.solve(samples)[0], codes[rows])
        cores = subspace.cores(codes).astype(self.X.dtype)
        return self.flagged(replace(model, core=cores, factors=without(model.factors, 0)))

    def _outlier_shares(self, found: RobustFit) -> np.ndarray:
        n_observed = flatten_samples(self.observed).sum(1)
        return flatten_samples(found.is_outlier).sum(1) / np.maximum(n_observed, 1)

    def restarted(self, found: RobustFit, is_stuck: np.ndarray) -> RobustFit:
        """While a fit has many outliers or lost samples, start anew from what it trusts most."""
        for _ in range(_MOST_RESTARTS):
            shares = self._outlier_shares(found)
            if shares.mean() <= DOUBTFUL_SHARE and shares.max() <= _LOST_SHARE:
                break
            hidden = self.least_trusted(self.residuals(found.model)) | is_stuck
            earlier, found = found, self.best_of(found, hidden)
            if found is earlier:
                break
        return found

    def absurd(self, found: RobustFit) -> np.ndarray:
        """Mark the values that are far too large to be anything but outliers."""
        sizes = zero_missing(abs(self.X))
        return sizes / _ABSURD > (sizes.max(where=~found.is_outlier, initial=0) or math.inf)

    def least_trusted(self, residuals: np.ndarray) -> np.ndarray:
        """Mark all entries that may be outliers, but spare what a whole sample or feature shares.

        A sound entry that is hidden by mistake returns. An outlier that the model absorbs stays.
        """
        residuals -= observed_median(residuals[self.look.rows])
        strict = Noise(self.look.noise_levels(residuals[self.look.rows]), _STRICT_THRESHOLD)
        return strict.stands_out(residuals)

    def _clipped(
        self, model: Decomposition, hidden: np.ndarray, bound: float = math.inf
    ) -> Decomposition:
        """Sweep with the residuals clipped at a bound that falls until it meets the noise.

        Outliers thus lose their pull by degrees, while unusual samples stay fitted.
        """
        ranks, holes = ranks_of(model.factors), np.flatnonzero(hidden | ~self.observed)
        rows, places = np.nonzero(flatten_samples(self.look.is_telling))
        some = self.settings.rng.integers(len(rows), size=_LEVEL_ENTRIES if len(rows) else 0)
        telling = self.look.rows[rows[some]], places[some]
        del rows, places
        for _ in range(_MOST_CLIPS):
            rebuilt = expand(model.core, model.factors) + (0 if model.mean is None else model.mean)
            target = self.X - rebuilt
            target.flat[holes] = 0
            bound = CLIP_RATIO * min(bound, max(target.max(), -target.min()))
            level = robust_deviation(flatten_samples(target)[telling]) if len(some) else 0
            if bound <= max(level, self.look.least_level):
                break
            np.clip(target, -bound, bound, out=target)
            target += rebuilt
            del rebuilt
            mean = target.mean(0) if self.center else None
            tensor = IncompleteTensor.of(target if mean is None else target - mean)
            accuracy = self.settings.stopping.start_accuracy
            new = sweep(tensor, ranks, model.factors, accuracy)
            model = Decomposition(new.core * tensor.scale, new.factors, math.inf, mean=mean)
        return model


def _loudness(model: Decomposition) -> np.ndarray:
    codes = training_codes(model.core, model.factors)[0]
    return loudness(sample_sizes(codes), usual_sample(codes)[1])


def observed_norm(array: np.ndarray, hidden: np.ndarray) -> float:
    """Return the norm of the observed entries that are not hidden, at any scale."""
    observed = IncompleteTensor.of(np.where(hidden, np.nan, array))
    return math.sqrt(observed.squared_norm) * observed.scale

"""Run TuckerCV's search: fit the folds, score the ranks, and check for known biases."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from .._estimators.randomized import RandomizedTuckerHOOI
from .._inputs.opening import Opened, open_data
from .._kernels.backend import to_numpy
from .._kernels.threads import single_threaded_blas
from .._passes.memory import require_memory, working_bytes
from .._solvers.pipeline import Settings
from .._solvers.stopping import StoppingRule
from .._tensors import IncompleteTensor
from .._tensors.ranks import Ranks, compressed_axes, feasible_ranks
from .._warnings import warn
from .folds import SliceWeights, Split, draw_splits, fit_fold, hold_out
from .hidden_entries import EntryFold, fit_entry_fold
from .rank_growth import grow_ranks
from .scoring import (
    Curves,
    Fold,
    best_curves,
    has_high_leverage_slice,
    noise_weights,
    predicts_clearly_better,
    smallest_ranks,
    squared_error,
)

_MOST_SWEEPS = 1000  # No fold with holes takes this many; the limit only rules out a hang.
_FOLD_TOL = 1e-3  # Columns beyond the true rank fit noise, and need not converge.
_CONTROL_FOLDS = 3  # Holding out one of so many folds keeps nearly all structure in training.
# The squared errors of two representative splits differ by less than this fraction.
_FAIR_DIFFERENCE = 0.1
# If the best ranks lower the squared error of rank 1 by a smaller fraction, there is no structure.
_LEAST_STRUCTURE = 0.1
# Folds that achieve a smaller fraction of a random fold's decrease hide the structure.
_LEAST_REACHED = 0.1

# Filled holes favour the ranks of the model that filled them, but up to this fraction of the
# entries they cannot change the choice.
_FEW_HOLES = 0.03
# The fit that fills those few holes hides entries in one of so many folds, and sees all the others.
_PILOT_FOLDS = 3
# With holes, the first oversampled fit is only an initial guess, so a loose tolerance is enough.
_INITIAL_TOL = 1e-2


@dataclass(frozen=True)
class RankSearch:
    """The data, the highest ranks to try, and the checked parameters of the estimator."""

    data: Opened
    limits: Ranks
    center: bool
    n_jobs: int | None
    verbose: int
    rng: np.random.Generator
    log: Callable[[str], None]

    def curves(self, splits: list[Split], check_splits: bool) -> Curves:
        """Score the ranks, and score them again if noisy slices must be downweighted."""
        folds, curves = self._score(splits)
        best, shape = smallest_ranks(curves, 0), self.data.shape
        if check_splits:
            self._warn_of_hidden_structure(folds, best)
        weights, tried = [np.ones(length) for length in shape], set()
        # Better ranks estimate the noise better, so reweight until the ranks repeat.
        while best not in tried:
            tried.add(best)
            with single_threaded_blas():
                further = noise_weights(folds, best, shape)
                if further is None:
                    break
                weights = [each * more for each, more in zip(weights, further, strict=True)]
                weighting = SliceWeights.of(self.data, weights, self.center)
            axes = [axis for axis, each in enumerate(weighting.weights) if each.min() < 1]
            self.log(f"scaling down the slices with loud noise on axes {axes}")
            del folds  # Their memory is needed for the next ones.
            folds, curves = self._score(splits, weighting)
            best = smallest_ranks(curves, 0)
        return curves

    def curves_with_holes(
        self, holed: IncompleteTensor, splits: list[Split], check_splits: bool
    ) -> Curves:
        """Fill the holes if they are few, and search as usual. Otherwise hide single entries."""
        require_memory(working_bytes(holed.size), "TuckerCV with holes", "Search on fewer samples.")
        array, scattered = to_numpy(holed.to_array()), holed.holes.are_scattered
        max_ranks, live = self._max_ranks(splits), np.flatnonzero(holed.holes.per_sample)
        if holed.n_missing > _FEW_HOLES * holed.size or len(live) < _PILOT_FOLDS:
            return self._score_entries(array, splits, max_ranks, scattered)[1]
        # The search that follows must draw the same random numbers as it would without holes.
        pilot = replace(self, rng=copy.deepcopy(self.rng))
        validation = live[draw_splits(len(live), _PILOT_FOLDS, pilot.rng)[0][1]]
        training = np.setdiff1d(np.arange(len(array)), validation)
        (fold,) = pilot._score_entries(array, [(training, validation)], max_ranks, scattered)[0]
        array = fold.filled(array, np.concatenate([validation, training]))
        del fold
        return replace(self, data=open_data(array, array.shape)).curves(splits, check_splits)

    def _score_entries(
        self, array: np.ndarray, splits: list[Split], max_ranks: Ranks, scattered: bool
    ) -> tuple[Sequence[EntryFold], Curves]:
        """Hide some entries of each fold's samples; return the folds and their error curves."""
        stopping = StoppingRule(_INITIAL_TOL, _MOST_SWEEPS)
        seeds = self.rng.integers(np.iinfo(np.int64).max, size=len(splits))
        settings = [Settings("auto", stopping, np.random.default_rng(seed)) for seed in seeds]

        def refill(folds: Sequence[EntryFold], ranks: Ranks) -> list[EntryFold]:
            return self._in_parallel(delayed(fold.refilled)(ranks) for fold in folds)

        folds = self._in_parallel(
            delayed(fit_entry_fold)(array, split, max_ranks, each, self.center, len(splits))
            for split, each in zip(splits, settings, strict=True)
        )
        return grow_ranks(folds, max_ranks, refill, scattered)

    def _in_parallel(self, calls: Iterable[Any]) -> list[Any]:
        # An open file cannot go to another process, and the work releases the interpreter's lock.
        return list(Parallel(self.n_jobs, prefer="threads", require="sharedmem")(calls))

    def _max_ranks(self, splits: list[Split]) -> Ranks:
        fewest = min(len(training) for training, _ in splits)
        return feasible_ranks((fewest, *self.data.shape[1:]), within_folds(self.limits, splits))

    def _score(
        self, splits: list[Split], weighting: SliceWeights | None = None
    ) -> tuple[list[Fold], Curves]:
        """Fit an oversampled model on each fold; return the folds and their error curves."""
        max_ranks = self._max_ranks(splits)
        model = RandomizedTuckerHOOI(max_ranks, dr="auto", tol=_FOLD_TOL, center=self.center)
        seed = int(self.rng.integers(np.iinfo(np.int64).max))
        model.set_params(random_state=seed, verbose=self.verbose)
        models = self._in_parallel(
            delayed(fit_fold)(self.data, training, model, weighting) for training, _ in splits
        )

        def scored(by_entry: bool) -> tuple[list[Fold], Curves]:
            project = partial(hold_out, by_entry=by_entry, seed=seed, verbose=self.verbose)
            folds = self._in_parallel(
                delayed(project)(self.data, validation, fitted, weighting)
                for (_, validation), fitted in zip(splits, models, strict=True)
            )
            with single_threaded_blas():
                return folds, best_curves(folds, max_ranks)

        folds, curves = scored(by_entry=False)
        ranks = smallest_ranks(curves, 0)
        if not any(has_high_leverage_slice(fold, ranks) for fold in folds):
            return folds, curves
        # Hiding entries needs an unprojected copy of the samples, so it is done only if needed.
        entry_folds, entry_curves = scored(by_entry=True)
        with single_threaded_blas():
            if predicts_clearly_better(entry_folds, smallest_ranks(entry_curves, 0), ranks):
                return entry_folds, entry_curves
        return folds, curves

    def _warn_of_hidden_structure(self, folds: list[Fold], ranks: Ranks) -> None:
        """Compare the caller's folds, and the ranks they favour, with one fold drawn at random."""
        n_samples = self.data.shape[0]
        if n_samples < _CONTROL_FOLDS or not compressed_axes(ranks):
            return
        mixed, curves = self._score(draw_splits(n_samples, _CONTROL_FOLDS, self.rng)[:1])
        best, ones = smallest_ranks(curves, 0), tuple(rank and 1 for rank in ranks)
        with single_threaded_blas():
            given, least = squared_error(folds, ranks), squared_error(mixed, best)
            # Measure decreases from rank 1, since a baseline alone makes that error small.
            decrease = 1 - given / squared_error(folds, ones)
            attainable = 1 - least / squared_error(mixed, ones)
            falls_short = least < (1 - _FAIR_DIFFERENCE) * min(given, squared_error(mixed, ranks))
        if falls_short or (
            attainable > _LEAST_STRUCTURE and decrease < _LEAST_REACHED * attainable
        ):
            warn(
                "The folds of cv hold out structure that their training samples lack, as when "
                f"samples are sorted or grouped by class. They favour ranks {ranks}, with a "
                f"relative error of {np.sqrt(given):.3g}; a mixed fold reaches "
                f"{np.sqrt(least):.3g} at ranks {best}. Unless the model is meant for new groups "
                "alone, pass an int for cv, or a splitter that shuffles."
            )


def within_folds(limits: Ranks, splits: list[Split]) -> Ranks:
    """Lower the sample axis's limit to the size of the smallest training fold."""
    return (limits[0] and min(limits[0], *(len(training) for training, _ in splits)), *limits[1:])

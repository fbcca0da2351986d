"""Fit a tensor that is cheap to sweep over: data of ordinary size, or an oversampled core."""

from __future__ import annotations

import math
from dataclasses import replace

from .._kernels.backend import roundoff
from .._model.decomposition import Decomposition
from .._tensors import Tensor
from .._tensors.ranks import Ranks, compressed_axes, full_ranks_to_none
from .hooi import Iterate, hooi, hosvd_factors, sweep
from .hosvd import hosvd, truncations
from .stopping import Convergence, StoppingRule

# A discarded component is strong if it has this fraction of the strongest one's squared norm.
_STRONG_FRACTION = 0.1
# Sweeps do not converge to such a component if projecting the other axes leaves less of it.
_VISIBLE_FRACTION = 0.5
_TRIAL_SWEEPS = 2  # A better initial guess usually has the lower error after this many sweeps.
_LONG_AXIS = 128  # A longer axis is slow to decompose, so it waits until the others have shrunk.
_TIE = 10  # Errors within this many roundoffs count as equal, and the first result is kept.


def needs_one_svd(ranks: Ranks) -> bool:
    """Return whether a truncated SVD is optimal: for a matrix, or up to one compressed axis."""
    return len(ranks) == 2 or len(compressed_axes(ranks)) <= 1


def fit_whole(X: Tensor, ranks: Ranks, stopping: StoppingRule) -> Decomposition:
    """Run HOOI from a sequential HOSVD, and from other guesses if a local optimum is likely."""
    ranks = full_ranks_to_none(X.shape, ranks)
    axes = compressed_axes(ranks)
    if needs_one_svd(ranks):
        direct = hosvd(X, ranks, sequential=True)
        Convergence(X, stopping).record(direct.error)
        return replace(direct, history=(direct.error,))
    initial = _sequential_hosvd(X, ranks, stopping)
    # The HOSVD solved its last axis with all other factors in place, so sweeps update it last.
    order = sorted(axes, key=lambda axis: axis == list(initial.spectra)[-1])
    first = sweep(X, ranks, initial.factors, stopping.accuracy(X), order)
    initial_error = X.error_from_norm(initial.retained) or math.inf
    result = hooi(X, ranks, initial.factors, stopping, initial_error, first)
    return (
        _best_of_initial_guesses(X, ranks, result, stopping)
        if _discarded_strong_component(initial, first)
        else result
    )


def _sequential_hosvd(X: Tensor, ranks: Ranks, stopping: StoppingRule) -> Iterate:
    """Make a sequential HOSVD from the last axis, whose unfolding needs no copy."""
    order = sorted(compressed_axes(ranks), key=lambda axis: (X.shape[axis] > _LONG_AXIS, -axis))
    spectra = {}
    for axis, spectrum, truncated in truncations(X, ranks, stopping.initial_accuracy, True, order):
        spectra[axis], X = spectrum, truncated
    factors = [spectra[axis].vectors if axis in spectra else None for axis in range(len(ranks))]
    return Iterate(factors, X, spectrum.retained, spectra)


def _discarded_strong_component(initial: Iterate, swept: Iterate) -> bool:
    """Return whether the initial guess discarded a strong component that sweeps cannot recover.

    Spikes and blocks are such components, since each has its own directions on every axis. Every
    choice among them is a local optimum, so HOOI keeps that of the initial guess.
    """
    return any(
        (discarded := initial.spectra[axis].next_energy)
        > _STRONG_FRACTION * initial.spectra[axis].energies[0]
        and spectrum.next_energy < _VISIBLE_FRACTION * discarded
        for axis, spectrum in swept.spectra.items()
    )


def _best_of_initial_guesses(
    X: Tensor, ranks: Ranks, best: Decomposition, stopping: StoppingRule
) -> Decomposition:
    """Try a few sweeps from the classic and the sequential HOSVD, and continue any that leads."""
    trial = replace(stopping.quiet, max_iter=min(stopping.max_iter, _TRIAL_SWEEPS))
    for sequential in (False, True):
        initial = hosvd_factors(X, ranks, trial.initial_accuracy, sequential=sequential)
        if hooi(X, ranks, initial, trial).error < best.error * (1 - _TIE * roundoff(X.template)):
            stopping.log("another initial guess has a lower error")
            # The trial sweeps are made again, so that the history and `max_iter` count them.
            best = hooi(X, ranks, initial, stopping)
    return best

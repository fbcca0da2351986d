"""Fit a tensor that is cheap to sweep over: data of ordinary size, or the core of a big fit."""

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

_RIVAL_SHARE = 0.1  # A dropped component with this share of the strongest one's energy is a rival.
_SEEN_SHARE = 0.5  # Sweeps that see less than this share of a rival will not turn to it.
_TRIAL_SWEEPS = 2  # A start that has chosen better mostly shows it by then.
_LONG_AXIS = 128  # A longer axis is slow to decompose, so it waits until the others have shrunk.
_TIE = 10  # Errors within this many roundings are equal, and the first start then stands.


def is_matrix(ranks: Ranks) -> bool:
    """Tell whether a truncated SVD solves the problem outright."""
    return len(ranks) == 2 or len(compressed_axes(ranks)) <= 1


def fit_whole(X: Tensor, ranks: Ranks, stopping: StoppingRule) -> Decomposition:
    """Run HOOI from a sequential HOSVD, and from other starts if that one may have chosen badly."""
    ranks = full_ranks_to_none(X.shape, ranks)
    axes = compressed_axes(ranks)
    if is_matrix(ranks):
        direct = hosvd(X, ranks, sequential=True)
        Convergence(X, stopping).record(direct.error)
        return replace(direct, history=(direct.error,))
    start = _sequential_start(X, ranks, stopping)
    # The start has just solved its last axis with all others in place, so sweeps take that last.
    order = sorted(axes, key=lambda axis: axis == list(start.spectra)[-1])
    first = sweep(X, ranks, start.factors, stopping.accuracy(X), order)
    start_error = X.error_from_norm(start.captured) or math.inf
    result = hooi(X, ranks, start.factors, stopping, start_error, first)
    return (
        _best_of_starts(X, ranks, result, stopping)
        if _dropped_strong_component(start, first)
        else result
    )


def _sequential_start(X: Tensor, ranks: Ranks, stopping: StoppingRule) -> Iterate:
    """Make a sequential HOSVD from the last axis, whose unfolding needs no copy."""
    order = sorted(compressed_axes(ranks), key=lambda axis: (X.shape[axis] > _LONG_AXIS, -axis))
    spectra = {}
    for axis, spectrum, truncated in truncations(X, ranks, stopping.start_accuracy, True, order):
        spectra[axis], X = spectrum, truncated
    factors = [spectra[axis].vectors if axis in spectra else None for axis in range(len(ranks))]
    return Iterate(factors, X, spectrum.captured, spectra)


def _dropped_strong_component(start: Iterate, swept: Iterate) -> bool:
    """Tell whether the start dropped a strong component that sweeps cannot see.

    Spikes and blocks are like that, since each has its own directions on every axis. HOOI then
    keeps whichever the start chose.
    """
    return any(
        (rival := start.spectra[axis].runner_up) > _RIVAL_SHARE * start.spectra[axis].energies[0]
        and spectrum.runner_up < _SEEN_SHARE * rival
        for axis, spectrum in swept.spectra.items()
    )


def _best_of_starts(
    X: Tensor, ranks: Ranks, best: Decomposition, stopping: StoppingRule
) -> Decomposition:
    """Try a few sweeps from each of the usual HOSVDs, and go on from any that is then ahead."""
    trial = replace(stopping.quiet, max_iter=min(stopping.max_iter, _TRIAL_SWEEPS))
    for sequential in (False, True):
        start = hosvd_factors(X, ranks, trial.start_accuracy, sequential=sequential)
        if hooi(X, ranks, start, trial).error < best.error * (1 - _TIE * roundoff(X.template)):
            stopping.log("another start is ahead")
            # The trial sweeps are made again, so that the history and `max_iter` count them.
            best = hooi(X, ranks, start, stopping)
    return best

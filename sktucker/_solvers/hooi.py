"""Higher-order orthogonal iteration."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import Array
from .._kernels.maps import DenseMap
from .._kernels.products import Factors, project, squared_norm, without
from .._kernels.spectral import orthonormalize
from .._sources import Source, computed_source
from .bases import Accuracy, axis_spectrum, rough
from .hosvd import hosvd
from .progress import History, Stopping, stage
from .ranks import Ranks, compressed_axes, core_shape, lower_ranks, truncating
from .residuals import identity_error, project_source, true_error
from .result import Decomposition
from .start import Init, hosvd_start, make_start, sketched_start

_SPARE_COLUMNS = 6
_SMALL_SIZE = 2**20  # entries; up to here both HOSVDs take only milliseconds


@dataclass(frozen=True)
class Sweep:
    """The state after updating every factor once."""

    factors: Factors
    reduced: Source
    """The data projected on some of the factors."""
    pending: Factors
    """The others."""
    captured: float
    """The squared norm of the core."""

    @functools.cached_property
    def core(self) -> Array:
        """The projection of the data."""
        with stage("core"):
            return project_source(self.reduced, self.pending)


def sweep(
    source: Source,
    ranks: Ranks,
    factors: Factors,
    accuracy: Accuracy,
    is_final: Callable[[float], bool] = lambda captured: False,
) -> Sweep:
    """Update the sample factor in one pass, and all the others from a second.

    The second is skipped if `is_final` says so of the energy after the first.
    """
    updated, axes = list(factors), compressed_axes(ranks, 1)
    if ranks[0] is not None:
        projected = (
            source.derive(functools.partial(project, factors=without(factors, 0)))
            if axes
            else source
        )
        spectrum = axis_spectrum(projected, 0, ranks[0], previous=updated[0], accuracy=accuracy)
        updated[0], captured = spectrum.vectors, float(spectrum.energies.sum())
        if not axes or is_final(captured):
            return Sweep(updated, projected, updated[:1], captured)
        del projected
        source = source.sketch(DenseMap(spectrum.vectors.T))
    captured = _update_axes(source, axes, updated, accuracy) if axes else source.squared_norm
    return Sweep(updated, source, without(updated, 0), captured)


def _update_axes(
    source: Source, axes: list[int], factors: list[Array], accuracy: Accuracy
) -> float:
    """Update `axes` in place along a dimension tree; return the energy captured."""

    def only(kept: list[int]) -> list[Array | None]:
        return [factor if axis in kept else None for axis, factor in enumerate(factors)]

    half = (len(axes) + 1) // 2
    for group in filter(None, (axes[:half], axes[half:])):
        others = only([axis for axis in axes if axis not in group])
        if len(group) > 1:
            shared = source.derive(functools.partial(project, factors=others))
            captured = _update_axes(shared, group, factors, accuracy)
        else:
            previous = factors[group[0]]
            spectrum = axis_spectrum(
                source, group[0], previous.shape[1], others, previous=previous, accuracy=accuracy
            )
            factors[group[0]], captured = (spectrum.vectors, float(spectrum.energies.sum()))
    return captured


def iterate(
    source: Source, ranks: Ranks, factors: Factors, stopping: Stopping, first: Sweep | None = None
) -> Decomposition:
    """Sweep from `factors` until the error settles.

    Where convergence is slow, a sweep starts a little beyond the last, along the way
    the factors just moved. A sweep that does not improve is discarded. `first`, if
    given, stands for the first sweep.
    """
    history, accuracy = History(source, stopping), stopping.accuracy(source)

    def is_final(captured: float) -> bool:
        # If the sample factor hardly gains, the others were already fitted to it.
        error = identity_error(source, captured)
        return error is not None and history.improves(error) and history.would_settle(error, 3)

    start, momentum = factors, 0.0
    while history.running:
        with stage("factors"):
            state, first = first or sweep(source, ranks, start, accuracy, is_final), None
        error = identity_error(source, state.captured)
        if error is None:
            error = true_error(source, state.core, state.factors)
        if history.improves(error):
            history.add(error)
            momentum = _momentum(history.errors)
            start = _extrapolate(factors, state.factors, momentum) if momentum else state.factors
            best, factors = state, state.factors
        elif momentum:
            start, momentum = factors, 0.0  # overshot
        else:
            history.add(history.errors[-1])  # a plain sweep loses only to rounding
    # A search reports a lower bound on its energy; the core tells the true one.
    error = identity_error(source, squared_norm(best.core)) or history.errors[-1]
    errors = (*history.errors[:-1], min(error, history.errors[-1]))
    return Decomposition(best.core, best.factors, error, errors, history.converged)


def _momentum(errors: Sequence[float]) -> float:
    """Return the rate at which the factors converge, from the last two gains."""
    if len(errors) < 3:
        return 0.0
    return min(math.sqrt((errors[-2] - errors[-1]) / (errors[-3] - errors[-2])), 0.9)


def _extrapolate(old: Factors, new: Factors, weight: float) -> Factors:
    """Move each feature factor further from the subspace that it came from."""
    ahead = list(new)
    for axis in compressed_axes(new, 1):
        before, after = old[axis], new[axis]
        ahead[axis] = orthonormalize(after + weight * (after - before @ (before.T @ after)))
    return ahead


def hooi(
    source: Source, ranks: Ranks, init: Init, stopping: Stopping, rng: np.random.Generator
) -> Decomposition:
    """Fit from the start that `init` names."""
    if len(ranks) == 2 or len(compressed_axes(ranks)) <= 1:
        # This is a matrix problem, which a truncated SVD solves outright.
        exact = hosvd(source, ranks, sequential=True)
        history = History(source, stopping)
        history.add(exact.error)
        return replace(exact, history=tuple(history.errors))
    automatic = isinstance(init, str) and init == "auto"
    if automatic and source.size <= _SMALL_SIZE:
        return _from_hosvds(source, ranks, stopping)
    if not automatic:
        return iterate(source, ranks, make_start(source, ranks, init, rng).factors, stopping)
    spare = tuple(
        r and min(r + _SPARE_COLUMNS, n) for r, n in zip(ranks, source.shape, strict=True)
    )
    wide = truncating(source.shape, lower_ranks(source.shape, spare))
    if 4 * math.prod(core_shape(source.shape, wide)) > source.size:
        # The wide core would not be small; with axes this short, an HOSVD is cheap.
        return _from_hosvds(source, ranks, stopping)
    with stage("start"):
        first = _wide_sweep(source, ranks, wide, stopping, rng)
    return iterate(source, ranks, first.factors, stopping, first)


def _from_hosvds(source: Source, ranks: Ranks, stopping: Stopping) -> Decomposition:
    """Iterate from the classic HOSVD, and from the sequential one if that is better still."""
    result = iterate(source, ranks, hosvd_start(source, ranks).factors, stopping)
    rival = hosvd(source, ranks, sequential=True)
    if rival.error < result.error * (1 - 1e-9):
        return iterate(source, ranks, rival.factors, stopping)
    return result


def _wide_sweep(
    source: Source, ranks: Ranks, wide: Ranks, stopping: Stopping, rng: np.random.Generator
) -> Sweep:
    """Sweep from a sketch with spare columns, then choose among them on the small core.

    A sketch alone can misjudge which of two near-equal components to keep, and HOOI
    then stays in a worse local minimum than it reaches from an HOSVD.
    """
    factors = sketched_start(source, wide, rng).factors
    if ranks[0] is None:
        small = source.derive(functools.partial(project, factors=factors))
    else:
        state = sweep(source, wide, factors, rough(source))
        factors, small = state.factors, computed_source(state.core)
    inner = _from_hosvds(small, ranks, replace(stopping, report=None))
    chosen = [
        part if factor is None or part is None else factor @ part
        for factor, part in zip(factors, inner.factors, strict=True)
    ]
    return Sweep(chosen, computed_source(inner.core), [None] * len(ranks), squared_norm(inner.core))

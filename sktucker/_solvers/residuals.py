"""True errors: by the norm identity where it is safe, otherwise directly."""

from __future__ import annotations

import math
import operator

from .._kernels.backend import Array
from .._kernels.maps import DenseMap
from .._kernels.products import (
    Factors,
    cancels,
    expand,
    mode_product,
    project,
    squared_norm,
    without,
)
from .._sources import Gather, Source
from .bases import Accuracy, axis_spectrum
from .ranks import Ranks
from .result import Decomposition


def _split(piece: Array, factors: Factors) -> tuple[Array, float]:
    """Project a piece, and return the squared norm that the projection lost."""
    projected = project(piece, factors)
    if projected is piece:
        return piece, 0.0
    total = squared_norm(piece)
    lost = total - squared_norm(projected)
    if cancels(lost, total, piece):
        lost = squared_norm(piece - expand(projected, factors))
    return projected, lost


def sample_cores(core: Array, sample_factor: Array | None, rows: slice) -> Array:
    """Return the cores of some samples."""
    return core[rows] if sample_factor is None else mode_product(core, sample_factor[rows], 0)


def true_error(source: Source, core: Array, factors: Factors) -> float:
    """Measure the error of any core with orthonormal factors, in one pass."""
    sample_factor, features = factors[0], without(factors, 0)

    def squared_error(piece: Array, rows: slice) -> tuple[float]:
        projected, lost = _split(piece, features)
        return (lost + squared_norm(projected - sample_cores(core, sample_factor, rows)),)

    return math.sqrt(source.scan(squared_error, operator.add)[0])


def identity_error(source: Source, captured: float) -> float | None:
    """Return the error of a projection from its squared norm; `None` if unsafe."""
    lost = source.squared_norm - captured
    return None if cancels(lost, source.squared_norm, source.template) else math.sqrt(lost)


def projection_error(source: Source, core: Array, factors: Factors) -> float:
    """Return the error of a core that is the projection of the source."""
    error = identity_error(source, squared_norm(core))
    return true_error(source, core, factors) if error is None else error


def project_source(source: Source, factors: Factors) -> Array:
    """Return the core that `factors` give, in one pass."""
    if factors[0] is not None:
        source = source.sketch(DenseMap(factors[0].T))
    features = without(factors, 0)
    if all(factor is None for factor in features):
        return source.to_array()
    return source.reduce(lambda piece: project(piece, features), Gather.STACK)


def project_features(source: Source, factors: Factors) -> tuple[Source, float]:
    """Project the feature axes in one pass; also return the squared norm lost."""
    features = without(factors, 0)
    projected, lost = source.scan(
        lambda piece, _: _split(piece, features), Gather.STORE, operator.add
    )
    return projected, lost


def settle(
    projected: Source, lost: float, ranks: Ranks, factors: Factors, accuracy: Accuracy
) -> Decomposition:
    """Finish `project_features` with the best sample factor and the exact core."""
    sample_only: list[Array | None] = [None] * len(ranks)
    if ranks[0] is not None:
        sample_only[0] = axis_spectrum(
            projected, 0, ranks[0], previous=factors[0], accuracy=accuracy
        ).vectors
    core = project_source(projected, sample_only)
    if ranks[0] is not None:
        lost += projection_error(projected, core, sample_only) ** 2
    return Decomposition(core, [sample_only[0], *factors[1:]], math.sqrt(lost))

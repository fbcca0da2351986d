"""The higher-order SVD, classic and sequentially truncated."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

from .._kernels.backend import Array
from .._kernels.maps import DenseMap
from .._kernels.products import project
from .._sources import Source
from .bases import EXACT, Accuracy, axis_spectrum
from .progress import stage
from .ranks import Budget, Ranks, compressed_axes, projected_shape, trim
from .residuals import project_source, projection_error
from .result import Decomposition

_STORED_SHARE = 0.2  # a larger partial product is recomputed rather than kept
_STORED_SIZE = 2**22  # entries; up to here one is always kept


def hosvd(source: Source, ranks: Ranks | Budget, *, sequential: bool) -> Decomposition:
    """Decompose with fixed ranks, or with small ranks whose error is within budget."""
    # On a matrix the two kinds agree, and the sequential one is cheaper.
    sequential = sequential or len(source.shape) == 2
    with stage("factors"):
        factors, reduced, pending, _ = truncate_axes(source, ranks, sequential=sequential)
    with stage("core"):
        core = project_source(reduced, pending)
        error = projection_error(source, core, factors)
    if not isinstance(ranks, Budget):
        return Decomposition(core, factors, error)
    kept = trim(core, ranks.allowed - error**2)
    if kept != tuple(core.shape):
        core = core[tuple(slice(rank) for rank in kept)]
        factors = [factor[:, :rank] for factor, rank in zip(factors, kept, strict=True)]
        error = projection_error(source, core, factors)
    return Decomposition(core, factors, error)


def truncate_axes(
    source: Source, ranks: Ranks | Budget, *, sequential: bool, accuracy: Accuracy = EXACT
) -> tuple[list[Array], Source, list[Array | None], float]:
    """Find each axis's factor in turn.

    Returns the factors, a partial product, the factors that it still lacks, and the
    squared norm dropped along the way.
    """
    order = _order(source.shape, ranks)
    factors: list[Array] = [None] * len(source.shape)
    pending: list[Array | None] = list(factors)
    dropped = 0.0
    for done, axis in enumerate(order):
        if isinstance(ranks, Budget):
            rank = Budget((ranks.allowed - dropped) / (len(order) - done))
        else:
            rank = ranks[axis]  # type: ignore[assignment]
        if sequential:
            source, pending = _catch_up(source, pending, needed=axis == 0)
        spectrum = axis_spectrum(
            source, axis, rank, pending if sequential else (), accuracy=accuracy
        )
        factors[axis] = pending[axis] = spectrum.vectors
        dropped += spectrum.tail
    return factors, source, pending, dropped


def _order(shape: Sequence[int], ranks: Ranks | Budget) -> list[int]:
    """Put the sample axis last: its Gram matrix is the dearest, and spans blocks."""
    axes = list(range(len(shape))) if isinstance(ranks, Budget) else compressed_axes(ranks)
    wide_matrix = len(shape) == 2 and shape[0] < shape[1]
    return axes if wide_matrix else sorted(axes, key=lambda axis: axis == 0)


def _catch_up(
    source: Source, pending: list[Array | None], needed: bool
) -> tuple[Source, list[Array | None]]:
    """Apply the pending factors, unless the result would take much memory."""
    if all(factor is None for factor in pending):
        return source, pending
    cleared: list[Array | None] = [None] * len(pending)
    if pending[0] is not None:
        return source.sketch(DenseMap(pending[0].T)), cleared
    size = math.prod(projected_shape(source.shape, pending))
    if needed or size <= max(_STORED_SHARE * source.size, _STORED_SIZE):
        return source.derive(functools.partial(project, factors=pending)), cleared
    return source, pending

"""HOOI's own choice of start."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ... import _thresholds as thresholds
from ..._kernels.products import squared_norm
from ..._model.decomposition import Decomposition
from ..._tensors import DenseTensor, Tensor, TuckerForm
from ..._tensors.ranks import Ranks, core_shape, widened
from ..hosvd import hosvd
from ..progress import Stopping, rough, stage
from ..start import hosvd_start, sketched_start
from .algorithm import Iterate, hooi, sweep

_SPARE_COLUMNS = 6


def hooi_from_auto_start(
    X: Tensor, ranks: Ranks, stopping: Stopping, rng: np.random.Generator
) -> Decomposition:
    """Start from the HOSVDs where they are cheap, and from a wide sweep elsewhere."""
    wide = widened(X.shape, ranks, _SPARE_COLUMNS)
    has_short_axes = 4 * math.prod(core_shape(X.shape, wide)) > X.size
    if X.size <= thresholds.HOSVD_START_SIZE or has_short_axes:
        return hooi_from_hosvds(X, ranks, stopping)
    first = _wide_sweep(X, ranks, wide, stopping, rng)
    return hooi(X, ranks, first.factors, stopping, first)


def hooi_from_hosvds(X: Tensor, ranks: Ranks, stopping: Stopping) -> Decomposition:
    """Iterate from the classic HOSVD, and from the sequential one if that is better still."""
    result = hooi(X, ranks, hosvd_start(X, ranks), stopping)
    rival = hosvd(X, ranks, sequential=True)
    if rival.error < result.error * (1 - 1e-9):
        return hooi(X, ranks, rival.factors, stopping)
    return result


@stage("start")
def _wide_sweep(
    X: Tensor, ranks: Ranks, wide: Ranks, stopping: Stopping, rng: np.random.Generator
) -> Iterate:
    """Sweep from a sketch with spare columns, then choose among them on the small core.

    A sketch alone can misjudge which of two near-equal components to keep, and HOOI
    then stays in a worse local minimum than it reaches from an HOSVD.
    """
    factors = sketched_start(X, wide, rng)
    if ranks[0] is None:
        compressed = TuckerForm(X.projected(factors, uses=2), factors)
    else:
        state = sweep(X, wide, factors, rough(X))
        compressed = TuckerForm(DenseTensor.of(state.core), state.factors)
    best = hooi_from_hosvds(compressed.core, ranks, replace(stopping, report=None))
    return Iterate(
        compressed.lifted(best.factors), DenseTensor.of(best.core), squared_norm(best.core)
    )

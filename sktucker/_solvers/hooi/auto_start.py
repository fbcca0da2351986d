"""HOOI's own choice of start."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ... import _thresholds as thresholds
from ..._kernels.backend import like
from ..._kernels.products import Factors, only, squared_norm, without
from ..._kernels.spectral import recast
from ..._model.decomposition import Decomposition
from ..._tensors import Tensor, TuckerForm
from ..._tensors.ranks import Ranks, compressed_axes, core_shape, truncating, widened
from ...embeddings import CountSketchEmbedding
from ..compression import choose_sketch, compress, has_long_sketch
from ..hosvd import hosvd
from ..progress import Stopping, rough, stage
from ..start import affordable_sums, hosvd_start, make_start, sketched_start, sparse_start
from .algorithm import hooi, sweep
from .power_steps import hooi_by_power_steps

_SPARE = 6
_CLEAR_SHARE = 0.1  # of the squared norm; an HOSVD does not miss so strong a pattern


def hooi_from_auto_start(
    X: Tensor, ranks: Ranks, stopping: Stopping, rng: np.random.Generator
) -> Decomposition:
    """Start from the HOSVDs where they are cheap, and from a sketch elsewhere.

    A sketch alone can misjudge which of two near-equal components to keep, and HOOI then
    stays in a worse local minimum. So that choice is made among spare columns.
    """
    wide, quiet = widened(X.shape, ranks, _SPARE), replace(stopping, report=None)
    has_short_axes = 4 * math.prod(core_shape(X.shape, wide)) > X.size
    if X.size <= thresholds.HOSVD_START_SIZE or has_short_axes:
        return hooi_from_hosvds(X, ranks, stopping)
    if X.is_large_sparse:
        return hooi(X, ranks, _better_sparse_start(X, ranks, quiet, rng), stopping)
    sketches = X.size > thresholds.BIG_SIZE and _sketch_is_modest(X, ranks, wide)
    if sketches or has_long_sketch(X.shape, ranks):
        compressed = compress(X, ranks, CountSketchEmbedding(), rng, may_round=True)
        form, samples = compressed.form, compressed.samples
        del compressed
    else:
        form, samples = _compress_from_sums(X, ranks, rng), None
    inner, start = hooi_on_core(form, ranks, quiet)
    if samples is not None:
        return hooi_by_power_steps(X, ranks, samples, start, stopping)
    del form
    if sketches and ranks[0] is not None:
        inner, start = _polish(X, ranks, start, squared_norm(inner.core), quiet)
    start_error = X.identity_error(squared_norm(inner.core)) or math.inf
    del inner
    return hooi(X, ranks, recast(start, X.template), stopping, start_error)


@stage("start")
def _compress_from_sums(X: Tensor, ranks: Ranks, rng: np.random.Generator) -> TuckerForm:
    """Compress with spare columns, starting from random sums of the samples."""
    wide = widened(X.shape, ranks, _SPARE)
    if wide[0]:
        return wide_sweep(X, wide, sketched_start(X, wide, rng))
    # With the sample axis whole, more sums and columns do the work of a sweep, in no more reads.
    start = sketched_start(X, widened(X.shape, ranks, 2 * _SPARE), rng, affordable_sums(X, 48))
    return TuckerForm.of(X.projected(start), start)


@stage("start")
def _better_sparse_start(
    X: Tensor, ranks: Ranks, stopping: Stopping, rng: np.random.Generator
) -> Factors:
    """Start from an HOSVD with spare columns, and if it captures little, try a second start.

    An HOSVD finds spikes and small blocks, but ranks slices by their own norms, which on very
    sparse data say little. Positive vectors add the entries up, and so find broad patterns.
    """
    wide = widened(X.shape, ranks, thresholds.SPARE)

    def attempt(start: Factors, n_sweeps: int) -> tuple[float, Factors]:
        for _ in range(n_sweeps):
            form = wide_sweep(X, wide, start)
            start = without(form.factors, 0)
        inner, factors = hooi_on_core(form, ranks, stopping)
        return squared_norm(inner.core), without(factors, 0)

    captured, factors = attempt(sparse_start(X, ranks), 1)
    if captured > _CLEAR_SHARE * X.squared_norm:
        return factors
    pairs = zip(X.shape, without(wide, 0), strict=True)
    positive = make_start(X, wide, [rank and rng.random((n, rank)) for n, rank in pairs], rng)
    return max((captured, factors), attempt(positive, 2), key=lambda each: each[0])[1]


def _sketch_is_modest(X: Tensor, ranks: Ranks, wide: Ranks) -> bool:
    """Tell whether `compress` would build nothing much larger than a wide sweep does."""
    if (choice := choose_sketch(X, ranks)) is None:
        return True
    shares = [(rank or length) / length for rank, length in zip(wide, X.shape, strict=True)]
    largest = max(shares[0] if wide[0] else 0.0, math.prod(shares[1:]))
    return choice[1] / X.shape[choice[0]] <= thresholds.SKETCH_OVER_SWEEP * largest


def hooi_from_hosvds(X: Tensor, ranks: Ranks, stopping: Stopping) -> Decomposition:
    """Iterate from the classic HOSVD, and from the sequential one if that is better still."""
    result = hooi(X, ranks, hosvd_start(X, ranks), stopping)
    rival = hosvd(X, ranks, sequential=True)
    if rival.error < result.error * (1 - 1e-9):
        return hooi(X, ranks, rival.factors, stopping)
    return result


@stage("start")
def hooi_on_core(
    form: TuckerForm, ranks: Ranks, stopping: Stopping
) -> tuple[Decomposition, Factors]:
    """Fit the core of a compressed tensor; also return the factors for the tensor itself.

    The leading columns rank components by all the data, and the core's own HOSVD by what
    the others leave of them. Either can lead to the better minimum, so both are tried.
    """
    core, ranks = form.core, truncating(form.core.shape, ranks)
    if len(compressed_axes(ranks)) <= 1:
        inner = hosvd(core, ranks, sequential=True)
    else:
        pairs = zip(core.shape, without(ranks, 0), strict=True)
        leading = [rank and like(np.eye(length, rank), core.template) for length, rank in pairs]
        inner, rival = (hooi(core, ranks, s, stopping) for s in (leading, hosvd_start(core, ranks)))
        inner = rival if rival.error < inner.error * (1 - 1e-4) else inner  # not by rounding
    return inner, form.lifted(inner.factors)


def wide_sweep(X: Tensor, wide: Ranks, start: Factors) -> TuckerForm:
    """Compress by one sweep from `start`, at ranks that have spare columns."""
    factors = [
        f if f is None else rank and f[:, :rank] for f, rank in zip(start, wide, strict=True)
    ]
    state = sweep(X, wide, factors, rough(X))
    return TuckerForm.of(state.projection, state.factors)


@stage("start")
def _polish(
    X: Tensor, ranks: Ranks, start: Factors, captured: float, stopping: Stopping
) -> tuple[Decomposition, Factors]:
    """Free the sketch's factors by sweeps with the sample factor held, which take one pass."""
    X = X.rounded(X.squared_norm - captured)
    start = recast(start, X.template)
    samples, stopping = X.projected(only(start, 0)), replace(stopping, max_iter=2)
    inner = hooi(samples, (None, *ranks[1:]), without(start, 0), stopping)
    return inner, [start[0], *inner.factors[1:]]

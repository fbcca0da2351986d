"""Find the smallest file whose measured error keeps a promise."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._kernels.backend import roundoff, zero_missing
from .._kernels.products import Factors, sample_cores, squared_norm, without
from .._missing.refill import parts_of
from .._missing.solver import fit_with_holes
from .._model.slicing import expand_cheaply
from .._passes import Reduction
from .._passes.memory import require_memory, working_bytes
from .._passes.preparation import Index
from .._passes.tiling import equal_spans
from .._solvers.pipeline import Settings
from .._solvers.stopping import StoppingRule
from .._tensors import IncompleteTensor, Tensor
from .._tensors.ranks import ErrorBudget, feasible_ranks, ranks_of
from .compressed import Compressed, dtype_name
from .exact import exact_bytes
from .header import avoided_values, header_of
from .noise_floor import NoiseBudget
from .overview import Overview, warn_of_undeclared_fill
from .own_values import read_samples
from .quantization import Quantizer, without_smallest
from .quantized import Quantized
from .source import Source
from .tries import Allowance, Try, closest

_REACH = 10  # Sums of products in float64 cannot meet an error of fewer roundings than this.
# Deflate lives on repeats, which it takes a few thousand entries in a row to show.
_SHORTEST_STRETCH = 3276
# Two stretches make a hundredth of the data, which costs no time to deflate.
_STRETCHES_PER_ARRAY = 200
_FILL_RANK = 8  # A model of this rank fills holes smoothly enough, and fits quickly.
# The fill only saves bytes, so it need not converge.
_FILL_STOPPING = StoppingRule(tol=1e-3, max_iter=15)


def smallest_file(
    source: Source, request: float, is_relative: bool, log: Callable[[str], None]
) -> Compressed:
    """Compress within a root mean square error, or within that share of the standard deviation."""
    given = IncompleteTensor(source.reader)
    cure = "Reshape X so that its first axis is longer."
    require_memory(working_bytes(math.prod(given.shape[1:])), "Work on one sample of X", cure)
    overview = Overview.of(source.reader)
    X = given.centered(np.broadcast_to(overview.mean, given.shape[1:]))
    norm = math.sqrt(X.squared_norm)
    allowed = request * (norm if is_relative else math.sqrt(X.n_observed) / X.scale)
    header = header_of(source, overview.mean, X.scale, norm)
    size, found = source.reader.norm / X.scale, None
    low, high = overview.low, overview.high
    if is_rounded := source.is_rounded_by_float64(max(-low, high)):
        # The error is measured in float64, so it must leave room for what that cast changed.
        allowed -= np.finfo(float).eps * size
        low, high = math.nextafter(low, math.inf), math.nextafter(high, -math.inf)
    reach = _REACH * roundoff(X.template) * size
    if low <= high and (allowed > reach or not (norm or is_rounded)):
        grain = 0.0 if source.dtype.kind == "f" else 1 / X.scale
        allowance = Allowance(min(allowed, 2 * norm), grain, X.n_observed)
        avoided = avoided_values(source, header, low, high)
        clipped = replace(header, bounds=(low, high), avoided=avoided or None)
        found = _lossy(source, _filled(X), clipped, allowance, log)
    if found is None:
        what = "Storing X exactly, as so small an error needs,"
        require_memory(working_bytes(X.size), what, "Allow a larger error.")
        return _exact(source, header)
    # Data with few distinct values, such as counts, can take fewer bytes as it is.
    if source.reader.in_memory and not is_rounded and _exact_size(source) <= 2 * len(found.values):
        exact = _exact(source, header)
        if len(exact.values) <= len(found.values):
            return exact
    if is_relative and norm:
        spread = norm / math.sqrt(X.n_observed) * X.scale
        warn_of_undeclared_fill(source.reader, overview, spread, request)
    return found


def _exact(source: Source, header: Compressed) -> Compressed:
    """Store the values in the dtype in which they arrive, and check that they decode to those."""
    if source.is_rounded:
        raise ValueError(
            "X cannot be stored so exactly: it mixes integers above 2**53 with values that no "
            "integer dtype holds, and float64 would round them. Compress those columns or samples "
            "apart, allow a larger error, or convert X to float64 first."
        )
    values = read_samples(source.data).reshape(header.tensor_shape)
    file = replace(header, dtype=dtype_name(values.dtype), values=exact_bytes(values)).decoded()
    assert file.parts is not None
    if not np.array_equal(file.parts[0], np.ma.filled(values, 0), equal_nan=True):
        raise ValueError(
            f"X cannot be stored exactly in dtype {values.dtype}. Convert it to float."
        )
    return file


def _exact_size(source: Source) -> float:
    """Estimate the bytes that storing the data exactly would take."""
    size, entries = source.reader.size, read_samples(source.data).flat
    length = max(_SHORTEST_STRETCH, size // _STRETCHES_PER_ARRAY)
    starts = [(span.start + span.stop) // 2 for span in equal_spans(size, 2)]
    some = np.ma.concatenate([entries[start : start + length] for start in starts])
    return len(exact_bytes(some)) * size / some.size


def _filled(X: IncompleteTensor) -> Tensor:
    """Fill any holes from a rough model. The edges of a flat fill would cost many bytes."""
    if not X.n_missing:
        return X
    if not X.squared_norm:
        return X.filled_from((None, [], np.zeros(X.shape[1:])))[0]
    ranks = feasible_ranks(X.shape, tuple(min(n, _FILL_RANK) for n in X.shape))
    model = fit_with_holes(
        X, ranks, Settings("auto", _FILL_STOPPING, np.random.default_rng(0)), False
    )
    return X.filled_from(parts_of(model))[0]


def _lossy(
    source: Source, X: Tensor, header: Compressed, allowance: Allowance, log: Callable[[str], None]
) -> Compressed | None:
    """Return a rounded model whose error lies just below the allowed one, if there is any."""

    def error_of(model: Quantized, factors: Factors) -> float:
        error = _measured(source, header, model.core(), factors)
        share = error / (allowance.allowed or 1.0)
        log(f"ranks {ranks_of(factors)}: {share:.1%} of the allowed error")
        return error

    def packed(found: Try) -> Compressed:
        model = found.model
        return replace(
            header,
            ranks=ranks_of(found.factors),
            step=model.step,
            factor_step=model.factor_step,
            error=found.error,
            values=model.to_bytes(),
            n_slabs=model.n_slabs,
            n_reflections=model.n_reflections,
            parts=(model.core(), found.factors),
        )

    allowed = allowance.before_rounding(allowance.allowed) ** 2
    budget = NoiseBudget.of(allowed)
    best, lost = None, math.inf
    # Rounding to integers may add more than there is room for beside the noise.
    for each in [budget, ErrorBudget(budget.allowed)] if allowance.grain else [budget]:
        quantizer = Quantizer(X, allowed, each)
        if quantizer.lost != lost:  # The same truncation would fail in the same way.
            lost = quantizer.lost
            best = closest(quantizer.at, error_of, allowance, floor=lost)
        del quantizer  # Its memory is needed for what follows.
        if best is not None:
            break
    if best is None:
        return None
    if allowance.is_used_up_by(best):
        return packed(best)

    # Equal entries round alike, so the error can jump past its goal. Zeros then fill the gap.
    def thinned(squared_error: float) -> tuple[Quantized, Factors]:
        return without_smallest(best.model, squared_error - best.error**2), best.factors

    # A lost entry is too large an error for rounding to hide.
    other = closest(thinned, error_of, replace(allowance, grain=0.0))
    tries = [best] if other is None else [best, other]
    return min(map(packed, tries), key=lambda file: len(file.values))


def _measured(source: Source, file: Compressed, core: np.ndarray, factors: Factors) -> float:
    """Return the norm of the difference from what `decompress` will give, in the file's unit."""
    unit, convert, scale = file.unit, file.conversion, source.reader.scale

    def squared_error(piece: np.ndarray, index: Index) -> tuple[float]:
        values = expand_cheaply(sample_cores(core, factors[0], index[0]), without(factors, 0))
        values = convert(values).astype(np.float64, copy=False)
        values -= piece if scale == 1 else piece * scale
        values = values if unit == 1 else values / unit
        return (squared_norm(values if file.holes is None else zero_missing(values)),)

    return math.sqrt(source.reader.run(Reduction(squared_error, [operator.add]))[0])

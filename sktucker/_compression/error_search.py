"""Find the smallest file whose measured error is within the requested one."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._kernels.backend import roundoff, zero_missing
from .._kernels.products import Factors, sample_cores, squared_norm, without
from .._missing.refill import arrays_of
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
from .tries import ErrorLimit, Trial, closest_trial

_MIN_ROUNDOFFS = 10  # A model in float64 cannot meet an error below this many roundoffs.
# The size of an exact file is estimated from two runs of consecutive entries. Deflate needs runs
# this long to find its repeats.
_MIN_RUN_LENGTH = 3276
# Two runs are then a hundredth of the data, which is fast to deflate.
_RUNS_PER_ARRAY = 200
_FILL_RANK = 8  # A model of this rank fills holes smoothly enough, and fits quickly.
# The fill only saves bytes, so it need not converge.
_FILL_STOPPING = StoppingRule(tol=1e-3, max_iter=15)


def smallest_file(
    source: Source, request: float, is_relative: bool, log: Callable[[str], None]
) -> Compressed:
    """Compress within a root mean square error, which may be relative to the standard deviation."""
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
    min_error = _MIN_ROUNDOFFS * roundoff(X.template) * size
    if low <= high and (allowed > min_error or not (norm or is_rounded)):
        spacing = 0.0 if source.dtype.kind == "f" else 1 / X.scale
        target = ErrorLimit(min(allowed, 2 * norm), spacing, X.n_observed)
        avoided = avoided_values(source, header, low, high)
        clipped = replace(header, bounds=(low, high), avoided=avoided or None)
        found = _lossy(source, _filled(X), clipped, target, log)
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
        std = norm / math.sqrt(X.n_observed) * X.scale
        warn_of_undeclared_fill(source.reader, overview, std, request)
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
    length = max(_MIN_RUN_LENGTH, size // _RUNS_PER_ARRAY)
    starts = [(span.start + span.stop) // 2 for span in equal_spans(size, 2)]
    subsample = np.ma.concatenate([entries[start : start + length] for start in starts])
    return len(exact_bytes(subsample)) * size / subsample.size


def _filled(X: IncompleteTensor) -> Tensor:
    """Fill any holes from a low-rank model. The edges of a constant fill would cost many bytes."""
    if not X.n_missing:
        return X
    if not X.squared_norm:
        return X.filled_from((None, [], np.zeros(X.shape[1:])))[0]
    ranks = feasible_ranks(X.shape, tuple(min(n, _FILL_RANK) for n in X.shape))
    model = fit_with_holes(
        X, ranks, Settings("auto", _FILL_STOPPING, np.random.default_rng(0)), False
    )
    return X.filled_from(arrays_of(model))[0]


def _lossy(
    source: Source, X: Tensor, header: Compressed, target: ErrorLimit, log: Callable[[str], None]
) -> Compressed | None:
    """Return a quantized model whose error lies just below the allowed one, if there is any."""

    def error_of(model: Quantized, factors: Factors) -> float:
        error = _measured(source, header, model.core(), factors)
        fraction = error / (target.allowed or 1.0)
        log(f"ranks {ranks_of(factors)}: {fraction:.1%} of the allowed error")
        return error

    def packed(found: Trial) -> Compressed:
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

    allowed = target.before_rounding(target.allowed) ** 2
    budget = NoiseBudget.of(allowed)
    best, discarded = None, math.inf
    # If the noise is discarded, rounding to integers may exceed the error. Then retry, keeping it.
    for each in [budget, ErrorBudget(budget.allowed)] if target.spacing else [budget]:
        quantizer = Quantizer(X, allowed, each)
        if quantizer.discarded != discarded:  # The same truncation would fail in the same way.
            discarded = quantizer.discarded
            best = closest_trial(quantizer.at, error_of, target, floor=discarded)
        del quantizer  # Its memory is needed for what follows.
        if best is not None:
            break
    if best is None:
        return None
    if target.is_reached_by(best):
        return packed(best)

    # Equal entries round alike, so the error can jump past its target. Use up what is left of the
    # allowed error by setting small entries of the core to zero.
    def thinned(squared_error: float) -> tuple[Quantized, Factors]:
        return without_smallest(best.model, squared_error - best.error**2), best.factors

    # Zeroing an entry causes too large an error for rounding to integers to hide.
    other = closest_trial(thinned, error_of, replace(target, spacing=0.0))
    trials = [best] if other is None else [best, other]
    return min(map(packed, trials), key=lambda file: len(file.values))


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

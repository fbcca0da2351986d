"""Quantize a Tucker model as coarsely as an error allows.

The factors are orthonormal, so an error in the core is the same error in the data. An error in a
column of a factor is magnified by the norm of its slice of the core.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from .._kernels.products import Factors, cancels, slice_sums, squared_norm
from .._passes import Gather, Reduction, computed_reader
from .._passes.memory import require_memory, working_bytes
from .._passes.reduction import Combine
from .._tensors import Tensor
from .._tensors.ranks import ErrorBudget, compressed_axes
from .bases import LONGEST_COSINE_MATRIX, Basis, cheapest_bases, cheapest_rotation, cost_of
from .entropy import integer_dtype
from .long_axes import truncate_for_compression
from .quantized import Quantized, QuantizedFactor, reflections_of, rotations_of, steps_of
from .rotation import Rotation, rotated
from .sampling import stride_for

# Adding this, not a half, before rounding down widens the bin of zero. The bytes saved outweigh the
# added error.
_ROUNDING_BIAS = 0.38
# Even a square factor needs a fine step, to keep the core's squared norm in few entries.
_MIN_COMPLEMENT = 0.1
_SAMPLE_SIZE = 2**16  # This many values suffice to estimate the quantization error.
_HEADROOM = 10  # The largest multiple stays this many times below what 64 bits hold.
_STEP_TOL = 1e-3  # A step within this relative tolerance of the best wastes almost no bytes.


class Quantizer:
    """A sequential HOSVD of the data, which can be quantized to any squared error near a budget."""

    def __init__(self, X: Tensor, allowed: float, budget: ErrorBudget) -> None:
        factors, long_vectors, truncated = truncate_for_compression(X, budget)
        require_memory(
            working_bytes(truncated.size + sum(f.size for f in factors if f is not None)),
            f"Compressing to this error keeps a core of shape {truncated.shape}, which",
            "Allow a larger error, or compress X in parts along its first axis.",
        )
        core = truncated.to_array()
        # No entry of a core reaches half of this step, so it rounds all of them to zero.
        self._X, self._max_step = X, 2 * math.sqrt(X.squared_norm) or 1.0
        self.discarded = self._squared_residual(core, factors, allowed)
        """The squared norm that the truncation discards. No step is fine enough to recover it."""
        step = _step_for(_rounding_error(core), allowed - self.discarded, self._max_step)
        pairs = zip(factors, _slice_norms(core, step), strict=True)
        axes = [None if factor is None else _Axis.of(factor, n, step) for factor, n in pairs]
        for number in compressed_axes(long_vectors):
            vectors = long_vectors[number]
            if rotation := cheapest_rotation(core, number, vectors, step, _step_ratio(1) * step):
                core, axes[number] = rotation.apply(core, number), _Axis.of_rotation(rotation)
        costs = [axis.cost if axis else 0.0 for axis in axes]
        self._core, bases = cheapest_bases(core, factors, costs, step)
        self._axes = [axis and axis.in_basis(b) for axis, b in zip(axes, bases, strict=True)]
        self._core_error = _rounding_error(self._core)

    def at(self, allowed: float) -> tuple[Quantized, Factors]:
        """Return a model with about this squared error, and its factors as matrices."""

        def predicted(step: float) -> float:
            return self._core_error(step) + sum(axis.error(step) for axis in self._axes if axis)

        step = _step_for(predicted, allowed - self.discarded, self._max_step)
        pairs = zip(self._axes, _slice_norms(self._core, step), strict=True)
        factor_step = step / self._max_step
        rounded = [axis.rounded(step, factor_step, n) if axis else None for axis, n in pairs]
        factors = [factor and factor.matrix(factor_step) for factor in rounded]
        # Projecting again lets the core correct the factors' quantization error within their span.
        core = self._X.projected(factors).to_array()
        remaining = allowed - self._squared_residual(core, factors, allowed)
        core = rotated(core, rotations_of(rounded, factor_step))
        wanted = _step_for(_rounding_error(core), remaining, self._max_step)
        step = min(max(wanted, step / 2), 2 * step)
        return Quantized(_multiples(core, step), step, factor_step, rounded), factors

    def _squared_residual(self, core: np.ndarray, factors: Factors, allowed: float) -> float:
        """Return the squared error of a projection, as precisely as the allowed one needs."""
        if cancels(allowed, self._X.squared_norm, core):
            return self._X.projection_error(core, factors) ** 2
        return max(self._X.squared_norm - squared_norm(core), 0.0)


def without_smallest(model: Quantized, squared_error: float) -> Quantized:
    """Set the core's smallest entries to zero, up to this sum of squares; of ties, the last."""
    multiples = model.multiples.flatten()
    places = np.flatnonzero(multiples)[::-1]
    places = places[np.argsort(abs(multiples[places]), kind="stable")]
    sums = np.cumsum(np.square(multiples[places] * model.step))
    multiples[places[: np.searchsorted(sums, squared_error, "right")]] = 0
    return replace(model, multiples=multiples.reshape(model.multiples.shape))


def _slice_norms(core: np.ndarray, step: float) -> list[np.ndarray]:
    """Return the norms of the core's slices, without the entries that round to zero."""

    def sums(piece: np.ndarray, _: object) -> list[np.ndarray]:
        squares = np.square(piece)
        squares *= squares >= ((1 - _ROUNDING_BIAS) * step) ** 2
        return slice_sums(squares)

    ways: list[Combine] = [Gather.STACK, *[operator.add] * (core.ndim - 1)]
    return [np.sqrt(each) for each in computed_reader(core).run(Reduction(sums, ways))]


@dataclass(frozen=True)
class _Axis:
    """The reflections of one factor, and their squared error as a function of the core's step."""

    vectors: np.ndarray
    is_cosine: bool
    error: Callable[[float], float]
    cost: float
    is_rotation: bool = False

    @staticmethod
    def of_rotation(rotation: Rotation) -> _Axis:
        """Take a rotation, which keeps every direction, so quantizing it adds no error."""
        return _Axis(rotation.vectors, rotation.is_cosine, lambda step: 0.0, 0.0, True)

    @staticmethod
    def of(factor: np.ndarray, norms: np.ndarray, step: float) -> _Axis:
        """Take the factor as it is, or its DCT, whichever should need fewer bits."""
        complement = 1 - np.count_nonzero(norms) / len(factor)
        choices = [reflections_of(factor, is_cosine) for is_cosine in (False, True)]
        # A coarser step saves little in all, since the core then needs more bytes.
        costs = [cost_of(each * norms, _step_ratio(1) * step) for each in choices]
        is_cosine = costs[1] < costs[0]
        error = _rounding_error(choices[is_cosine] * norms)
        return _Axis(
            choices[is_cosine],
            is_cosine,
            lambda step: 2 * complement * error(_step_ratio(complement) * step),
            min(costs),
        )

    def in_basis(self, basis: Basis) -> _Axis | None:
        """Return what must be stored of this axis. Reflections of zero give the plain cosines."""
        length = len(self.vectors)
        if basis is Basis.COSINES and length > LONGEST_COSINE_MATRIX:
            return _Axis.of_rotation(Rotation(np.zeros((length, 1)), True))
        if basis is Basis.COSINES:
            return _Axis(np.zeros((length, length)), True, lambda step: 0.0, 0.0)
        return self if basis is Basis.LEARNED else None

    def rounded(self, step: float, factor_step: float, norms: np.ndarray) -> QuantizedFactor:
        """Quantize the columns up to the last one whose slice of the core is not zero."""
        rank = int(np.flatnonzero(norms[: self.vectors.shape[1]]).max(initial=0)) + 1
        step *= _step_ratio(0 if self.is_rotation else 1 - rank / len(self.vectors))
        # No step need be longer than this, which already rounds a whole column to zero.
        wanted = step / np.maximum(norms[:rank], step / 2)
        exponents = np.rint(2 * np.log2(wanted / factor_step))
        exponents = exponents.clip(0, np.iinfo(np.uint8).max).astype(np.uint8)
        in_steps = self.vectors[:, :rank] / steps_of(exponents, factor_step)
        multiples = _multiples(in_steps, 1.0)
        # A column of zeros needs no step, and equal exponents take next to no bytes.
        exponents *= multiples.any(0)
        return QuantizedFactor(multiples, exponents, self.is_cosine, self.is_rotation)


def _step_ratio(complement: float) -> float:
    """Return the ratio of a factor's step to the core's.

    `complement` is the fraction of the axis outside the factor's span. The core corrects all but
    that fraction of the factor's error, but a reflection can double an error.
    """
    return 1 / math.sqrt(2 * max(complement, _MIN_COMPLEMENT))


def _multiples(values: np.ndarray, step: float) -> np.ndarray:
    """Round to multiples of a step. A bias below a half leans to zero, which takes fewer bits."""
    dtype = integer_dtype(max(values.max(), -values.min()) / step + 1)

    def rounded(piece: np.ndarray) -> np.ndarray:
        scaled = piece * (1 / step)
        scaled += np.copysign(_ROUNDING_BIAS, scaled)
        return scaled.astype(dtype)

    return computed_reader(values).run(Reduction.of(rounded, Gather.STACK))[0]


def _rounding_error(values: np.ndarray) -> Callable[[float], float]:
    """Return the squared error of rounding as a function of the step, from a subsample."""
    sizes = abs(values.ravel()[:: stride_for(values.size, _SAMPLE_SIZE)])

    def error(step: float) -> float:
        errors = sizes * (1 / step)
        rounded = errors + _ROUNDING_BIAS
        errors -= np.floor(rounded, out=rounded)
        return step**2 * squared_norm(errors) * values.size / len(sizes)

    return error


def _step_for(error: Callable[[float], float], allowed: float, largest: float) -> float:
    """Find a step with nearly this error and no more, unless its multiples would overflow int64."""
    smallest = largest / np.iinfo(np.int64).max * _HEADROOM
    if error(largest) <= allowed or error(smallest) >= allowed:
        return largest if error(largest) <= allowed else smallest
    within = []

    # SciPy keeps its function in a reference cycle, which must not hold on to the core.
    def excess(logarithm: float, error: Callable[[float], float]) -> float:
        ratio = error(step := math.exp(logarithm)) / allowed
        within.extend([step] if ratio <= 1 else [])
        return math.log(ratio + np.finfo(float).tiny)

    # With few values the error jumps, and the root itself may lie on the wrong side of a jump.
    ends = math.log(smallest), math.log(largest)
    scipy.optimize.brentq(excess, *ends, (error,), xtol=_STEP_TOL, disp=False)
    return max(within)

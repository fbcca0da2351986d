"""Build the array that a compressed model stands for, in its own dtype."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.products import Factors, sample_cores, without
from .._kernels.threads import available_threads, parallel_reduce, single_threaded_blas
from .._model.decomposition import model_shape
from .._model.slicing import (
    expand_cheaply,
    narrowed,
    reconstruct_slices,
    scattered_points,
    split_index,
)
from .._passes.memory import require_memory
from .._passes.tiling import even_spans

# The product along the first axis reads the whole core, so it expands this many samples at once.
_SAMPLES_AT_ONCE = 64


@dataclass(frozen=True)
class Conversion:
    """Takes a model's values to the data's: `offset + unit * values`, in the data's dtype."""

    unit: float
    offset: float
    dtype: np.dtype
    bounds: tuple[float, float] | None = None
    """The least and the greatest of the data's values."""
    avoided: tuple[float, ...] = ()
    """Values between those that would be read as holes."""

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values that the data could have held."""
        with np.errstate(over="ignore"):
            values = np.asarray((values if self.unit == 1 else values * self.unit) + self.offset)
        # Rounding needs no second clip, since the dtype holds the limits themselves.
        np.clip(values, *self._limits, out=values)
        is_in_place = None if self.avoided else values
        whole = values if self.dtype.kind == "f" else np.rint(values, out=is_in_place)
        result = np.asarray(whole).astype(self.dtype, copy=False)
        for marker in self.avoided:
            if (is_hit := result == marker).any():
                below, above = self._beside(marker, -1), self._beside(marker, 1)
                result[is_hit] = np.where(values[is_hit] < below / 2 + above / 2, below, above)
        return result

    @property
    def _limits(self) -> tuple[float, float]:
        if self.dtype.kind == "f":
            low, high = float(np.finfo(self.dtype).min), float(np.finfo(self.dtype).max)
        else:
            limits = None if self.dtype.kind == "b" else np.iinfo(self.dtype)
            low, high = (limits.min, limits.max) if limits else (0, 1)
            # As a float, the largest integer of 64 bits rounds up, and out of range.
            high = float(high) if float(high) == high else math.nextafter(high, 0)
        least, greatest = self.bounds or (-sys.float_info.max, sys.float_info.max)
        return float(min(max(least, low), high)), float(max(min(greatest, high), low))

    def _beside(self, value: float, direction: int) -> float:
        """Return the nearest value on one side that is not avoided."""
        while value in self.avoided:
            further = math.nextafter(value, direction * math.inf)
            if self.dtype.kind == "f":
                toward = self.dtype.type(direction * math.inf)
                step = float(np.nextafter(self.dtype.type(value), toward))
            else:
                step = value + direction
            value = direction * max(direction * step, direction * further)
        return value


def expand_part(core: np.ndarray, factors: Factors, index: Any, convert: Conversion) -> np.ndarray:
    """Return `convert(tensor[index])`. Only small pieces of it are ever held in float64."""
    touched, remapped = split_index(index, list(model_shape(core, factors)))
    needed = tuple(map(len, touched))
    if scattered_points(touched, remapped) or not math.prod(needed):
        return convert(np.asarray(reconstruct_slices(core, factors, None, index)))
    require_memory(
        math.prod(needed) * convert.dtype.itemsize,
        f"An array of shape {needed}",
        "Pass an index that picks a part, such as numpy.s_[:10, :100].",
    )
    core, factors = narrowed(core, factors, touched)
    part = np.empty(needed, convert.dtype)

    with single_threaded_blas():
        _fill(part, core, factors, convert)
    return np.asarray(part[remapped])


def _fill(part: np.ndarray, core: np.ndarray, factors: Factors, convert: Conversion) -> None:
    """Expand a model into an array, a few samples at a time."""
    sample_size = part.size // len(part)

    def fill(rows: slice) -> None:
        cores, target = sample_cores(core, factors[0], rows), part[rows]
        if sample_size > thresholds.PIECE_SIZE:
            for sample, its_core in zip(target, cores, strict=True):
                _fill(sample, its_core, factors[1:], convert)
            return
        for piece in even_spans(len(cores), thresholds.CACHED_SIZE // sample_size):
            target[piece] = convert(expand_cheaply(cores[piece], without(factors, 0)))

    rows = max(min(_SAMPLES_AT_ONCE, len(core)), thresholds.PIECE_SIZE // sample_size)
    n_threads = available_threads() if part.size > thresholds.PIECE_SIZE else 1
    parallel_reduce(fill, even_spans(len(part), rows, n_threads), lambda *_: None)

"""Turn a raw piece of the input into checked floating-point numbers.

The first pass *inspects* each piece: it checks the values, and returns a *tally* of the squared
norm and the number of holes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._kernels.backend import (
    Array,
    as_float,
    backend_of,
    is_observed,
    max_abs,
    precision,
    to_scalars,
    zero_missing,
)
from .._kernels.products import flatten_samples, is_column_major, squared_norm

Index: TypeAlias = tuple[slice, ...]
"""Where a piece lies in the tensor; the first slice is the samples."""

IMPUTE_HINT = (
    "To fit the observed entries alone, use TuckerHOOI, TuckerCV or NonNegativeTucker with "
    "missing='impute', or RobustTucker."
)


class BadValueError(ValueError):
    """An entry is NaN or infinite."""


@contextmanager
def naming_block(number: int, rows: slice) -> Iterator[None]:
    """Add the block's place to an error about its values."""
    try:
        yield
    except BadValueError as error:
        raise BadValueError(f"In {block_name(number, rows)}: {error}") from None


def block_name(number: int, rows: slice) -> str:
    """Describe a block for an error message."""
    return f"block {number} (samples {rows.start} to {rows.stop - 1})"


def read_error(number: int, rows: slice, error: Exception) -> OSError:
    """Describe a failed read, and keep its `errno`."""
    message = (
        f"Could not read {block_name(number, rows)}: {error!r}. Check that the "
        "store is open and intact."
    )
    code = error.errno if isinstance(error, OSError) else None
    return OSError(message) if code is None else OSError(code, message)


def is_in_range(total: float, template: Array) -> bool:
    """Return whether data with this squared norm can be fitted without overflow or underflow."""
    limits = precision(template)
    # Its square must not overflow, and the square of its roundoff must not underflow.
    return bool(math.sqrt(limits.tiny) / float(limits.eps) < total < math.sqrt(limits.max))


def scale_for(largest: float, template: Array) -> float:
    """Return the power of two that brings this magnitude close to 1."""
    limits = precision(template)
    return math.ldexp(1.0, min(max(math.frexp(largest)[1], limits.minexp), limits.maxexp - 2))


@dataclass(frozen=True)
class Preparation:
    """A prepared piece is (raw - offset) / scale, in `bits` of precision."""

    bits: int
    offset: Array | None = None
    scale: float = 1.0
    allow_missing: bool = False
    inspecting: bool = True
    """Whether pieces are still to be checked and tallied."""
    rounds: bool = False
    """Whether pieces are rounded to float32 once they have been checked."""
    note_on_holes: str = ""
    """What an error about holes should say of their origin."""

    @classmethod
    def of_computed(cls, array: Array) -> Preparation:
        """Return the preparation for values that sktucker computed, which changes nothing."""
        return cls(precision(array).bits, inspecting=False)

    @property
    def changes_nothing(self) -> bool:
        """Whether casting is all that a piece needs."""
        return self.offset is None and self.scale == 1 and not (self.inspecting or self.rounds)

    def quiet(self) -> np.errstate:
        """Ignore floating-point errors while inspecting, since the tally shows any overflow."""
        return np.errstate(all="ignore" if self.inspecting else None)

    def cast(self, raw: Array) -> Array:
        """Convert to floating point, with NaN for masked entries."""
        if isinstance(raw, np.ma.MaskedArray):
            hidden = np.ma.getmaskarray(raw)
            return as_float(np.where(hidden, np.nan, raw.data), self.bits)
        piece = as_float(raw, self.bits)
        if isinstance(piece, np.ndarray):
            # BLAS needs a unit step along one end, no reversed axis, and aligned values.
            step = piece.strides[0 if is_column_major(piece) else -1]
            if step != piece.itemsize or min(piece.strides) <= 0 or not piece.flags.aligned:
                piece = piece.copy(order="K")
        return piece

    def apply(self, raw: Array, index: Index) -> tuple[Array, Any]:
        """Return the prepared piece and, if inspecting, its squared norm and missing count."""
        piece = self._centered(raw, index)
        piece = piece if self.scale == 1 else piece * (1 / self.scale)
        if not self.inspecting:
            return as_float(piece, 32) if self.rounds else piece, 0
        total, missing = squared_norm(piece), 0
        if not math.isfinite(total):
            self._refuse_bad_values(self.cast(raw), index[0].start)
            missing = int(backend_of(piece).count_nonzero(~is_observed(piece)))
            total = squared_norm(zero_missing(piece))
        return piece, np.array([total, missing])

    def largest(self, raw: Array, index: Index) -> float:
        """Return the largest observed magnitude in a piece, before scaling."""
        return max_abs(zero_missing(self._centered(raw, index)))

    def _centered(self, raw: Array, index: Index) -> Array:
        piece = self.cast(raw)
        return piece if self.offset is None else piece - self.offset[index[1:]]

    def _refuse_bad_values(self, piece: Array, first_sample: int) -> None:
        def refuse(bad: Array, what: str, cure: str) -> None:
            if bool(bad.any()):
                sample = first_sample + np.flatnonzero(to_scalars(flatten_samples(bad).sum(1)))[0]
                raise BadValueError(f"Input X contains {what} in sample {sample}. {cure}")

        refuse(abs(piece) == math.inf, "infinity", "Replace or clip these values.")
        if not self.allow_missing:
            refuse(~is_observed(piece), "masked entries or NaN", self.note_on_holes + IMPUTE_HINT)

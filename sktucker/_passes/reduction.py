"""What a pass computes, declared independently of the reader that runs it."""

from __future__ import annotations

import enum
import operator
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from .._kernels.backend import Array
from .preparation import Index, Preparation


class Gather(enum.Enum):
    """How a pass collects a result that has one row per sample."""

    STACK = enum.auto()  # as an array in memory
    STORE = enum.auto()  # as a new reader, kept in memory, in a scratch file or on the workers


Combine: TypeAlias = Gather | Callable[[Any, Any], Any]
"""A way to gather rows, or a function that merges two partial results."""


@dataclass(frozen=True)
class Reduction:
    """A function of each piece and its place, and how to combine each of its outputs.

    The function must not write to its piece, nor capture a reader: Dask sends it to workers.
    """

    function: Callable[[Array, Index], Sequence[Any]]
    combines: Sequence[Combine]
    columns: bool = False
    """Whether a piece holds part of every sample, rather than some whole samples."""
    width: int = 0
    """The number of values that the function makes per sample, if more than it reads."""

    @classmethod
    def of(
        cls, function: Callable[[Array], Any], combine: Combine = operator.add, **how: Any
    ) -> Reduction:
        """Declare a reduction with one output, which does not depend on the place."""
        return cls(lambda piece, _: (function(piece),), [combine], **how)

    def after(self, preparation: Preparation) -> Reduction:
        """Return the reduction of raw pieces, with their tally as one more output."""
        function = self.function

        def on_raw_piece(raw: Array, index: Index) -> Sequence[Any]:
            with preparation.quiet():
                piece, tally = preparation.apply(raw, index)
                return (*function(piece, index), tally)

        return replace(self, function=on_raw_piece, combines=[*self.combines, operator.add])


def merge_outputs(combines: Sequence[Combine], *parts: Sequence[Any] | None) -> list[Any]:
    """Merge the outputs of several pieces, with `None` for gathered ones."""
    first, *rest = (part for part in parts if part is not None)
    merged = [None if isinstance(way, Gather) else first[s] for s, way in enumerate(combines)]
    with np.errstate(over="ignore", invalid="ignore"):  # the tally shows overflow
        for slot, combine in enumerate(combines):
            if not isinstance(combine, Gather):
                for part in rest:
                    merged[slot] = combine(merged[slot], part[slot])
    return merged


class Collector:
    """Writes the gathered outputs of a pass into place as they arrive."""

    def __init__(
        self,
        combines: Sequence[Combine],
        n_samples: int,
        allocate_store: Callable[[tuple[int, ...], np.dtype], np.ndarray],
    ) -> None:
        self._combines, self._n_samples = combines, n_samples
        self._allocate: dict[Gather, Any] = {Gather.STACK: np.empty, Gather.STORE: allocate_store}
        self._lock = threading.Lock()
        self._arrays: dict[int, np.ndarray] = {}

    def write(self, outputs: Sequence[Any], rows: slice) -> list[Any]:
        """Copy the gathered outputs of one piece into their rows; return the rest."""
        for slot, (output, way) in enumerate(zip(outputs, self._combines, strict=True)):
            if isinstance(way, Gather):
                with self._lock:
                    if slot not in self._arrays:
                        shape = (self._n_samples, *output.shape[1:])
                        self._arrays[slot] = self._allocate[way](shape, output.dtype)
                self._arrays[slot][rows] = output
        return merge_outputs(self._combines, outputs)

    def results(self, merged: Sequence[Any], as_reader: Callable[[np.ndarray], Any]) -> list[Any]:
        """Return one result per output."""
        results = list(merged)
        for slot, array in self._arrays.items():
            results[slot] = as_reader(array) if self._combines[slot] is Gather.STORE else array
        return results

"""What every source offers, and the checks that ride on its first pass."""

from __future__ import annotations

import copy
import enum
import math
import operator
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from .._kernels.backend import Array, like, precision
from .._kernels.maps import AxisMap
from .preparation import Index, Preparation
from .storage import WorkingMemory


class Gather(enum.Enum):
    """How a pass collects a result that has one row per sample."""

    STACK = enum.auto()
    """As an array in memory."""
    STORE = enum.auto()
    """As a new source, kept wherever there is room."""


Combine: TypeAlias = Gather | Callable[[Any, Any], Any]
"""A way to gather rows, or a function that merges two partial results."""

Task: TypeAlias = Callable[[Array, Index], Sequence[Any]]
"""A function of a raw piece and its place."""


def is_summable(axis_map: AxisMap) -> bool:
    """Tell whether a map applies cheaply to any range of samples."""
    return len(axis_map.segments()) == 1 and not axis_map.needs_whole_axis


@dataclass(frozen=True)
class PreparedTask:
    """Runs a function on prepared pieces, and appends the tally if inspecting."""

    preparation: Preparation
    function: Task
    inspecting: bool

    def __call__(self, raw: Array, index: Index) -> Sequence[Any]:
        if not self.inspecting:
            return (*self.function(self.preparation.prepare(raw, index), index), 0)
        # An overflow shows in the tally, and the pass is then run again, scaled.
        with np.errstate(all="ignore"):
            piece, tally = self.preparation.inspect(raw, index)
            return (*self.function(piece, index), tally)


class Source(ABC):
    """A tensor with samples on axis 0, read in passes.

    Solvers see the data centred and divided by `scale`, a power of two that keeps
    squares in range. The first pass also checks the values and measures the norm,
    so validation costs no pass of its own.
    """

    is_local = True
    """Whether the data is held by this process."""
    in_memory = True

    def __init__(self, data: Any, shape: tuple[int, ...], preparation: Preparation) -> None:
        self.data = data
        self.shape = shape
        self.layout = shape
        """The shape that the caller gave, which may be flat."""
        self.preparation = preparation
        self.memory = WorkingMemory()
        self.report: Callable[[str], None] | None = None
        self._passes = [0]  # shared with centred views
        self._tally: np.ndarray | None = None
        self._trusted = False
        self._checked = False
        self._scale_fixed = False

    @abstractmethod
    def _scan(self, task: Task, combines: Sequence[Combine], width: int) -> list[Any]:
        """Run `task` on raw pieces of whole samples."""

    @abstractmethod
    def _scan_columns(self, task: Task, combines: Sequence[Combine]) -> list[Any]:
        """Run `task` on raw pieces that span all samples."""

    @abstractmethod
    def _sketch(
        self, prepare: Callable[[Task], Task], axis_map: AxisMap, gather: Gather
    ) -> list[Any]:
        """Apply `axis_map` to the sample axis; return the result and the tally."""

    @property
    def template(self) -> Array:
        """An array with the type, dtype and device of the pieces."""
        return np.empty(0, f"float{self.preparation.bits}")

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def scale(self) -> float:
        """What turns results back into the caller's units; known after a pass."""
        return self.preparation.scale

    @property
    def squared_norm(self) -> float:
        """The squared norm of the observed entries, as solvers see them."""
        return float(self._measured()[0])

    @property
    def norm(self) -> float:
        """The norm of the observed entries, in the caller's units."""
        return math.sqrt(self.squared_norm) * self.scale

    @property
    def n_missing(self) -> int:
        """The number of NaN or masked entries."""
        return int(self._measured()[1])

    def has_room_for(self, entries: int) -> bool:
        """Tell whether a pass may sum results of this size; several exist at once."""
        small = self.is_local or 8 * entries <= self.size
        return self.in_memory or (
            small and 16 * entries * self.template.itemsize <= self.memory.total_bytes
        )

    def trusted(self) -> Source:
        """Skip the checks, for values that a solver computed."""
        self._trusted = self._checked = self._scale_fixed = True
        return self

    def centered(self, offset: Array) -> Source:
        """Return this source minus `offset`, one sample in the caller's units."""
        view = copy.copy(self)
        view.preparation = replace(self.preparation, offset=like(offset, self.template))
        view._tally, view._scale_fixed = None, False
        return view

    def scan(
        self, function: Callable[[Array, slice], Sequence[Any]], *combines: Combine, width: int = 0
    ) -> list[Any]:
        """Map `function(piece, rows)` over the samples and combine each output.

        `width` is the number of values it makes per sample, if more than it reads.
        """

        def on_rows(piece: Array, index: Index) -> Sequence[Any]:
            return function(piece, index[0])

        combined = [*combines, operator.add]
        return self._pass(lambda prepare: self._scan(prepare(on_rows), combined, width))

    def reduce(self, function: Callable[[Array], Any], combine: Combine = operator.add) -> Any:
        """Map a function with one output over the samples; sum it by default."""
        return self.scan(lambda piece, _: (function(piece),), combine)[0]

    def derive(self, function: Callable[[Array], Array]) -> Source:
        """Return the source whose samples are `function` of these."""
        derived: Source = self.reduce(function, Gather.STORE)
        return derived

    def to_array(self) -> Array:
        """Return all the data as one array, which must not be written to."""
        return self.reduce(lambda piece: piece, Gather.STACK)

    def to_callers_array(self) -> Array:
        """Return all the data in floating point, in the caller's units."""
        return self.emit(lambda piece: piece, self.shape[1:])

    def reduce_columns(
        self, function: Callable[[Array], Any], combine: Combine = operator.add
    ) -> Any:
        """Like `reduce`, on pieces that hold part of every sample."""

        def on_tile(piece: Array, _: Index) -> Sequence[Any]:
            return (function(piece),)

        combined = [combine, operator.add]
        return self._pass(lambda prepare: self._scan_columns(prepare(on_tile), combined))[0]

    def contract(self, axis_map: AxisMap) -> Array:
        """Multiply the sample axis by a map with few rows."""
        return self._pass(lambda prepare: self._sketch(prepare, axis_map, Gather.STACK))[0]

    def sketch(self, axis_map: AxisMap) -> Source:
        """Multiply the sample axis by any map."""
        sketched: Source = self._pass(
            lambda prepare: self._sketch(prepare, axis_map, Gather.STORE)
        )[0]
        return sketched

    def emit(
        self,
        function: Callable[[Array], Array],
        sample_shape: tuple[int, ...],
        plus: Array | None = None,
        finish: Callable[[Array, Array], Array] | None = None,
    ) -> Array:
        """Map the samples for the caller: in their units, and lazily if they are.

        `function` must commute with scaling. `plus` is added to its result, and
        `finish` then gets the samples as they were given, and that result.
        """
        offset = None if plus is None else like(plus, self.template)

        def in_callers_units(prepare: Callable[[Task], Task]) -> Task:
            task, preparation = (prepare(lambda piece, _: (function(piece),)), self.preparation)

            def convert(raw: Array, index: Index) -> Sequence[Any]:
                result, tally = task(raw, index)
                if preparation.scale != 1 or math.prod(result.shape) == math.prod(
                    raw.shape
                ):  # this may be a view of X
                    result = result * preparation.scale
                if offset is not None:
                    result = result + offset
                if finish is not None:
                    result = finish(preparation.cast(raw), result)
                return result, tally

            return convert

        return self._emit(in_callers_units, sample_shape)

    def _emit(
        self, make_task: Callable[[Callable[[Task], Task]], Task], sample_shape: tuple[int, ...]
    ) -> Array:
        combines: list[Combine] = [Gather.STACK, operator.add]
        width = math.prod(sample_shape)
        return self._pass(lambda prepare: self._scan(make_task(prepare), combines, width))[0]

    def _sum_products(self, prepare: Callable[[Task], Task], axis_map: AxisMap) -> list[Any]:
        """Apply a map to the sample axis as a sum over pieces."""
        task = prepare(lambda piece, at: (axis_map.columns(at[0]).apply(piece, 0),))
        return self._scan(task, [operator.add] * 2, 0)

    def _measured(self) -> np.ndarray:
        if self._tally is None:
            trusted, self._trusted = self._trusted, False
            self.scan(lambda piece, rows: ())
            self._trusted = trusted
        assert self._tally is not None
        return self._tally

    def _pass(self, run: Callable[[Callable[[Task], Task]], list[Any]]) -> list[Any]:
        inspecting = self._tally is None and not self._trusted
        started = time.perf_counter()
        with np.errstate(all="ignore" if inspecting else None):
            *results, tally = run(
                lambda function: PreparedTask(self.preparation, function, inspecting)
            )
        self._passes[0] += 1
        if self.report is not None:
            seconds = time.perf_counter() - started
            self.report(f"pass {self._passes[0]} over the data: {seconds:.2f} s")
        if inspecting and tally is not None:
            if self._rescale(tally):
                return self._pass(run)
            self._tally, self._checked = tally, True
        return results

    def _rescale(self, tally: np.ndarray) -> bool:
        """Choose a scale if squares left the safe range; tell whether it changed."""
        limits = precision(self.template)
        settled, self._scale_fixed = self._scale_fixed, True
        if settled or limits.tiny ** (1 / 3) < tally[0] < limits.max**0.5:
            return False
        preparation = self.preparation
        (largest,) = self._scan(lambda raw, at: (preparation.largest(raw, at),), [max], 0)
        exponent = min(max(math.frexp(largest)[1], limits.minexp), limits.maxexp - 2)
        self.preparation = replace(preparation, scale=math.ldexp(1.0, exponent))
        return self.scale != preparation.scale

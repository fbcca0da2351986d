"""The passes that every reader offers, and the checks that the first pass includes."""

from __future__ import annotations

import copy
import math
import operator
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._kernels.backend import Array, cast_like, concatenate, full_precision
from .._kernels.maps import AxisMap
from .._kernels.products import squared_norm
from .memory import WorkingMemory
from .preparation import Index, Preparation, is_in_range, scale_for
from .reduction import Gather, Reduction
from .tiling import shifted

Track: TypeAlias = Callable[[Sequence[Any]], Iterable[Any]]
"""Yields the steps of a long pass, and may show how far it has come."""


class Survey(NamedTuple):
    """What the first pass measures of the prepared entries."""

    squared_norm: float
    n_missing: int = 0


class Reader(ABC):
    """A dense tensor with samples on axis 0, read in passes: `run`, `sketch` and `emit`.

    Pieces arrive cast, centred and divided by `scale`, a power of two that keeps squares from
    overflowing or underflowing. The first pass also checks the values and measures the norm,
    so validation costs no pass of its own.
    """

    is_local = True
    """Whether the data is held by this process."""
    in_memory = True

    def __init__(self, data: Any, shape: tuple[int, ...], preparation: Preparation) -> None:
        self.data, self.shape, self.preparation = data, shape, preparation
        self.size = math.prod(shape)
        self.given_shape = shape
        """The shape that the caller gave, which may be flat."""
        self.memory = WorkingMemory()
        self.report: Callable[[str], None] | None = None
        self.track: Track | None = None
        self._pass_times: list[float] = []  # shared with centred views
        self._survey: Survey | None = None

    @abstractmethod
    def _run(self, reduction: Reduction) -> list[Any]:
        """Run a reduction on raw pieces."""

    @abstractmethod
    def _times_samples(self, axis_map: AxisMap, preparation: Preparation) -> list[Any]:
        """Apply a map to the sample axis; return a reader of the result, and the tally."""

    @property
    def template(self) -> Array:
        """An array with the type, dtype and device of the pieces."""
        return np.empty(0, f"float{32 if self.preparation.rounds else self.preparation.bits}")

    @property
    def scale(self) -> float:
        """The multiplier that restores the caller's units. This may take a first pass."""
        self.inspect()
        return self.preparation.scale

    @property
    def survey(self) -> Survey:
        """The norm and the holes; this makes a pass if none has found them yet."""
        self.inspect()
        self._survey = self._survey or Survey(self.run(Reduction.of(squared_norm))[0])
        return self._survey

    @property
    def norm(self) -> float:
        """The norm of the observed entries, in the caller's units."""
        return math.sqrt(self.survey.squared_norm) * self.scale

    def inspect(self) -> None:
        """Check the values and determine the scale now, unless a pass has done so."""
        if self.preparation.inspecting:
            self.run(Reduction(lambda piece, _: (), []))

    @property
    def is_cheap_to_reread(self) -> bool:
        """Whether a further pass costs only its arithmetic."""
        return self.in_memory

    def in_one_piece(self) -> Reader | None:
        """Return a reader of all the data at once, unless it is better read in pieces."""
        return None

    def blocks(self) -> list[slice]:
        """List the samples of each block that should be in memory at once."""
        return [slice(0, self.shape[0])]

    def read(self, rows: slice, number: int = 0) -> Array:
        """Return some raw samples, of the block with this number."""
        return self.data[rows]

    def to_callers_array(self) -> Array:
        """Return all the data in floating point, in the caller's units."""
        return self.emit(lambda piece: piece, self.shape[1:])

    def to_array(self) -> Array:
        """Return all the prepared data as one array, which must not be written to."""
        return self.run(Reduction.of(lambda piece: piece, Gather.STACK))[0]

    def centered(self, offset: Array, inspecting: bool = True) -> Reader:
        """Return a view minus `offset`, one sample; unless `inspecting`, at the same scale."""
        view = copy.copy(self)
        offset = cast_like(offset, self.template)
        view.preparation = replace(self.preparation, offset=offset, inspecting=inspecting)
        view._survey = None
        return view

    def unscaled(self) -> Reader:
        """Return a view of checked data in the caller's units, even if its squares overflow."""
        self.inspect()
        view = copy.copy(self)
        view.preparation = replace(self.preparation, scale=1.0)
        if survey := self._survey:
            view._survey = survey._replace(squared_norm=self.norm * self.norm)
        return view

    def in_float64(self) -> Reader:
        """Return a view of data that has not been read yet, whose pieces are in float64."""
        view = type(self)(self.data, self.shape, replace(self.preparation, bits=64))
        view.given_shape = self.given_shape
        return view

    def rounded(self) -> Reader:
        """Return a view of checked data whose pieces are in float32."""
        view = copy.copy(self)
        view.preparation = replace(self.preparation, rounds=True)
        return view

    def run(self, reduction: Reduction) -> list[Any]:
        """Make one pass, and return each of the reduction's results."""
        return self._pass(lambda preparation: self._run(reduction.after(preparation)))

    def times_samples(self, axis_map: AxisMap) -> Reader:
        """Make one pass that multiplies the sample axis by an embedding or a factor."""
        outputs = self._pass(lambda preparation: self._times_samples(axis_map, preparation))
        product: Reader = outputs[0]
        return product

    def emit(
        self,
        function: Callable[[Array], Array],
        sample_shape: tuple[int, ...],
        finish: Callable[[Array, Array], Array] | None = None,
    ) -> Array:
        """Map the samples for the caller: in the caller's units, and lazily for a Dask array.

        `function` must commute with scaling. `finish` gets the samples as they were
        given, and the scaled result.
        """

        def emitting(preparation: Preparation) -> Reduction:
            prepared = Reduction.of(function, Gather.STACK).after(preparation).function

            def chunk(raw: Array, index: Index) -> Sequence[Any]:
                result, tally = prepared(raw, index)
                may_be_a_view = math.prod(result.shape) == math.prod(raw.shape)
                if preparation.scale != 1 or may_be_a_view:
                    result = result * preparation.scale
                return result if finish is None else finish(preparation.cast(raw), result), tally

            return Reduction(chunk, [Gather.STACK, operator.add], width=math.prod(sample_shape))

        return self._emit(emitting, sample_shape)

    def _emit(
        self, emitting: Callable[[Preparation], Reduction], sample_shape: tuple[int, ...]
    ) -> Array:
        return self._pass(lambda preparation: self._run(emitting(preparation)))[0]

    def _sum_products(self, axis_map: AxisMap, preparation: Preparation) -> list[Any]:
        """Apply a map to the sample axis as a sum over pieces; return the array and tally."""
        segments = axis_map.segments()

        def products(piece: Array, index: Index) -> tuple[dict[int, Array]]:
            rows, made = index[0], {}
            for number, (_, columns, segment) in enumerate(segments):
                span = slice(max(columns.start, rows.start), min(columns.stop, rows.stop))
                if span.start < span.stop:
                    part = segment.columns(shifted(span, -columns.start))
                    made[number] = part.apply(piece[shifted(span, -rows.start)], 0)
            return (made,)

        def add(left: dict[int, Array], right: dict[int, Array]) -> dict[int, Array]:
            return left | {
                at: left[at] + part if at in left else part for at, part in right.items()
            }

        sums, tally = self._run(Reduction(products, [add]).after(preparation))
        return [concatenate([sums[number] for number in range(len(segments))]), tally]

    def _pass(self, execute: Callable[[Preparation], list[Any]]) -> list[Any]:
        """Run a pass. If the first finds squares out of range, run it again, scaled."""
        *results, tally = self._timed(execute)
        if self.preparation.inspecting:
            if (scale := self._safe_scale(tally[0])) != self.preparation.scale:
                self.preparation = replace(self.preparation, scale=scale)
                *results, tally = self._timed(execute)
            self._survey = Survey(float(tally[0]), int(tally[1]))
            self.preparation = replace(self.preparation, inspecting=False)
        return results

    def _timed(self, execute: Callable[[Preparation], list[Any]]) -> list[Any]:
        started = time.perf_counter()
        with self.preparation.quiet(), full_precision():
            results = execute(self.preparation)
        if self.report is not None:
            self._pass_times.append(seconds := time.perf_counter() - started)
            self.report(f"pass {len(self._pass_times)} over the data: {seconds:.2f} s")
        return results

    def _safe_scale(self, total: float) -> float:
        if is_in_range(total, self.template):
            return self.preparation.scale
        largest = self.preparation.largest
        (max_abs,) = self._run(Reduction(lambda raw, index: (largest(raw, index),), [max]))
        return scale_for(max_abs, self.template)

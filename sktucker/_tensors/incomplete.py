"""Dense data with holes. Its norm counts the observed entries alone."""

from __future__ import annotations

import copy
import functools
import math
import operator
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .._kernels.backend import (
    Array,
    as_float,
    backend_of,
    cast_like,
    is_observed,
    to_scalars,
    where,
    zero_missing,
)
from .._kernels.products import (
    Factors,
    expand,
    flatten_samples,
    only,
    project,
    sample_cores,
    squared_norm,
    without,
)
from .._passes import Gather, Reduction, open_reader
from .._passes.reduction import Combine
from .dense import DenseTensor
from .hole_pattern import Holes

_TEMPORARIES = 4  # Refilling a piece makes this many arrays of its size, which must stay in cache.

Model: TypeAlias = tuple[Array, Factors, Array | None]
"""A core, its factors, and an offset for every sample. The core or the offset may be `None`."""
Weighted: TypeAlias = tuple[Model | None, float]
Interval: TypeAlias = tuple[float, float]


class IncompleteTensor(DenseTensor):
    """Data that may hold NaN. If it does, only a filled copy can be multiplied."""

    _bounds: Interval | None = None

    @staticmethod
    def of(array: Array) -> IncompleteTensor:
        """Wrap an array that sktucker computed, which holds NaN where it is unknown."""
        return IncompleteTensor(open_reader(array, allow_missing=True))

    @property
    def offset(self) -> Array:
        """The sample that centring took out, in this tensor's units."""
        offset = self._reader.preparation.offset
        return 0.0 if offset is None else offset / self.scale

    @property
    def spread(self) -> float:
        """The norm about the overall mean, as a fraction of the norm."""
        level = self.observed_means[1] ** 2 * self.n_observed
        return math.sqrt(max(1 - level / (self.squared_norm or 1.0), 0.0))

    @property
    def n_missing(self) -> int:
        """The number of NaN or masked entries."""
        return self._reader.survey.n_missing

    @property
    def n_observed(self) -> int:
        """The number of other entries."""
        return self.size - self.n_missing

    @functools.cached_property
    def holes(self) -> Holes:
        """Where the entries are observed."""
        n_axes = len(self.shape)

        def tally(piece: Array, _: slice) -> list[Array]:
            observed = is_observed(piece)
            marks = cast_like(observed, piece)
            ones = [cast_like(np.ones((length, 1)), piece) for length in piece.shape]
            per_feature, per_sample = (
                project(marks, only(ones, 0)),
                project(marks, without(ones, 0)),
            )
            seen = [project(marks, without(ones, 0, axis)) > 0 for axis in range(1, n_axes)]
            tallies = per_feature[0], _neighbouring_holes(~observed), per_sample.reshape(-1)
            return [*tallies, *map(flatten_samples, seen)]

        ways: list[Combine] = [operator.add, operator.add, *[Gather.STACK] * n_axes]
        per_feature, neighbours, per_sample, *seen = self.over_pieces(tally, *ways)
        seen = [each if isinstance(each, np.ndarray) else _counts(each) > 0 for each in seen]
        return Holes(self.shape, _counts(per_feature), _counts(per_sample), seen, neighbours)

    def count_empty_samples(self) -> int:
        """Count the samples in which nothing is observed."""
        return self._reduce(lambda piece: int((~flatten_samples(is_observed(piece)).any(1)).sum()))

    def mean(self) -> Array:
        if not self.n_missing:
            return super().mean()
        return self.observed_means[0] * self.scale

    @functools.cached_property
    def observed_means(self) -> tuple[Array, float]:
        """Each feature's mean, and the overall mean, which stands in where none is seen."""
        sums = self._reduce(lambda piece: as_float(zero_missing(piece), 64).sum(0))
        counts = cast_like(self.holes.per_feature, sums)
        overall = float(sums.sum()) / self.n_observed
        return where(counts > 0, sums / where(counts > 0, counts, 1), overall), overall

    def ranges(self, model: Model) -> tuple[Interval, Interval]:
        """Return the range of the observed values and that of a model, both with the offset."""
        offset = self.offset

        def extremes(piece: Array, rows: slice) -> list[float]:
            values, seen = _values(model, rows) + offset, piece + offset
            if isinstance(seen, np.ndarray):
                low, high = np.fmin.reduce(seen, None), np.fmax.reduce(seen, None)
            else:
                known = is_observed(seen)
                low, high = where(known, seen, math.inf).min(), where(known, seen, -math.inf).max()
            return [float(value) for value in (low, high, values.min(), values.max())]

        low, high, lowest, highest = self.over_pieces(extremes, *[np.fmin, np.fmax] * 2)
        return (float(low), float(high)), (float(lowest), float(highest))

    def with_bounds(self, bounds: Interval) -> IncompleteTensor:
        """Return the same data, but count the part of a fill outside `bounds` as a residual."""
        bounded = copy.copy(self)
        bounded._bounds = bounds
        return bounded

    def filled_from(
        self,
        model: Model,
        step: float = 1.0,
        earlier: Weighted = (None, 0.0),
        anchor: Weighted = (None, 0.0),
    ) -> tuple[DenseTensor, float]:
        """Return a model plus `step` times its observed residual.

        `earlier` and `anchor` are each a model and a weight. The model is first extrapolated away
        from `earlier`, as momentum. In the holes, the residual is the weighted difference to
        `anchor`, as regularization. Also returns the given model's error on the observed entries.
        """

        def refill(piece: Array, index: Sequence[slice]) -> tuple[Array, float]:
            values = _values(model, index[0])
            residual = zero_missing(piece - values)
            squared_error = squared_norm(residual)
            if earlier[0] is not None and earlier[1]:
                values = values + earlier[1] * (values - _values(earlier[0], index[0]))
                residual = zero_missing(piece - values)
            if anchor[0] is not None:
                pulled = anchor[1] * (_values(anchor[0], index[0]) - values)
                residual = where(is_observed(piece), residual, pulled)
            if self._bounds is not None:
                uncentered = values + self.offset
                excess = uncentered - uncentered.clip(*self._bounds)
                residual = where(is_observed(piece) | (excess == 0), residual, -excess)
            residual *= step
            residual += values
            return residual, squared_error

        width = _TEMPORARIES * math.prod(self.shape[1:])
        filled, total = self._reader.run(
            Reduction(refill, [Gather.STORE, operator.add], width=width)
        )
        return DenseTensor(filled), math.sqrt(total)


def _values(model: Model, rows: slice) -> Array:
    core, factors, mean = model
    if core is None:
        return mean
    values = expand(sample_cores(core, factors[0], rows), without(factors, 0))
    return values if mean is None else values + mean


def _counts(array: Array) -> np.ndarray:
    return to_scalars(array.reshape(-1)).reshape(tuple(array.shape))


def _neighbouring_holes(missing: Array) -> np.ndarray:
    """Count, for each axis, the neighbours that are both holes, and all neighbours."""
    leads = [(slice(None),) * axis for axis in range(missing.ndim)]
    pairs = (missing[(*lead, slice(1, None))] & missing[(*lead, slice(-1))] for lead in leads)
    return np.array([(int(backend_of(p).count_nonzero(p)), math.prod(p.shape)) for p in pairs]).T

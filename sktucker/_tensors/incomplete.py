"""Dense data with holes. Its norm counts the observed entries alone."""

from __future__ import annotations

import math
import operator

import numpy as np

from .._kernels.backend import Array, as_float, is_observed, like, to_scalars, where, zero_missing
from .._kernels.products import (
    Factors,
    expand,
    fibres,
    flatten_samples,
    sample_cores,
    squared_norm,
    without,
)
from .._passes import Gather
from .dense import DenseTensor


class IncompleteTensor(DenseTensor):
    """Data that may hold NaN. If it does, only a filled copy can be multiplied."""

    @property
    def n_missing(self) -> int:
        """The number of NaN or masked entries."""
        return self._reader.survey.n_missing

    def mean(self) -> Array:
        mean = super().mean()
        return self._observed_mean() * self.scale if self.n_missing else mean

    def empty_slices(self) -> list[np.ndarray]:
        """List, for each axis, the slices in which nothing is observed."""

        def tally(piece: Array, _: slice) -> tuple[Array, Array]:
            observed = is_observed(piece)
            return flatten_samples(observed).sum(1), observed.sum(0)

        per_sample, per_feature = self._run(tally, Gather.STACK, operator.add)
        counts = [per_sample, *(fibres(per_feature, a).sum(1) for a in range(per_feature.ndim))]
        return [np.flatnonzero(to_scalars(count) == 0) for count in counts]

    def filled_with_means(self) -> DenseTensor:
        """Put each feature's mean in its holes; an empty sample becomes zero."""
        mean = like(self._observed_mean(), self.template)

        def fill(piece: Array) -> Array:
            observed = is_observed(piece)
            seen = flatten_samples(observed).any(1).reshape((-1,) + (1,) * mean.ndim)
            return zero_missing(piece) + mean * (seen & ~observed)

        return DenseTensor(self._reduce(fill, Gather.STORE))

    def filled_from(self, core: Array, factors: Factors, step: float) -> tuple[DenseTensor, float]:
        """Return a model plus `step` times its observed residual, and that residual's norm."""
        sample_factor, features = factors[0], without(factors, 0)

        def refill(piece: Array, rows: slice) -> tuple[Array, float]:
            model = expand(sample_cores(core, sample_factor, rows), features)
            residual = zero_missing(piece - model)
            return model + step * residual, squared_norm(residual)

        filled, squared_error = self._run(refill, Gather.STORE, operator.add)
        return DenseTensor(filled), math.sqrt(squared_error)

    def _observed_mean(self) -> Array:
        """Average each feature where it is observed; else 0."""

        def tally(piece: Array, _: slice) -> tuple[Array, Array]:
            return as_float(zero_missing(piece), 64).sum(0), is_observed(piece).sum(0)

        sums, counts = self._run(tally, operator.add, operator.add)
        return sums / where(counts > 0, counts, 1)

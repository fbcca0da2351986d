"""Assign samples to folds, take a fold's samples from any data, and fit its oversampled model."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import clone

from .._estimators.randomized import RandomizedTuckerHOOI
from .._estimators.verbose import report_passes
from .._inputs.opening import Opened, as_tensor, open_data
from .._kernels.backend import cast_like, max_abs, precision, to_float64
from .._kernels.maps import transpose_of
from .._kernels.products import Factors, along, without
from .._kernels.spectral import orthonormalize
from .._kernels.threads import single_threaded_blas
from .._passes import Reader
from .._passes.selection import samples_at
from .._tensors.ranks import core_shape
from .._tensors.sparse import Entries
from .scoring import Fold, find_long_axes, partial_keys

_MOST_HELD_OUT = 2**24  # A fold projects at most this many entries; more would not change a curve.
_FEWEST_HELD_OUT = 20  # Fewer validation samples would not be representative.

Split: TypeAlias = tuple[np.ndarray, np.ndarray]
"""The sorted indices of a fold's training and validation samples."""


def draw_splits(n_samples: int, n_folds: int, rng: np.random.Generator) -> list[Split]:
    """Give each fold one sample, drawn at random, from every run of `n_folds` samples.

    Sorted classes are then spread evenly, which a plain shuffle achieves only for large classes.
    The draw is random so that classes in periodic order do not each end up in a single fold.
    """
    fold_numbers = np.tile(np.arange(n_folds), (math.ceil(n_samples / n_folds), 1))
    folds = rng.permuted(fold_numbers, axis=1).ravel()[:n_samples]
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(n_folds)]


@dataclass(frozen=True)
class SliceWeights:
    """A weight for each slice of each axis. Such weights do not change a tensor's ranks."""

    weights: list[np.ndarray]
    mean: np.ndarray | None
    """The weighted mean sample, which is subtracted first; `None` without centring."""

    @staticmethod
    def of(data: Opened, weights: list[np.ndarray], center: bool) -> SliceWeights:
        """Prepare to weight this data."""
        if not center:
            return SliceWeights(weights, None)
        if isinstance(data, Reader):
            # Use a weighted mean, or centring would spread the noisy samples' noise to the others.
            sample_weights = cast_like(
                weights[0][:, None] ** 2 / (weights[0] @ weights[0]), data.template
            )
            # Weighting only the deviations keeps the mean of a constant feature exact.
            plain = (tensor := as_tensor(data)).mean()
            centered = tensor.centered(plain)
            shift = centered.projected(along(0, sample_weights, len(data.shape))).to_array()
            return SliceWeights(weights, to_float64(plain) + to_float64(shift) * centered.scale)
        # Centring would make sparse samples dense, so only the feature axes are weighted.
        return SliceWeights([np.ones(data.shape[0]), *weights[1:]], None)

    def apply(self, samples: Any, indices: np.ndarray, dtype: np.dtype) -> Any:
        """Weight the samples that were taken at these indices."""
        weights = [self.weights[0][indices], *self.weights[1:]]
        if isinstance(samples, Entries):
            return samples.weighted(weights, dtype)
        samples = samples if self.mean is None else samples - self.mean
        return functools.reduce(np.multiply, np.ix_(*weights), samples).astype(dtype)


@dataclass(frozen=True)
class OversampledModel:
    """What scoring needs of a fold's fit, in float64. It holds nothing for each training sample."""

    factors: Factors
    core: np.ndarray | None
    mean: np.ndarray | None


def fit_fold(
    data: Opened, training: np.ndarray, model: RandomizedTuckerHOOI, weighting: SliceWeights | None
) -> OversampledModel:
    """Fit a fold's training samples at the highest ranks of the search."""
    model = clone(model).fit(take_samples(data, training, weighting))
    finfo = precision(data.template)
    if finfo.bits < np.finfo(float).bits and model.relative_error_**2 < finfo.eps:
        # Roundoff limits a fit this accurate, and extra columns would fit it. Refit in float64.
        model.fit(take_samples(data, training, weighting, in_float64=True))
    # Errors are differences of squared norms, so they are taken in float64.
    factors = [
        None if f is None else orthonormalize(to_float64(f)) for f in without(model.factors_, 0)
    ]
    core = (
        None if model.rank_[0] is None else to_float64(model.core_) / (max_abs(model.core_) or 1.0)
    )
    return OversampledModel(factors, core, None if model.mean_ is None else to_float64(model.mean_))


def hold_out(
    data: Opened,
    validation: np.ndarray,
    model: OversampledModel,
    weighting: SliceWeights | None,
    *,
    by_entry: bool,
    seed: int,
    verbose: int,
) -> Fold:
    """Project a fold's validation samples on the factors of its oversampled model.

    With `by_entry`, the fold hides single entries even if an axis is long.
    """
    factors = model.factors
    long_axes = [] if by_entry else find_long_axes(factors)
    axes, shape = partial_keys(factors, long_axes), data.shape[1:]
    maps = [transpose_of(factor) for factor in factors]
    choices = [without(maps, *(range(len(maps)) if a is None else [a])) for a in axes]
    widths = [tuple(None if m is None else m.shape[0] for m in each[1:]) for each in choices]
    size = sum(math.prod(core_shape(shape, each)) for each in widths)
    most = max(_MOST_HELD_OUT // size, _FEWEST_HELD_OUT)
    step = math.ceil(len(validation) / most)
    # Draw one sample per block: a fixed stride could alias with classes in periodic order.
    starts = np.arange(0, len(validation), step)
    rng = np.random.default_rng(seed)
    validation = validation[rng.integers(starts, np.minimum(starts + step, len(validation)))]
    taken = take_samples(data, validation, weighting, in_float64=True)
    samples = open_data(taken, (len(validation), *shape))
    report_passes(samples, RandomizedTuckerHOOI.__name__, verbose)
    samples = samples if model.mean is None else samples.centered(model.mean)
    with single_threaded_blas():
        products = as_tensor(samples).times_each(choices)
        unit = samples.norm / samples.scale or 1.0
        partials = {axis: each.to_array() / unit for axis, each in zip(axes, products, strict=True)}
    eps = float(precision(data.template).eps)
    return Fold(factors, model.core, partials, samples.norm, validation, eps, long_axes)


def take_samples(
    data: Opened, indices: np.ndarray, weighting: SliceWeights | None, in_float64: bool = False
) -> Any:
    """Return the samples at sorted indices. A file or a Dask array stays lazy."""
    dtype = np.dtype(np.float64 if in_float64 else f"float{precision(data.template).bits}")

    def weighted(samples: Any, wanted: np.ndarray) -> Any:
        return samples if weighting is None else weighting.apply(samples, wanted, dtype)

    if isinstance(data, Reader):
        return samples_at(data, indices, dtype, weighted if in_float64 or weighting else None)
    return weighted(data.take_samples(indices, dtype), indices)

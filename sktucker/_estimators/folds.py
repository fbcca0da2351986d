"""Take the samples of a fold from any kind of data, and fit its wide model."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from .._kernels.backend import Array, take, to_numpy
from .._kernels.products import without
from .._kernels.spectral import orthonormalize
from .._kernels.threads import own_threads
from .._passes import Reader
from .._passes.stores import LazyRows
from .._solvers.rank_search import Fold
from .._tensors.ranks import Ranks, core_shape
from .._tensors.sparse import Entries
from .inputs import Opened, as_tensor, open_data
from .randomized import RandomizedTuckerHOOI

_MOST_HELD_OUT = 2**24  # entries of validation cores; more samples would not change a curve
_FEWEST_HELD_OUT = 100


def fit_fold(
    data: Opened, split: tuple[np.ndarray, np.ndarray], ranks: Ranks, center: bool, seed: int
) -> Fold:
    """Fit at `ranks` on the training samples, and project the validation samples."""
    training, validation = split
    # Columns beyond the true rank fit noise, and need not converge.
    model = RandomizedTuckerHOOI(ranks, dr="auto", tol=1e-3, center=center, random_state=seed)
    model.fit(take_samples(data, training))
    most = max(_MOST_HELD_OUT // math.prod(core_shape(data.shape, ranks)[1:]), _FEWEST_HELD_OUT)
    validation = validation[:: math.ceil(len(validation) / most)]
    # Errors are differences of squared norms, so they are taken in float64.
    samples = open_data(
        take_samples(data, validation, widen=True), (len(validation), *data.shape[1:])
    )
    samples = samples if model.mean_ is None else samples.centered(_wide(model.mean_))
    factors = [None if f is None else orthonormalize(_wide(f)) for f in without(model.factors_, 0)]
    with own_threads():
        cores = as_tensor(samples).projected(factors).to_array()
    cores = cores / (samples.norm / samples.scale or 1.0)
    if ranks[0] is None:
        return Fold(len(training), None, np.sqrt((cores**2).sum(0))[None], samples.norm)
    core = _wide(model.core_)
    return Fold(len(training), core / (abs(core).max() or 1.0), cores, samples.norm)


def take_samples(data: Opened, indices: np.ndarray, widen: bool = False) -> Any:
    """Return the samples at sorted indices. A file or a Dask array stays lazy."""
    shape = (len(indices), *data.shape[1:])
    if not isinstance(data, Reader):
        entries = data.product.forest.entries
        starts, stops = (np.searchsorted(entries.coords[0], indices + end) for end in (0, 1))
        samples = np.repeat(np.arange(len(indices)), counts := stops - starts)
        some = np.arange(len(samples)) + (stops - np.cumsum(counts))[samples]
        values = (entries.values[some] * data.scale).astype(np.float64 if widen else data.dtype)
        return Entries(shape, [samples, *(at[some] for at in entries.coords[1:])], values)
    if not data.is_local:
        return data.data[indices].astype(np.float64) if widen else data.data[indices]
    if data.in_memory:
        taken = take(data.data, indices, 0).reshape(shape)
        return _wide(taken) if widen else taken
    dtype, edges = np.dtype(np.float64) if widen else data.template.dtype, data.blocks()[1:]

    def read(rows: slice) -> np.ndarray:
        wanted = indices[rows]
        cuts = [0, *np.searchsorted(wanted, [block.start for block in edges]), len(wanted)]
        runs = [wanted[start:stop] for start, stop in itertools.pairwise(cuts) if start < stop]
        parts = [data.read(slice(int(run[0]), int(run[-1]) + 1))[run - run[0]] for run in runs]
        return np.concatenate(parts).astype(dtype, copy=False)

    return LazyRows(read, shape, dtype)


def _wide(array: Array) -> np.ndarray:
    return to_numpy(array).astype(np.float64, copy=False)

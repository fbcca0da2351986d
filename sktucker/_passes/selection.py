"""Take some samples of dense data, without reading a file or computing a Dask array."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._kernels.backend import take, to_float64
from .reader import Reader
from .stores import LazyRows

Change: TypeAlias = Callable[[Any, np.ndarray], Any]
"""Takes some samples in floating point, and their indices, and returns their replacements."""


def samples_at(data: Reader, indices: np.ndarray, dtype: np.dtype, change: Change | None) -> Any:
    """Return the raw samples at sorted indices, as an array or as a store of this dtype.

    Samples in memory stay as they are, unless they go to `change`, which gets them in float64.
    """
    shape = (len(indices), *data.shape[1:])
    if data.in_memory:
        taken = take(data.data, indices, 0).reshape(shape)
        return taken if change is None else change(to_float64(taken), indices)
    apply = change or (lambda samples, _: samples)
    if not data.is_local:
        return apply(data.data[indices].astype(dtype), indices)
    edges = [block.start for block in data.blocks()[1:]]

    def read(rows: slice) -> np.ndarray:
        wanted = indices[rows]
        cuts = [0, *np.searchsorted(wanted, edges), len(wanted)]
        runs = [wanted[start:stop] for start, stop in itertools.pairwise(cuts) if start < stop]
        parts = [data.read(slice(int(run[0]), int(run[-1]) + 1))[run - run[0]] for run in runs]
        return apply(np.concatenate(parts).astype(dtype, copy=False), wanted)

    return LazyRows(read, shape, dtype)

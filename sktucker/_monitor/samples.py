"""Read the caller's samples into an array that the monitor owns."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs.containers import as_data
from .._inputs.labels.record import is_labelled
from .._inputs.labels.relabelling import container_of, in_container
from .._inputs.shapes import tensor_shape
from .._inputs.sparse import is_sparse
from .._kernels.backend import to_numpy
from .._passes import open_reader
from .._passes.memory import FLOAT64_BYTES, require_memory
from .._tensors.sparse import Entries

_COPIES = 4  # The samples, their scaled form, their reconstruction and their residuals.


def read_samples(X: Any) -> np.ndarray:
    """Return a copy in float64, with NaN for every kind of hole."""
    if is_sparse(X) or isinstance(data := as_data(X), Entries):
        raise TypeError(
            "TuckerMonitor takes no sparse data, since the residual of every entry is dense. "
            "Pass a dense array, as from X.toarray() or X.todense()."
        )
    shape = tensor_shape(data, None)
    require_memory(
        _COPIES * FLOAT64_BYTES * int(np.prod(shape)),
        f"Monitoring samples of shape {shape} in memory",
        "Pass fewer samples at a time.",
    )
    reader = open_reader(data, shape, allow_missing=True)
    samples = reader.emit(lambda piece: piece, shape[1:], finish=lambda raw, _: raw)
    return np.array(to_numpy(samples), dtype=float, order="C")


def copy_with_labels(samples: np.ndarray, X: Any) -> Any:
    """Copy what was read from `X`, and give it back its labels, for a model to record."""
    values = samples.copy()
    return X.copy(data=values) if is_labelled(X) else in_container(container_of(X), values)

"""Load the samples that a fitted estimator is to be inspected on."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._estimators.base import TuckerModel
from .._inputs.containers import as_dense_data
from .._inputs.shapes import tensor_shape
from .._kernels.backend import to_numpy
from .._passes import open_reader
from .._passes.memory import require_memory, working_bytes


def loaded(X: Any) -> np.ndarray:
    """Return a copy of some samples as floats, with NaN for their holes."""
    data = as_dense_data(X)
    reader = open_reader(data, tensor_shape(data, None), allow_missing=True)
    what = f"Inspecting samples of shape {reader.shape} in memory"
    require_memory(working_bytes(reader.size), what, "Pass fewer samples.")
    return to_numpy(reader.to_callers_array())


def unflattened(steps: list[Any], shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape that a Tucker step gives flat rows of this shape, or else the same."""
    tucker = next((step for step in steps if isinstance(step, TuckerModel)), None)
    is_flat = tucker is not None and tucker._flat_input and shape == (tucker.n_features_in_,)
    return tucker._sample_shape if tucker is not None and is_flat else shape

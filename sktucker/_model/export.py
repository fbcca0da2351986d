"""Hand a fitted model to TensorLy."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorly
from tensorly.tucker_tensor import TuckerTensor

from .. import _thresholds as thresholds
from .._kernels.backend import Array, backend_of, cast_like, on_backend
from .._kernels.blas_limits import in_new_thread
from .._kernels.products import Factors
from .._passes.memory import require_memory


def _identity(length: int, core: Array) -> Array:
    if length**2 <= thresholds.MODEST_SIZE or not isinstance(core, np.ndarray):
        return cast_like(np.eye(length, dtype=bool), core)
    # A read-only view, so that a long sample axis takes no n x n memory.
    impulse = np.zeros(2 * length - 1, core.dtype)
    impulse[length - 1] = 1
    return np.lib.stride_tricks.sliding_window_view(impulse, length)[::-1]


def _require_memory_for_identities(core: Array, factors: Factors) -> None:
    lengths = [n for n, factor in zip(core.shape, factors, strict=True) if factor is None]
    # Each is made in NumPy and then converted, so for a moment it is held twice.
    require_memory(
        2 * core.dtype.itemsize * sum(n**2 for n in lengths),
        "TensorLy needs an identity matrix for each axis that is left alone. Building "
        + " and ".join(f"{n} x {n}" for n in lengths),
        "Use core_ and factors_ themselves, or give the long axis a rank. Or save and load the "
        "model, which moves it to NumPy, where a long identity takes next to no memory.",
    )


def tucker_tensor(core: Array, factors: Factors, backend_name: str | None = None) -> TuckerTensor:
    """Copy a core and its factors into a `TuckerTensor`, of another backend if one is named."""
    if backend_name is not None:
        core, *factors = (
            each if each is None else on_backend(each, backend_name) for each in (core, *factors)
        )
    if not isinstance(core, np.ndarray):
        _require_memory_for_identities(core, factors)
    backend = backend_of(core)
    matrices = [
        _identity(length, core) if factor is None else backend.copy(factor)
        for length, factor in zip(core.shape, factors, strict=True)
    ]

    copied = backend.copy(core)

    def build() -> Any:
        tensorly.set_backend(backend, local_threadsafe=True)
        return TuckerTensor((copied, matrices))

    # The constructor uses the active backend; a thread of its own leaves the caller's alone.
    return in_new_thread(build)

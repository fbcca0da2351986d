"""The memory budget, and scratch space for results that exceed it."""

from __future__ import annotations

import math
import os
import tempfile

import numpy as np
import sklearn

_LARGEST_BLOCK_BYTES = 2**27  # larger blocks read no faster


def working_bytes() -> int:
    """Return scikit-learn's `working_memory` in bytes."""
    return int(sklearn.get_config()["working_memory"] * 2**20)


def block_bytes() -> int:
    """Return the size of one block; the rest of the budget is for its results."""
    return min(working_bytes() // 4, _LARGEST_BLOCK_BYTES)


def fits_in_memory(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    """Tell whether an intermediate result may stay in memory."""
    return math.prod(shape) * dtype.itemsize <= working_bytes() // 4


def scratch_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros in memory, or in a temporary file that goes when they do."""
    if fits_in_memory(shape, dtype):
        return np.zeros(shape, dtype)
    with tempfile.TemporaryFile(prefix="sktucker-") as file:
        size = math.prod(shape) * dtype.itemsize
        try:
            # Without reserved space, a full disk would kill the process later.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            raise OSError(
                f"Could not reserve {size / 2**20:.0f} MiB of scratch space in "
                f"{tempfile.gettempdir()}: {error}. Set TMPDIR to a larger disk, "
                "raise working_memory, or lower rank or dr."
            ) from error
        return np.memmap(file, dtype=dtype, mode="w+", shape=shape)

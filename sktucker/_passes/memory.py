"""The memory budget, and scratch space for results that exceed it."""

from __future__ import annotations

import ctypes
import math
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import sklearn

from .. import _thresholds as thresholds
from .cgroups import cgroup_limits

WORKING_COPIES = 4  # Work on an array or a block holds about this many of its size at once.
_LARGEST_BLOCK_BYTES = 2**27  # Larger blocks of a file read no faster.
MOST_BYTES = 2**42  # An upper bound, for a system that does not report its memory.

KIBIBYTE = 2**10
MEBIBYTE = KIBIBYTE**2
GIBIBYTE = KIBIBYTE * MEBIBYTE
FLOAT64_BYTES = np.dtype(np.float64).itemsize


def modest_bytes() -> int:
    """Return the memory that is never refused: a modest array in float64, and a copy of it."""
    return 2 * FLOAT64_BYTES * thresholds.MODEST_SIZE


def working_bytes(n_entries: int) -> int:
    """Estimate the memory that work on a float64 array of this size takes."""
    return WORKING_COPIES * FLOAT64_BYTES * n_entries


class TooLargeError(MemoryError, ValueError):
    """A result is refused before any work, since it cannot fit in memory."""


def fits_in_memory(n_bytes: int) -> bool:
    """Return whether this process could ever have so much memory."""
    return n_bytes <= modest_bytes() or n_bytes <= _most_memory()


def require_memory(n_bytes: int, what: str, cure: str) -> None:
    """Refuse what cannot fit in memory."""
    if not fits_in_memory(n_bytes):
        raise TooLargeError(
            f"{what} would take {n_bytes / GIBIBYTE:.3g} GiB of memory, and there are "
            f"{_most_memory() / GIBIBYTE:.3g} GiB. {cure}"
        )


def _most_memory() -> int:
    limits = [MOST_BYTES, _physical_memory()]
    with suppress(ImportError, AttributeError, ValueError):
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in (*limits, *cgroup_limits()) if limit > 0)


class _WindowsMemory(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> int:
    """Return the bytes that the machine has, or 0 if that is unknown."""
    with suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    if windows := getattr(ctypes, "windll", None):
        status = _WindowsMemory(length=ctypes.sizeof(_WindowsMemory))
        if windows.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            return int(status.physical)
    with suppress(ImportError, AttributeError, OSError):
        import psutil

        return int(psutil.virtual_memory().total)
    return 0


@dataclass(frozen=True)
class WorkingMemory:
    """scikit-learn's `working_memory`, read once: other threads would see the default."""

    total_bytes: int = field(
        default_factory=lambda: int(sklearn.get_config()["working_memory"] * MEBIBYTE)
    )

    @property
    def block_bytes(self) -> int:
        """The size of one block; the rest of the budget is for its results."""
        return min(self.total_bytes // WORKING_COPIES, _LARGEST_BLOCK_BYTES)

    def holds(self, shape: tuple[int, ...], dtype: np.dtype) -> bool:
        """Return whether an intermediate result may stay in memory."""
        return math.prod(shape) * dtype.itemsize <= self.total_bytes // WORKING_COPIES

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """Return zeros in memory, or in a temporary file that is deleted with the array."""
        if self.holds(shape, dtype):
            return np.zeros(shape, dtype)
        with tempfile.TemporaryFile(prefix="sktucker-") as file:
            size = math.prod(shape) * dtype.itemsize
            try:
                # Without reserved space, a full disk would kill the process later.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"Could not reserve {size / MEBIBYTE:.0f} MiB of scratch space in "
                    f"{tempfile.gettempdir()}: {error.strerror or error}. Set TMPDIR to a larger "
                    "disk, raise working_memory, or lower rank or dr.",
                ) from error
            return np.memmap(file, dtype=dtype, mode="w+", shape=shape)

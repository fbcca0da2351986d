"""The peak memory of a call. The tests use it too, so it imports only the standard library."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable


def peak_bytes(function: Callable[[], object]) -> int:
    """Return the most memory that one call allocates. Tracing slows Python, so never time it."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

"""Pick a representative subsample of an array's entries."""

from __future__ import annotations

import math


def stride_for(count: int, wanted: int) -> int:
    """Return a stride that picks about `wanted` of the places in an array, from all its slices."""
    stride = max(count // max(wanted, 1), 1)
    while math.gcd(stride, count) > 1:
        stride += 1
    return stride

"""Store an array's own bytes, for an error that no model can meet."""

from __future__ import annotations

import math
import zlib

import numpy as np

from .entropy import Stream

# The bytes of a long double differ between machines, so it is stored as a sum of this many float64.
# That holds the 113 bits of quadruple precision.
_TERMS = 3


def is_long_double(dtype: np.dtype) -> bool:
    """Return whether a dtype is a float with more bytes than float64."""
    return dtype.kind == "f" and dtype.itemsize > np.dtype(np.float64).itemsize


def exact_bytes(array: np.ndarray) -> bytes:
    """Deflate an array's own bytes, grouped by significance so that they compress better."""
    array = np.ma.filled(array, 0)
    array = _as_terms(array) if is_long_double(array.dtype) else array
    little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return zlib.compress(little.reshape(-1, 1).view(np.uint8).T.tobytes())


def exact_array(
    deflated: bytes, shape: tuple[int, ...], dtype: np.dtype, terms: bool
) -> np.ndarray:
    """Undo `exact_bytes`. With `terms`, the array was one of long doubles."""
    stored = np.dtype(np.float64 if terms else dtype).newbyteorder("<")
    stream, size = Stream(deflated), math.prod(shape) * (_TERMS if terms else 1)
    planes = stream.read(size * stored.itemsize).reshape(stored.itemsize, size)
    stream.close()
    values = planes.T.copy().view(stored).reshape(-1, *shape).astype(dtype)
    return _sum_of(values) if terms else values[0]


def _as_terms(array: np.ndarray) -> np.ndarray:
    terms, rest = np.zeros((_TERMS, *array.shape)), array
    with np.errstate(all="ignore"):
        for term in terms:
            term[...] = rest
            rest = rest - term
    if not np.array_equal(_sum_of(terms.astype(array.dtype)), array, equal_nan=True):
        raise ValueError(
            "X holds long doubles too close to zero to be stored exactly, since they lie beyond "
            "the range of float64. Scale X up, or convert it to float64."
        )
    return terms


def _sum_of(terms: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.copysign(terms[::-1].sum(0), terms[0])

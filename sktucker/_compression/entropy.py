"""Turn arrays of integers into few bytes, and back. The manual describes the layout.

The integers are sorted by the magnitude expected at their position, and split into bit planes:
nonzero, negative, above 1, and so on. zlib's Huffman codes then adapt along each plane.
"""

from __future__ import annotations

import functools
import itertools
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.products import slice_sums

LEVELS_PER_DOUBLING = 4  # Finer levels would sort the entries no better.
# The next four are part of the file format.
BANDS_PER_DOUBLING = 8  # A band of indices is longer by one for every so many before it.
BIT_PLANES = 3
"""Magnitudes up to this are coded as bit planes, since Huffman codes suit few values badly."""
DIGIT_BITS = 7  # The eighth bit of a byte says whether more digits follow.
MAX_DIGITS = 9  # So many digits hold the 63 bits of any magnitude.
MAX_INFLATION = 1032
"""No stream of deflate inflates to more than this many times its length."""
_MORE = 1 << DIGIT_BITS
_LEVEL = np.iinfo(np.int8)


@dataclass(frozen=True)
class StreamLayout:
    """The shape of an array, of which perhaps only the entries below the diagonal are stored."""

    shape: tuple[int, ...]
    is_lower: bool = False

    @property
    def count(self) -> int:
        """The number of stored entries."""
        left_out = self.shape[1] * (self.shape[1] + 1) // 2 if self.is_lower else 0
        return math.prod(self.shape) - left_out

    def stored(self, array: np.ndarray) -> np.ndarray:
        """Return the stored entries of an array, in C order."""
        return array[self._below] if self.is_lower else array.ravel()

    def filled(self, entries: np.ndarray) -> np.ndarray:
        """Undo `stored`, with zeros elsewhere."""
        if not self.is_lower:
            return entries.reshape(self.shape)
        array = np.zeros(self.shape, entries.dtype)
        array[self._below] = entries
        return array

    @property
    def _below(self) -> np.ndarray:
        return np.tri(self.shape[0], self.shape[1], -1, dtype=bool)


def bytes_for(n_bits: int) -> int:
    """Return the bytes that hold so many bits."""
    return -(-n_bits // 8)


def integer_dtype(largest: float) -> type[np.signedinteger]:
    """Return a narrow dtype that holds this magnitude, since narrow arrays are faster."""
    return next((each for each in (np.int16, np.int32) if largest < np.iinfo(each).max), np.int64)


def pack_integers(
    arrays: Sequence[np.ndarray], layouts: Sequence[StreamLayout], preamble: bytes
) -> bytes:
    """Pack whole numbers into one zlib stream, after some bytes of the caller's."""
    levels = [_levels(array) for array in arrays]
    pairs = zip(layouts, arrays, strict=True)
    values = np.concatenate([layout.stored(array) for layout, array in pairs])
    values = values.take(_order(layouts, levels))
    head = preamble + np.concatenate([part for each in levels for part in each]).tobytes()
    planes = [head]
    for plane in range(BIT_PLANES):
        is_larger = values != 0 if plane == 0 else values > plane
        planes.append(np.packbits(is_larger).tobytes())
        values = values.compress(is_larger)
        if plane == 0:
            planes.append(np.packbits(values < 0).tobytes())
            values = abs(values)
    values = values - BIT_PLANES
    while len(values):
        has_more = values >= _MORE
        digits = (values & (_MORE - 1)).astype(np.uint8) | (has_more.view(np.uint8) << DIGIT_BITS)
        planes.append(digits.tobytes())
        values = values.compress(has_more) >> DIGIT_BITS
    return _deflated(planes)


def _deflated(planes: list[bytes]) -> bytes:
    """Deflate the planes, with new Huffman codes about sixteen times in each."""
    longest = max(map(len, planes))
    # zlib starts new codes after 2 ** (memory + 6) symbols.
    memory = min(max(longest.bit_length() - 10, 2), zlib.DEF_MEM_LEVEL)
    deflater, parts = zlib.compressobj(memLevel=memory, strategy=zlib.Z_RLE), []
    for plane in planes:
        parts.append(deflater.compress(plane))
        if len(plane) > _MORE:  # A shorter plane is not worth a table of its own.
            parts.append(deflater.flush(zlib.Z_BLOCK))
    return b"".join([*parts, deflater.flush()])


class Stream:
    """A zlib stream that inflates only as far as it is read."""

    def __init__(self, deflated: bytes | memoryview) -> None:
        self._inflater, self._rest = zlib.decompressobj(), deflated
        self._max_bytes = MAX_INFLATION * len(deflated)

    def require(self, n_bytes: int) -> None:
        """Raise ValueError if the stream is too short to inflate to this many bytes."""
        if n_bytes > self._max_bytes:
            raise ValueError("it claims more values than it holds")

    def read(self, n_bytes: int) -> np.ndarray:
        """Return the next bytes."""
        self.require(n_bytes)
        data = self._inflater.decompress(self._rest, n_bytes) if n_bytes else b""
        self._rest = self._inflater.unconsumed_tail if n_bytes else self._rest
        if len(data) < n_bytes:
            raise ValueError("its values end early")
        return np.frombuffer(data, np.uint8)

    def read_bits(self, count: int) -> np.ndarray:
        """Return the next booleans, which start at a whole byte."""
        return np.unpackbits(self.read(bytes_for(count)), count=count).view(bool)

    def close(self) -> None:
        """Check that nothing is left, and that the checksum holds."""
        left = self._inflater.decompress(self._rest, 1)
        if left or not self._inflater.eof or self._inflater.unused_data:
            raise ValueError("its values do not end where they should")


def unpack_integers(stream: Stream, layouts: Sequence[StreamLayout]) -> list[np.ndarray]:
    """Undo `pack_integers`, once the caller has read its own bytes."""
    counts = [layout.count for layout in layouts]
    stream.require(bytes_for(sum(counts)))
    levels = [
        [stream.read(count).view(np.int8) for count in (1, *(len(_bands(n)) - 1 for n in o.shape))]
        for o in layouts
    ]
    is_larger = [stream.read_bits(sum(counts))]
    is_negative = stream.read_bits(count := int(np.count_nonzero(is_larger[0])))
    for _ in range(1, BIT_PLANES):
        is_larger.append(stream.read_bits(count))
        count = int(np.count_nonzero(is_larger[-1]))
    digits: list[np.ndarray] = []
    while count:
        if len(digits) == MAX_DIGITS:
            raise ValueError("one of its values has too many digits")
        digits.append(stream.read(count))
        count = int(np.count_nonzero(digits[-1] >= _MORE))
    stream.close()

    dtype = integer_dtype(2 ** (DIGIT_BITS * len(digits)) + BIT_PLANES)
    values: np.ndarray = np.zeros(0, dtype)
    for plane in reversed(digits):
        higher, values = values, (plane & (_MORE - 1)).astype(dtype)
        values[np.flatnonzero(plane >= _MORE)] += higher << DIGIT_BITS
    values += BIT_PLANES
    for plane_number in reversed(range(BIT_PLANES)):
        if plane_number == 0:
            values *= 1 - 2 * is_negative.view(np.int8)
        larger, values = values, np.full(len(is_larger[plane_number]), plane_number, dtype)
        # Positions are several times faster than a mask that has no pattern.
        values[np.flatnonzero(is_larger[plane_number])] = larger
    in_place = np.empty_like(values)
    in_place[_order(layouts, levels)] = values
    parts = np.split(in_place, list(itertools.accumulate(counts))[:-1])
    return [layout.filled(part) for layout, part in zip(layouts, parts, strict=True)]


def _bands(length: int) -> list[int]:
    """Return the edges of the runs of indices that share a level. Later runs are longer."""
    edges = [0]
    while edges[-1] < length:
        edges.append(min(edges[-1] + 1 + edges[-1] // BANDS_PER_DOUBLING, length))
    return edges


def _levels(array: np.ndarray) -> list[np.ndarray]:
    """Return the logarithm of the typical magnitude, and what each band of each axis adds to it."""
    # Square roots keep a few huge values from dominating their slices.
    by_axis = slice_sums(np.sqrt(abs(array), dtype=np.float32))
    # Adding 0.5 keeps the logarithm finite for a band of zeros.
    overall = (by_axis[0].sum() + 0.5) / array.size
    ratios = [np.array([overall])]
    for roots in by_axis:
        edges = _bands(len(roots))
        sums = np.add.reduceat(roots, edges[:-1]) + 0.5
        ratios.append(sums / (np.diff(edges) * (array.size // len(roots)) * overall))
    logarithms = (np.rint(LEVELS_PER_DOUBLING * np.log2(each)) for each in ratios)
    return [each.clip(_LEVEL.min, _LEVEL.max).astype(np.int8) for each in logarithms]


def _order(layouts: Sequence[StreamLayout], levels: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """Sort the entries of all the arrays by the sums of their levels, which are integers."""
    sums = []
    for layout, (overall, *by_axis) in zip(layouts, levels, strict=True):
        pairs = zip(by_axis, layout.shape, strict=True)
        each = [np.repeat(bands.astype(np.int16), np.diff(_bands(n))) for bands, n in pairs]
        each[0] += overall[0]
        # Starting from the last axis keeps NumPy's inner loops long.
        grid = functools.reduce(lambda later, one: np.add.outer(one, later.ravel()), each[::-1])
        sums.append(layout.stored(grid))
    # One byte each makes this a single pass of a radix sort.
    keys = np.concatenate(sums).clip(_LEVEL.min, _LEVEL.max).astype(np.int8)
    return np.argsort(keys, kind="stable")

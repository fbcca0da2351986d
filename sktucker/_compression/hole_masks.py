"""Store where the holes of an array are, at one bit for each entry before deflating.

In an array without a mask, the values at the holes are stored too.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.products import flatten_samples
from .._model.slicing import split_index
from .._passes import Gather, Reader, Reduction
from .._passes.tiling import spans
from .entropy import Stream, bytes_for


def hole_bits(data: Reader) -> np.ndarray:
    """Return one row of bits for each sample, which are set at its holes."""
    return data.run(Reduction.of(lambda piece: _bits(np.isnan(piece)), Gather.STACK))[0]


def pack_holes(bits: np.ndarray) -> bytes:
    """Deflate how each sample's holes differ from those of the sample before it."""
    changes = bits.copy()
    changes[1:] ^= bits[:-1]
    return zlib.compress(changes.tobytes())


def commonest_at_holes(block: np.ndarray) -> np.ndarray:
    """Return the value that most of a block's holes have."""
    values, counts = np.unique(np.asarray(block)[_is_hole(block)], return_counts=True)
    return np.array(values[counts.argmax()])


def pack_other_markers(
    blocks: Iterable[np.ndarray], marker: np.ndarray, dtype: np.dtype
) -> list[bytes] | None:
    """Deflate the places of the holes that have another value, if any, and those values."""
    bits, parts, deflater = [], [], zlib.compressobj()
    for block in blocks:
        values = np.asarray(block)
        is_other = _is_hole(block) & (values != marker if marker == marker else values == values)
        bits.append(_bits(is_other))
        parts.append(deflater.compress(values[is_other].astype(dtype.newbyteorder("<")).tobytes()))
    rows = np.concatenate(bits)
    return [pack_holes(rows), b"".join([*parts, deflater.flush()])] if rows.any() else None


def _is_hole(block: np.ndarray) -> np.ndarray:
    return np.ma.getmaskarray(block) | np.isnan(np.asarray(block))


def _bits(marks: np.ndarray) -> np.ndarray:
    return np.packbits(flatten_samples(marks), 1)


def unpack_holes(packed: bytes, shape: tuple[int, ...], index: Any) -> np.ndarray:
    """Return `is_hole[index]`, holding only a few other samples at a time."""
    return _part_of(_hole_blocks(packed, shape), shape, np.dtype(bool), index)


def unpack_other_markers(
    packed: list[bytes], shape: tuple[int, ...], marker: np.ndarray, index: Any
) -> np.ndarray:
    """Return a part of an array with the other markers in their places, and `marker` elsewhere."""
    stream, little = Stream(packed[1]), marker.dtype.newbyteorder("<")

    def blocks() -> Iterator[np.ndarray]:
        for is_other in _hole_blocks(packed[0], shape):
            block = np.full(is_other.shape, marker)
            block[is_other] = stream.read(int(is_other.sum()) * little.itemsize).view(little)
            yield block

    return _part_of(blocks(), shape, marker.dtype, index)


def check_holes(packed: bytes, shape: tuple[int, ...]) -> None:
    """Raise ValueError unless there is exactly one row of bits for each sample."""
    _check_length(packed, shape[0] * bytes_for(math.prod(shape[1:])))


def check_other_markers(packed: list[bytes], shape: tuple[int, ...], itemsize: int) -> None:
    """Raise ValueError unless there is exactly one value for each of their places."""
    places, values = packed
    check_holes(places, shape)
    _check_length(values, itemsize * sum(int(b.sum()) for b in _hole_blocks(places, shape)))


def _check_length(packed: bytes, n_bytes: int) -> None:
    stream = Stream(packed)
    stream.require(n_bytes)
    while n_bytes:
        n_bytes -= len(stream.read(min(n_bytes, thresholds.MODEST_SIZE)))
    stream.close()


def _hole_blocks(packed: bytes, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Yield `is_hole` for a few samples at a time."""
    size = math.prod(shape[1:])
    stream, last = Stream(packed), np.packbits(np.zeros(size, bool))
    for samples in spans(0, shape[0], max(thresholds.PIECE_SIZE // size, 1)):
        changes = stream.read((samples.stop - samples.start) * len(last)).reshape(-1, len(last))
        rows = np.bitwise_xor.accumulate(changes) ^ last
        last = rows[-1]
        yield np.unpackbits(rows, 1, size).view(bool).reshape(-1, *shape[1:])


def _part_of(
    blocks: Iterator[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, index: Any
) -> np.ndarray:
    """Index an array whose samples come in blocks, and read no further than is needed."""
    (samples, *others), remapped = split_index(index, list(shape))
    part, start = np.empty((len(samples), *map(len, others)), dtype), 0
    while start <= samples.max(initial=-1):
        block = next(blocks)
        is_here = (start <= samples) & (samples < start + len(block))
        here = block[samples[is_here] - start]
        for axis, positions in enumerate(others, 1):
            here = here.take(positions, axis)
        part[is_here], start = here, start + len(block)
    return part[remapped]

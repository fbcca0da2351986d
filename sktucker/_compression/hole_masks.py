"""Store where the holes of an array are, at one bit for each entry before deflating."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.products import flatten_samples
from .._model.slicing import split_index
from .._passes import Gather, Reader, Reduction
from .entropy import Stream, bytes_for

_MOST_MARKERS = 16  # Each takes a mask of its own, and no product has more codes for its holes.


def hole_bits(data: Reader) -> np.ndarray:
    """Return one row of bits for each sample, which are set at its holes."""
    return data.run(Reduction.of(lambda piece: _bits(np.isnan(piece)), Gather.STACK))[0]


def pack_holes(bits: np.ndarray) -> bytes:
    """Deflate how each sample's holes differ from those of the sample before it."""
    changes = bits.copy()
    changes[1:] ^= bits[:-1]
    return zlib.compress(changes.tobytes())


def markers_of(read_blocks: Callable[[], Iterable[np.ndarray]]) -> tuple[np.ndarray, list[bytes]]:
    """Return the values found at holes, commonest first, and the places of all but the first."""
    found, counts = [], []
    for block in read_blocks():
        values, how_many = np.unique(np.asarray(block)[_is_hole(block)], return_counts=True)
        commonest = np.argsort(-how_many, kind="stable")[:_MOST_MARKERS]
        found.append(values[commonest])
        counts.append(how_many[commonest])
    values, places = np.unique(np.concatenate(found), return_inverse=True)
    order = np.argsort(-np.bincount(places, np.concatenate(counts)), kind="stable")
    markers = values[order[:_MOST_MARKERS]]
    bits: list[list[np.ndarray]] = [[] for _ in markers[1:]]
    for block in read_blocks() if bits else ():
        values = np.asarray(block)
        for rows, marker in zip(bits, markers[1:], strict=True):
            is_marker = values == marker if marker == marker else values != values
            rows.append(_bits(is_marker & _is_hole(block)))
    return markers, [pack_holes(np.concatenate(rows)) for rows in bits]


def _is_hole(block: np.ndarray) -> np.ndarray:
    return np.ma.getmaskarray(block) | np.isnan(np.asarray(block))


def _bits(marks: np.ndarray) -> np.ndarray:
    return np.packbits(flatten_samples(marks), 1)


def unpack_holes(packed: bytes, shape: tuple[int, ...], index: Any) -> np.ndarray:
    """Return `is_hole[index]`, holding only a few other samples at a time."""
    (samples, *others), remapped = split_index(index, list(shape))
    size = math.prod(shape[1:])
    stream, last = Stream(packed), np.packbits(np.zeros(size, bool))
    is_hole = np.empty((len(samples), *map(len, others)), bool)
    step, stop = max(thresholds.MODEST_SIZE // size, 1), int(samples.max(initial=-1)) + 1
    for start in range(0, stop, step):
        changes = stream.read(min(step, stop - start) * len(last)).reshape(-1, len(last))
        rows = np.bitwise_xor.accumulate(changes) ^ last
        last, is_here = rows[-1], (start <= samples) & (samples < start + step)
        here = np.unpackbits(rows[samples[is_here] - start], 1, size).reshape(-1, *shape[1:])
        for axis, positions in enumerate(others, 1):
            here = here.take(positions, axis)
        is_hole[is_here] = here
    return is_hole[remapped]


def check_holes(packed: bytes, shape: tuple[int, ...]) -> None:
    """Raise ValueError unless there is exactly one row of bits for each sample."""
    stream, left = Stream(packed), shape[0] * bytes_for(math.prod(shape[1:]))
    stream.require(left)
    while left:
        left -= len(stream.read(min(left, thresholds.MODEST_SIZE)))
    stream.close()

"""Multiply axes of a large array or a file by block-diagonal maps, with no large temporary."""

from __future__ import annotations

import bisect
import itertools
import math
import operator
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._kernels.maps import AxisMap, apply_maps
from .._kernels.products import is_column_major
from .._kernels.threads import available_threads, parallel_reduce
from .preparation import Preparation
from .tiling import even_spans, shifted, spans

_LONGEST_PART = 2048  # A dense part of a map for more samples would no longer stay in cache.
_MOST_OVERSIZE = 4  # A tile may be this many times too large, to keep the contiguous axis whole.


class _Cut(NamedTuple):
    """The slices of one axis that a tile spans, and where they go in the result."""

    source: slice
    target: slice
    axis_map: AxisMap | None = None


def _cuts(axis: int, length: int, extent: int, axis_map: AxisMap | None) -> list[_Cut]:
    if axis_map is None:
        return [_Cut(span, span) for span in even_spans(length, extent)]
    if axis and extent == length:  # A tile with whole slices needs no copy to be multiplied.
        return [_Cut(slice(0, length), slice(0, axis_map.shape[0]), axis_map)]
    return [_Cut(source, target, run) for target, source, run in axis_map.segments(extent)]


class TiledProduct:
    """Writes the product tile by tile. A tile spans whole segments of a feature axis's map."""

    def __init__(
        self,
        shape: tuple[int, ...],
        maps: Mapping[int, AxisMap],
        result: np.ndarray,
        tile_size: int,
        block_shape: tuple[int, ...],
    ) -> None:
        """`result` holds zeros, in the memory order of the data."""
        self._result = result
        self._slowest_first = sorted(range(len(shape)), reverse=is_column_major(result))
        # A tile starts from one segment of each map, and grows along the fastest axes first.
        tile = [maps[a].segments(1)[0][1].stop if a in maps else 1 for a in range(len(shape))]
        tile[0], fastest = min(tile[0], _LONGEST_PART), self._slowest_first[-1]
        tile = list(map(min, tile, block_shape))
        room = _MOST_OVERSIZE * tile_size * tile[fastest] // math.prod(tile)
        if block_shape[fastest] <= room:
            tile[fastest] = block_shape[fastest]
        most = min(tile_size, math.prod(block_shape) // available_threads())
        for axis in reversed(self._slowest_first):
            tile[axis] = min(
                max(tile[axis], most * tile[axis] // math.prod(tile)), block_shape[axis]
            )
        self._cuts = [_cuts(a, shape[a], extent, maps.get(a)) for a, extent in enumerate(tile)]

    def add(self, block: np.ndarray, rows: slice, preparation: Preparation) -> Any:
        """Add the block that holds these samples, and return its tally."""

        def work(job: tuple[Any, ...]) -> Any:
            ((parts, is_whole), *features), tallies = job, []
            for tile in ((part, *features) for part in parts):
                source, target = tuple(c.source for c in tile), tuple(c.target for c in tile)
                with preparation.quiet():
                    raw = block[(shifted(source[0], -rows.start), *source[1:])]
                    piece, tally = preparation.apply(raw, source)
                    piece = apply_maps(((a, tile[a].axis_map) for a in self._slowest_first), piece)
                    if is_whole:  # Reading fresh pages first would fault them twice.
                        self._result[target] = piece
                    else:
                        self._result[target] += piece
                tallies.append(tally)
            return sum(tallies)

        jobs = itertools.product(self._sample_parts(rows), *self._cuts[1:])
        return parallel_reduce(work, list(jobs), operator.add)

    def _sample_parts(self, rows: slice) -> Iterator[tuple[list[_Cut], bool]]:
        """For each target, yield the block's parts that add to it, and whether one alone does."""
        cuts = self._cuts[0]
        first = bisect.bisect_right(cuts, rows.start, key=lambda cut: cut.source.stop)
        last = bisect.bisect_left(cuts, rows.stop, key=lambda cut: cut.source.start)
        for source, target, axis_map in cuts[first:last]:
            span = slice(max(source.start, rows.start), min(source.stop, rows.stop))
            if axis_map is None:
                yield [_Cut(span, span)], True
                continue
            parts = spans(span.start, span.stop, _LONGEST_PART)
            made = [_Cut(p, target, axis_map.columns(shifted(p, -source.start))) for p in parts]
            yield made, parts == [source]

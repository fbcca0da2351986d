"""Embed several axes of a large array or a file at once, in one pass and with no large copy."""

from __future__ import annotations

import bisect
import itertools
import math
import operator
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.maps import AxisMap, BatchedMap, apply_maps
from .._kernels.products import is_column_major
from .._kernels.threads import share_out
from .preparation import Preparation
from .tiling import even_spans, shifted

_SHORTEST_RUN = 1024  # Products slow down if the contiguous axis is cut into shorter runs.


class _Cut(NamedTuple):
    """The slices of one axis that a tile spans, and where they go in the sketch."""

    source: slice
    target: slice
    axis_map: AxisMap | None = None
    is_whole: bool = True
    """Whether no other slices add to the target."""


class TiledEmbedding:
    """Writes a sketch tile by tile. A tile spans whole segments of each embedded axis."""

    def __init__(
        self, shape: tuple[int, ...], maps: Mapping[int, BatchedMap], sketch: np.ndarray
    ) -> None:
        """`sketch` holds zeros, in the memory order of the data."""
        self._maps, self._sketch = maps, sketch
        self._slowest_first = sorted(range(len(shape)), reverse=is_column_major(sketch))
        extents = self._tile_shape(shape)
        self._cuts = [
            [_Cut(source, target, run) for target, source, run in maps[axis].segments(extent)]
            if axis in maps
            else [_Cut(span, span) for span in even_spans(shape[axis], extent)]
            for axis, extent in enumerate(extents)
        ]

    def add(self, block: np.ndarray, rows: slice, preparation: Preparation) -> Any:
        """Add the block that holds these samples, and return its tally."""

        def work(tile: tuple[_Cut, ...]) -> Any:
            source, target = tuple(cut.source for cut in tile), tuple(cut.target for cut in tile)
            with preparation.quiet():
                raw = block[(shifted(source[0], -rows.start), *source[1:])]
                piece, tally = preparation.apply(raw, source)
                product = apply_maps(((a, tile[a].axis_map) for a in self._slowest_first), piece)
                if tile[0].is_whole:  # Reading fresh pages first would fault them twice.
                    self._sketch[target] = product
                else:
                    self._sketch[target] += product
            return tally

        tiles = itertools.product(self._sample_cuts(rows), *self._cuts[1:])
        return share_out(work, list(tiles), operator.add)

    def _tile_shape(self, shape: tuple[int, ...]) -> list[int]:
        """Start from one segment of each embedded axis, and grow the fastest axes first."""
        tile = [1] * len(shape)
        for axis, axis_map in self._maps.items():
            tile[axis] = axis_map.batches[0].shape[2]
        fastest = self._slowest_first[-1]
        tile[fastest] = min(max(tile[fastest], _SHORTEST_RUN), shape[fastest])
        for axis in reversed(self._slowest_first):
            room = thresholds.PIECE_SIZE * tile[axis] // math.prod(tile)
            tile[axis] = min(max(tile[axis], room), shape[axis])
        return tile

    def _sample_cuts(self, rows: slice) -> Iterator[_Cut]:
        """Yield the cuts of the sample axis, as far as they lie within a block."""
        cuts = self._cuts[0]
        first = bisect.bisect_right(cuts, rows.start, key=lambda cut: cut.source.stop)
        last = bisect.bisect_left(cuts, rows.stop, key=lambda cut: cut.source.start)
        for cut in cuts[first:last]:
            span = slice(max(cut.source.start, rows.start), min(cut.source.stop, rows.stop))
            if span == cut.source:
                yield cut
            elif cut.axis_map is None:
                yield _Cut(span, span)
            else:
                part = cut.axis_map.columns(shifted(span, -cut.source.start))
                yield _Cut(span, cut.target, part, is_whole=False)

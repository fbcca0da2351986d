"""Apply a map of the sample axis to samples that come a block at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.backend import like
from .._kernels.maps import AxisMap, CountSketch
from .._kernels.products import flatten_samples
from .._kernels.threads import share_out
from .._kernels.transforms import hash_matrix
from .tiling import even_spans, shifted, spans

_LONGEST_PART = 2048  # A dense part of a map for more samples would no longer stay in cache.

Part: TypeAlias = tuple[Any, slice, AxisMap, bool]
"""Rows of the result, samples that add to them, the map between, and whether no others do."""


def split_map(axis_map: AxisMap, rows: slice) -> Iterator[list[Part]]:
    """Yield the parts of a map that touch the samples in `rows`, in batches.

    The parts of one batch add to different rows of the result, so they can run at once.
    """
    cuts = []
    for target, columns, segment in axis_map.segments():
        start, stop = max(columns.start, rows.start), min(columns.stop, rows.stop)
        whole = segment.needs_whole_axis and stop - start == segment.shape[1]
        step = stop - start if whole else _LONGEST_PART
        cuts.append([(target, columns, segment, span) for span in spans(start, stop, step)])
    for batch in itertools.zip_longest(*cuts):
        yield [_part(*cut) for cut in batch if cut is not None]


def _part(target: slice, columns: slice, segment: AxisMap, span: slice) -> Part:
    part = segment.columns(shifted(span, -columns.start))
    if isinstance(part, CountSketch) and part.size > len(part.buckets):
        touched, buckets = np.unique(part.buckets, return_inverse=True)
        return target.start + touched, span, CountSketch(buckets, part.signs, len(touched)), False
    return target, span, part, span == columns


def hash_samples(data: np.ndarray, axis_map: AxisMap) -> np.ndarray:
    """Apply a map made of hashes by sharing out the buckets, which copies no sample."""
    rows = flatten_samples(data)
    result = np.empty((axis_map.shape[0], rows.shape[1]), rows.dtype)
    jobs = []
    for target, columns, hashing in axis_map.segments():
        assert isinstance(hashing, CountSketch)
        matrix = hash_matrix(hashing.buckets, like(hashing.signs, rows), hashing.size).tocsr()
        for group in even_spans(hashing.size, thresholds.CACHED_SIZE // rows.shape[1]):
            jobs.append((shifted(group, target.start), matrix[group], columns))

    def work(job: tuple[slice, Any, slice]) -> None:
        target, matrix, columns = job
        result[target] = matrix @ rows[columns]

    share_out(work, jobs, lambda *_: None)
    return result

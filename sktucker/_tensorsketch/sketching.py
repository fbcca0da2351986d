"""Take the TensorSketches of dense or sparse data, in one pass."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._kernels.backend import Array
from .._kernels.maps import CountSketch
from .._kernels.products import unfold
from .._passes import Gather, computed_reader
from .._tensors import DenseTensor, SparseTensor, Tensor
from .._tensors.sparse import Entries
from .._tensors.sparse.entries import sums_by
from .._tensors.sparse.offset import Offset
from .sketch import TensorSketch

Wanted: TypeAlias = Sequence[tuple[TensorSketch, int | None]]
"""Each sketch with the axis whose unfolding it takes by columns, or `None` for the whole tensor."""


def take_sketches(X: Tensor, wanted: Wanted) -> list[Array]:
    """Return one array for each of the wanted sketches."""
    if isinstance(X, SparseTensor) and not X.is_multiplied:
        return [_of_sparse(X, *each) for each in wanted]
    dense = X if isinstance(X, DenseTensor) else DenseTensor(computed_reader(X.to_array()))
    return _of_dense(dense, wanted)


def _of_dense(X: DenseTensor, wanted: Wanted) -> list[Array]:
    of_features = {at: each.joint(0) for at, (each, axis) in enumerate(wanted) if axis == 0}

    def sketch(piece: Array, rows: slice) -> list[Array]:
        return [
            each.joint(None, rows).apply(piece.reshape(-1), 0)
            if axis is None
            else (of_features.get(at) or each.joint(axis, rows)).apply(unfold(piece, axis), 1)
            for at, (each, axis) in enumerate(wanted)
        ]

    return X.over_pieces(sketch, *(Gather.STACK if a == 0 else operator.add for _, a in wanted))


def _of_sparse(X: SparseTensor, sketch: TensorSketch, axis: int | None) -> np.ndarray:
    sketched = _of_entries(X.entries, sketch, axis)
    if X.offset is not None:
        sketched -= _of_offset(X.offset, sketch, axis)
    return sketched.astype(X.dtype, copy=False)


def _of_entries(entries: Entries, sketch: TensorSketch, axis: int | None) -> np.ndarray:
    others = {each: hashing for each, hashing in enumerate(sketch.hashes) if each != axis}
    hashed = entries.hashed(others)
    buckets = np.sum([hashed.coords[each] for each in others], axis=0) % sketch.size
    shape = (sketch.size,) if axis is None else (entries.shape[axis], sketch.size)
    if axis is not None:
        buckets += entries.coords[axis] * np.int64(sketch.size)
    return sums_by(buckets, hashed.values, math.prod(shape)).reshape(shape)


def _of_offset(offset: Offset, sketch: TensorSketch, axis: int | None) -> np.ndarray:
    """Sketch one sample, and convolve that with the hashed amounts of all the samples."""
    where = np.nonzero(offset.sample)
    first = Entries(offset.sample.shape, where, offset.sample[where])
    unhashed = CountSketch(np.zeros(1, np.int64), np.ones(1), sketch.size)
    sketched = _of_entries(first, replace(sketch, hashes=[unhashed, *sketch.hashes[1:]]), axis)
    if axis == 0:
        return np.outer(offset.amounts, sketched)
    spectrum = np.fft.rfft(sketched) * sketch.spectra(0, offset.amounts[:, None])[0]
    return np.fft.irfft(spectrum, sketch.size)

"""A Tucker model whose core and factors are whole multiples of a few steps."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg

from .._kernels.products import Factors
from .._kernels.threads import parallel_reduce
from .._passes.tiling import equal_spans
from .._tensors.ranks import Ranks, core_shape
from .entropy import Stream, StreamLayout, bytes_for, pack_integers, unpack_integers
from .rotation import Rotation, unrotated

_SLAB_SIZE = 2**20  # Smaller slabs would each learn their codes anew, and make the file larger.

_LENGTH = np.dtype("<u8")


@dataclass(frozen=True)
class QuantizedFactor:
    """A factor as Householder reflections, which stay orthonormal however they are rounded."""

    multiples: np.ndarray
    """Below the diagonal, the vector of each reflection, in steps of its column."""
    exponents: np.ndarray
    """A column's step is the model's factor step times 2 ** (exponent / 2)."""
    is_cosine: bool
    """Whether the reflections give the factor's DCT, which for smooth columns is mostly zero."""
    is_rotation: bool = False
    """Whether the core keeps the whole length of the axis, and not one slice per reflection."""

    def rotation(self, factor_step: float) -> Rotation | None:
        """Return the rotation, if it is one."""
        if not self.is_rotation:
            return None
        return Rotation(self.multiples * steps_of(self.exponents, factor_step), self.is_cosine)

    def matrix(self, factor_step: float) -> np.ndarray | None:
        """Return the factor, unless it is a rotation."""
        if self.is_rotation:
            return None
        vectors = np.asfortranarray(self.multiples * steps_of(self.exponents, factor_step))
        weights = 2 / (1 + np.einsum("ij,ij->j", vectors, vectors))
        best_workspace = scipy.linalg.lapack.dorgqr(vectors, weights, lwork=-1)[1][0]
        factor = scipy.linalg.lapack.dorgqr(vectors, weights, int(best_workspace), True)[0]
        return scipy.fft.idct(factor, axis=0, norm="ortho") if self.is_cosine else factor


def rotations_of(
    factors: Sequence[QuantizedFactor | None], factor_step: float
) -> list[Rotation | None]:
    """Return the rotation of each axis that has one."""
    return [None if factor is None else factor.rotation(factor_step) for factor in factors]


def steps_of(exponents: np.ndarray, factor_step: float) -> np.ndarray:
    """Return the step of each column."""
    return factor_step * 2 ** (exponents.astype(np.float64) / 2)


def reflections_of(factor: np.ndarray, is_cosine: bool) -> np.ndarray:
    """Return the vectors that `QuantizedFactor` rounds."""
    factor = scipy.fft.dct(factor, axis=0, norm="ortho") if is_cosine else factor
    return np.tril(scipy.linalg.qr(factor, mode="raw", check_finite=False)[0][0], -1)


@dataclass(frozen=True)
class Quantized:
    """The whole model."""

    multiples: np.ndarray
    """The core, in steps."""
    step: float
    factor_step: float
    factors: Sequence[QuantizedFactor | None]
    """`None` for an axis that is left alone."""

    @property
    def n_slabs(self) -> int:
        """The number of parts of the core that are coded separately, and so in parallel."""
        return min(math.ceil(self.multiples.size / _SLAB_SIZE), len(self.multiples))

    @property
    def n_reflections(self) -> Ranks | None:
        """The number of reflections of each rotated axis, if there is any such axis."""
        counts = tuple(len(f.exponents) if f and f.is_rotation else None for f in self.factors)
        return counts if any(counts) else None

    def core(self) -> np.ndarray:
        """Return the core that the factors expand, with any rotations undone."""
        return unrotated(self.multiples * self.step, rotations_of(self.factors, self.factor_step))

    def to_bytes(self) -> bytes:
        """Pack the integers. The factors go with the first slab."""

        def pack(rows: slice) -> list[bytes]:
            factors = [factor for factor in self.factors if factor and not rows.start]
            preamble = bytes(factor.is_cosine for factor in factors)
            preamble += b"".join(factor.exponents.tobytes() for factor in factors)
            arrays = [self.multiples[rows], *(factor.multiples for factor in factors)]
            return [pack_integers(arrays, _layouts(*(array.shape for array in arrays)), preamble)]

        streams = parallel_reduce(
            pack, equal_spans(len(self.multiples), self.n_slabs), operator.iadd
        )
        lengths = np.array([len(stream) for stream in streams[:-1]], _LENGTH)
        return b"".join([lengths.tobytes(), *streams])


def unpack_model(
    data: bytes,
    n_slabs: int,
    step: float,
    factor_step: float,
    shape: Sequence[int],
    ranks: Ranks,
    n_reflections: Ranks,
) -> tuple[np.ndarray, Factors]:
    """Return the core and the factors that `Quantized.to_bytes` packed."""
    whole = core_shape(shape, ranks)
    widths = {a: n for a in range(len(shape)) if (n := ranks[a] or n_reflections[a])}
    factor_shapes = [(shape[axis], width) for axis, width in widths.items()]
    Stream(data).require(bytes_for(math.prod(whole)))
    jobs = list(zip(equal_spans(whole[0], n_slabs), _streams(data, n_slabs), strict=True))
    core = np.empty(whole)

    def unpack(job: tuple[slice, memoryview]) -> list[tuple[np.ndarray | None, Rotation | None]]:
        rows, stream = job[0], Stream(job[1])
        shapes = [] if rows.start else factor_shapes
        are_cosine, exponents = stream.read(len(shapes)), [stream.read(rank) for _, rank in shapes]
        multiples, *reflections = unpack_integers(stream, _layouts(core[rows].shape, *shapes))
        largest = max(int(multiples.max()), -int(multiples.min()))
        # Beyond these, squares would overflow.
        if step * largest * core.size > math.sqrt(np.finfo(float).max) or factor_step > 2:
            raise ValueError("its steps are out of range")
        np.multiply(multiples, step, out=core[rows])
        are_rotations = [ranks[axis] is None for axis in widths]
        factors = map(QuantizedFactor, reflections, exponents, map(bool, are_cosine), are_rotations)
        return [(factor.matrix(factor_step), factor.rotation(factor_step)) for factor in factors]

    found = dict(zip(widths, parallel_reduce(unpack, jobs, operator.iadd), strict=True))
    factors, rotations = zip(*(found.get(a, (None, None)) for a in range(len(shape))), strict=True)
    return unrotated(core, rotations), list(factors)


def _streams(data: bytes, n_slabs: int) -> list[memoryview]:
    """Cut out each slab's stream. A wrong length shows when its stream is read."""
    lengths = np.frombuffer(data, _LENGTH, n_slabs - 1)
    starts = itertools.accumulate(lengths.tolist(), initial=lengths.nbytes)
    return [memoryview(data)[start:stop] for start, stop in itertools.pairwise([*starts, None])]


def _layouts(core: tuple[int, ...], *factors: tuple[int, ...]) -> list[StreamLayout]:
    return [StreamLayout(core), *(StreamLayout(each, is_lower=True) for each in factors)]

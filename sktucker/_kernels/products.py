"""Mode products, Gram matrices and norms, without unfolding where possible."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .. import _thresholds as thresholds
from .backend import Array, as_float, move_axis, precision

_UNPACKED_PRODUCT = 10**6  # Up to this many multiplications, OpenBLAS does not copy its operands.
# With fewer rows in a group, the calls cost more than the copy that they save.
_FEWEST_IN_GROUP = 24
_PACKING_COST = 12  # When BLAS copies an operand, that costs as much as this many more rows.
_FLOAT32_RUN = 4096  # A float32 sum of more terms accumulates too much roundoff.
_GIL_FREE_RESULTS = 600  # NumPy's matmul releases the GIL only from about this many results.
_SHORTEST_RUN = 128  # A shorter dot product costs more to call than to do.
# A difference of squares must keep half its digits, with this safety factor.
_CANCELLATION_MARGIN = 10

Factors: TypeAlias = Sequence[Array]
"""One matrix per axis, `None` for an axis left alone."""


def is_column_major(tensor: Array) -> bool:
    """Return whether the first axis of a NumPy array varies fastest in memory."""
    if not isinstance(tensor, np.ndarray) or tensor.flags.c_contiguous:
        return False
    steps = [abs(s) for s, n in zip(tensor.strides, tensor.shape, strict=True) if n > 1]
    return len(steps) > 1 and steps[0] < steps[-1]


def mode_product(tensor: Array, matrix: Array, axis: int) -> Array:
    """Multiply axis `axis` of `tensor` by an (m, n) matrix."""
    if is_column_major(tensor):
        return mode_product(tensor.T, matrix, tensor.ndim - 1 - axis).T
    shape, is_numpy = tuple(tensor.shape), isinstance(tensor, np.ndarray)
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    result_shape = (*shape[:axis], matrix.shape[0], *shape[axis + 1 :])
    if after == 1 and before != 1:
        rows = tensor.reshape(before, shape[axis])
        if is_numpy:
            product = _by_row_groups(rows, matrix.T)
        else:  # PyTorch shrinks an axis up to twice as fast with the long side on the right.
            product = (matrix @ rows.T).T if len(matrix) < shape[axis] else rows @ matrix.T
    elif is_numpy and tensor.size and not tensor[(0,) * (axis + 1)].flags.c_contiguous:
        # Merging the later axes of such a slab would copy it.
        product = np.empty(result_shape, np.result_type(tensor, matrix))
        np.matmul(matrix, np.moveaxis(tensor, axis, -2), out=np.moveaxis(product, axis, -2))
    elif before == 1:
        product = matrix @ tensor.reshape(shape[axis], after)
    else:
        product = matrix @ tensor.reshape(before, shape[axis], after)
    return product.reshape(result_shape)


def _by_row_groups(rows: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return rows @ right from products so small that BLAS copies nothing: up to 2x faster."""
    (length, width), size = right.shape, _UNPACKED_PRODUCT // max(right.size, 1)
    if not _FEWEST_IN_GROUP <= size < len(rows):
        return rows @ right
    size -= size % thresholds.THIN_ROWS
    right, split = np.ascontiguousarray(right), len(rows) - len(rows) % size
    product = np.empty((len(rows), width), np.result_type(rows, right))
    groups = rows[:split].reshape(-1, size, length)
    np.matmul(groups, right, out=product[:split].reshape(-1, size, width))
    np.matmul(rows[split:], right, out=product[split:])
    return product


def cheapest_order(shape: Sequence[int], sizes: dict[int, int], contiguous_axis: int) -> list[int]:
    """Order the axes that shrink to `sizes` by their cost per fraction of the tensor removed."""

    def cost(axis: int) -> float:
        packing = 0 if axis == contiguous_axis else _PACKING_COST
        removed = 1 - sizes[axis] / shape[axis]
        return (sizes[axis] + packing) / removed if removed > 0 else math.inf

    return sorted(sizes, key=cost)


def contiguous_axis(tensor: Array, shape: Sequence[int] = ()) -> int:
    """Return the axis that varies fastest in memory. Flat rows may be read in another `shape`."""
    return 0 if is_column_major(tensor) else len(shape or tensor.shape) - 1


def project(tensor: Array, factors: Factors) -> Array:
    """Multiply each axis by the transpose of its factor."""
    sizes = {axis: factor.shape[1] for axis, factor in enumerate(factors) if factor is not None}
    for axis in cheapest_order(tensor.shape, sizes, contiguous_axis(tensor)):
        tensor = mode_product(tensor, factors[axis].T, axis)
    return tensor


def expand(core: Array, factors: Factors) -> Array:
    """Multiply each axis by its factor, the sample axis first."""
    if factors[0] is not None:
        core = mode_product(core, factors[0], 0)
    # The last product is the largest, and an early axis makes it the fastest.
    for axis in range(len(factors) - 1, 0, -1):
        if factors[axis] is not None:
            core = mode_product(core, factors[axis], axis)
    return core


def sample_cores(core: Array, sample_factor: Array | None, rows: slice) -> Array:
    """Return the cores of some samples."""
    return core[rows] if sample_factor is None else mode_product(core, sample_factor[rows], 0)


def without(factors: Factors, *axes: int) -> list[Array]:
    """Return `factors` with the given axes left alone."""
    return [None if axis in axes else factor for axis, factor in enumerate(factors)]


def along(axis: int, factor: Array, n_axes: int) -> list[Array]:
    """Return one factor or map, with all other axes left alone."""
    return [factor if each == axis else None for each in range(n_axes)]


def only(factors: Factors, *axes: int) -> list[Array]:
    """Return `factors` with all other axes left alone."""
    return [factor if axis in axes else None for axis, factor in enumerate(factors)]


def flatten_samples(tensor: Array) -> Array:
    """View a stack of samples as one row per sample."""
    return tensor.reshape(tensor.shape[0], math.prod(tensor.shape[1:]))


def unfold(tensor: Array, axis: int) -> Array:
    """Return the matrix whose columns are the fibres along `axis`."""
    length = tensor.shape[axis]
    if axis == tensor.ndim - 1:
        return tensor.reshape(-1, length).T
    return move_axis(tensor, axis, 0).reshape(length, -1)


def fibres(tensor: Array, axis: int) -> Array:
    """Unfold with the columns in whichever order is cheapest."""
    if is_column_major(tensor):
        return unfold(tensor.T, tensor.ndim - 1 - axis)
    return unfold(tensor, axis)


def slabs(tensor: Array, whole_axis: int, least_size: int) -> list[Array]:
    """Cut a NumPy array across its slowest other axis, into views that can stay in cache."""
    if not isinstance(tensor, np.ndarray):
        return [tensor]
    count = tensor.size // max(thresholds.PIECE_SIZE, least_size)
    others = [axis for axis, length in enumerate(tensor.shape) if axis != whole_axis and length > 1]
    if count <= 1 or not others:
        return [tensor]
    across = others[-1 if is_column_major(tensor) else 0]
    return np.array_split(tensor, min(count, tensor.shape[across]), across)


def gram(tensor: Array, axis: int, in_float64: bool = False) -> Array:
    """Return the Gram matrix of the slices along `axis`, in float64 if `in_float64`."""
    if is_column_major(tensor) and tensor.size > 2 * thresholds.PIECE_SIZE:
        # Slabs of such arrays are thick, and unfolding copies them.
        across = max((a for a in range(tensor.ndim) if a != axis), key=tensor.shape.__getitem__)
        if tensor.shape[across] > 1 and tensor.shape[axis] ** 2 <= thresholds.PIECE_SIZE // 2:
            return sum(gram(half, axis, in_float64) for half in np.array_split(tensor, 2, across))
    matrix = fibres(as_float(tensor, 64) if in_float64 else tensor, axis)
    return matrix @ matrix.T


def row_dots(left: Array, right: Array) -> Array:
    """Return the inner product of each pair of samples."""
    left, right = flatten_samples(left), flatten_samples(right)
    return (left[:, None, :] @ right[:, :, None]).reshape(-1)


def slice_sums(tensor: np.ndarray) -> list[np.ndarray]:
    """Return, for each axis, the sum of each slice along it."""
    if tensor.ndim == 1:
        return [tensor]
    # Each axis sums what the one before it left, so the tensor is read only twice.
    return [flatten_samples(tensor).sum(1), *slice_sums(tensor.sum(0))]


def squared_norms(tensor: Array, run: float = math.inf) -> Array:
    """Return each sample's squared norm, in float64 where the backend has it.

    It is summed from dot products of at most `run` entries.
    """
    rows = flatten_samples(tensor)
    n_rows, width = rows.shape
    if precision(rows).bits == 32:  # Errors are differences of these sums, so limit roundoff.
        run = min(run, _FLOAT32_RUN)
    if width <= run or not n_rows:
        return as_float(row_dots(rows, rows), 64)
    split = width - width % int(run)
    runs = rows[:, :split].reshape(n_rows, -1, 1, int(run))
    sums = runs @ runs.reshape(n_rows, -1, int(run), 1)
    total = as_float(sums.reshape(n_rows, -1), 64).sum(1)
    return total + squared_norms(rows[:, split:]) if split < width else total


def squared_norm(tensor: Array) -> float:
    """Return the squared Frobenius norm."""
    if not isinstance(tensor, np.ndarray):
        return float(squared_norms(tensor).sum())
    if is_column_major(tensor):
        tensor = tensor.T.reshape(-1, tensor.shape[0])  # a view, also of a slab
    if tensor.flags.c_contiguous:
        # Unlike matmul, vdot hands BLAS a misaligned array as it is, which can crash the process.
        if tensor.dtype == np.float64 and tensor.flags.aligned:
            return float(np.vdot(tensor, tensor))
        tensor = tensor.reshape(1, -1)
    # With many short dot products, NumPy releases the GIL.
    run = max(tensor.size // _GIL_FREE_RESULTS, _SHORTEST_RUN)
    return float(squared_norms(tensor, run).sum())


def cancels(difference: float | Array, total: float | Array, sample: Array) -> Array:
    """Return whether a difference of squared norms suffers cancellation, relative to `total`."""
    return difference < _CANCELLATION_MARGIN * math.sqrt(precision(sample).eps) * total

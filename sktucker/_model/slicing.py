"""Rebuild part of a Tucker tensor."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.backend import Array, concatenate, full_precision, move_axis, take, to_numpy
from .._kernels.products import Factors, mode_product
from .._passes.memory import require_memory
from .._tensors.ranks import compressed_axes
from .decomposition import model_shape

# One scattered entry costs as much to build as this many that lie side by side.
_SCATTERED_COST = 100


@full_precision()
def reconstruct_slices(core: Array, factors: Factors, mean: Array | None, index: Any) -> Array:
    """Return `tensor[index]`, expanding only the slices that the index touches."""
    touched, remapped = split_index(index, list(model_shape(core, factors)))
    if points := scattered_points(touched, remapped):
        values = _at_points(core, factors, mean, [at.ravel() for at in points])
        return values.reshape(points[0].shape)
    needed = tuple(map(len, touched))
    require_memory(
        math.prod(needed) * core.dtype.itemsize,
        f"A dense reconstruction of shape {needed}",
        "Pass an index that picks a part, such as reconstruct(numpy.s_[:10, :100]).",
    )
    values = expand_cheaply(*narrowed(core, factors, touched))
    if mean is not None:
        for axis, positions in enumerate(touched[1:]):
            mean = take(mean, positions, axis)
        values = values + mean
    # The caller must not get a view of the core.
    return (take(core, touched[0], 0) if values is core else values)[remapped]


def scattered_points(touched: list[np.ndarray], remapped: tuple[Any, ...]) -> list[np.ndarray]:
    """Return the places that an index picks, if they are few among those that it touches."""
    picks = [each for each in remapped if each is not Ellipsis]
    if len(picks) != len(touched) or any(p is None or isinstance(p, slice) for p in picks):
        return []
    points = np.broadcast_arrays(*(at[pick] for at, pick in zip(touched, picks, strict=True)))
    are_few = math.prod(map(len, touched)) > _SCATTERED_COST * points[0].size > 0
    return list(points) if are_few else []


def narrowed(core: Array, factors: Factors, touched: list[np.ndarray]) -> tuple[Array, Factors]:
    """Return the model of the touched slices alone, with every axis that shrinks multiplied out.

    No intermediate array is then larger than the result.
    """
    left: list[Array] = [None] * len(factors)
    for axis in sorted(range(core.ndim), key=lambda a: len(touched[a]) / core.shape[a]):
        factor, positions = factors[axis], touched[axis]
        if factor is None:
            is_whole = np.array_equal(positions, np.arange(core.shape[axis]))
            core = core if is_whole else take(core, positions, axis)
        elif len(positions) < core.shape[axis]:
            core = mode_product(core, take(factor, positions, 0), axis)
        else:
            left[axis] = take(factor, positions, 0)
    return core, left


def expand_cheaply(core: Array, factors: Factors) -> Array:
    """Multiply each axis by its factor, and last the one that grows most."""
    for axis in sorted(compressed_axes(factors), key=lambda a: len(factors[a]) / core.shape[a]):
        core = mode_product(core, factors[axis], axis)
    return core


def _at_points(
    core: Array, factors: Factors, mean: Array | None, points: list[np.ndarray]
) -> Array:
    """Return scattered entries, one by one."""
    alone = [axis for axis, factor in enumerate(factors) if factor is None]
    rest, values = [axis for axis in range(core.ndim) if axis not in alone], []
    for place, axis in enumerate(alone):
        core = move_axis(core, axis, place)
    step = math.ceil(thresholds.PIECE_SIZE / math.prod(core.shape[len(alone) :]))
    for start in range(0, len(points[0]), step):
        some = [at[start : start + step] for at in points]
        cores = core[tuple(some[axis] for axis in alone)] if alone else core[None]
        for axis in rest:
            rows = take(factors[axis], some[axis], 0)[:, None]
            cores = rows @ cores.reshape((len(cores), rows.shape[2], -1))
        values.append(cores.reshape(-1))
    return concatenate(values) if mean is None else concatenate(values) + mean[tuple(points[1:])]


def split_index(index: Any, shape: list[int]) -> tuple[list[np.ndarray], tuple[Any, ...]]:
    """Return the positions that each axis needs, and the index into just those."""
    entries = _without_multi_axis_masks(index if isinstance(index, tuple) else (index,), shape)
    used = sum(entry is not None and entry is not Ellipsis for entry in entries)
    ellipses = sum(entry is Ellipsis for entry in entries)
    if used > len(shape) or ellipses > 1:
        raise IndexError(
            f"The fitted tensor has shape {tuple(shape)}, so an index takes at most "
            f"{len(shape)} entries and one '...'."
        )
    touched: list[np.ndarray] = []
    remapped: list[Any] = []
    for entry in entries if ellipses else [*entries, Ellipsis]:
        if entry is Ellipsis:
            skipped = shape[len(touched) : len(touched) + len(shape) - used]
            touched += [np.arange(length) for length in skipped]
        elif entry is not None:
            positions, entry = _positions(entry, len(touched), shape[len(touched)])
            touched.append(positions)
        remapped.append(entry)
    return touched, tuple(remapped)


def _without_multi_axis_masks(entries: tuple[Any, ...], shape: list[int]) -> list[Any]:
    """Replace each boolean mask over several axes by the positions along each."""
    arrays = [
        e if e is None or e is Ellipsis or isinstance(e, slice) else to_numpy(e) for e in entries
    ]
    are_multi_axis = [isinstance(a, np.ndarray) and a.dtype == bool and a.ndim > 1 for a in arrays]
    spans = [
        a.ndim if is_multi_axis else int(a is not None and a is not Ellipsis)  # type: ignore[union-attr]
        for a, is_multi_axis in zip(arrays, are_multi_axis, strict=True)
    ]
    flat: list[Any] = []
    axis = 0
    for entry, is_multi_axis, span in zip(entries, are_multi_axis, spans, strict=True):
        if is_multi_axis and (given := to_numpy(entry).shape) != tuple(shape[axis : axis + span]):
            raise IndexError(
                f"A boolean mask of shape {given} does not match the fitted shape {tuple(shape)} "
                f"from axis {axis} on."
            )
        flat += to_numpy(entry).nonzero() if is_multi_axis else [entry]
        axis += len(shape) - sum(spans) if entry is Ellipsis else span
    return flat


def _positions(entry: Any, axis: int, length: int) -> tuple[np.ndarray, Any]:
    if isinstance(entry, slice):
        return np.arange(*entry.indices(length)), slice(None)
    wanted = to_numpy(entry)
    if wanted.dtype == bool and wanted.shape == (length,):
        wanted = np.flatnonzero(wanted)
    if wanted.size and (
        wanted.dtype.kind not in "iu" or wanted.min() < -length or wanted.max() >= length
    ):
        raise IndexError(
            f"Axis {axis} has length {length}; index it with a slice, integers from "
            f"{-length} to {length - 1} or a boolean mask of that length, not {entry!r}."
        )
    positions, inverse = np.unique(wanted.astype(np.intp) % length, return_inverse=True)
    return positions, inverse.reshape(wanted.shape) if wanted.ndim else 0

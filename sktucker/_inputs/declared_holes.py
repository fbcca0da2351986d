"""Mask the holes that a container declares by fill values or by a valid range."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._kernels.backend import to_numpy
from .._passes.opening import is_dask_array, is_stored
from .._passes.stores import chunk_shape, exclusive
from .._warnings import warn
from .attributes import as_text, attributes_of
from .fills import Fills, fills_of
from .labels.record import is_labelled
from .lists import arrays_in
from .sparse import is_sparse
from .tiff import fills_of_tiff, is_tiff
from .wrappers import dataset_behind, has_own

# A valid range is checked on this many entries, in this many runs of samples, not on a whole file.
_PROBE_SIZE, _PROBE_RUNS = 2**20, 3
# Data products flag cloud, water and the like by at most this many values outside the valid range.
_MAX_FLAG_VALUES = 16
# A range that excludes more than this fraction of the values may be stale. Bad readings are rare,
# whereas subtracting a mean makes about half of all values negative.
_STALE_FRACTION = 1 / 3


def declared_fills(X: Any) -> Fills | None:
    """Return the markers and the range that the attributes of `X`, or of its samples, declare."""
    declared = (fills_of_tiff(a) if is_tiff(a) else fills_of(a) for a, _ in arrays_in(X))
    found = [fills for fills in declared if fills is not None]
    values = tuple(dict.fromkeys(value for fills in found for value in fills.values))
    return replace(found[0], values=values) if found else None


def note_on_holes(X: Any) -> str:
    """Return a sentence for an error message, which names what `X` declares as missing."""
    if (fills := declared_fills(X)) is None:
        return ""
    parts = [fills.marker_text] if fills.values else []
    parts += [f"values outside {fills.range_text}"] if fills.has_range else []
    return f"Its attributes declare as missing: {', '.join(parts)}. " if parts else ""


def converts_on_read(X: Any) -> bool:
    """Return whether `X` is an h5py `astype` view, or a SciPy netCDF variable that unpacks."""
    return dataset_behind(X) is not X or (has_own(X, "maskandscale") and bool(X.maskandscale))


def mask_before_conversion(X: Any, fills: Fills) -> Any:
    """Find the holes in the stored values, and then convert those as the reader of `X` would."""
    if (dataset := dataset_behind(X)) is not X:
        return CastStore(mask_fills(dataset, fills), np.dtype(X._dtype))
    return _unpacked_like_scipy(np.ma.MaskedArray(mask_fills(X.data, fills)), X)


def _unpacked_like_scipy(data: np.ma.MaskedArray, variable: Any) -> np.ma.MaskedArray:
    if not (packing := attributes_of(variable, ["scale_factor", "add_offset"])):
        return data
    values = data.data.astype(np.float64) * packing.get("scale_factor", 1)
    return np.ma.MaskedArray(values + packing.get("add_offset", 0), data.mask)


def warn_of_lost_sign(X: Any, data: Any) -> None:
    """Warn if `_Unsigned` data has negative floats, whose sign can no longer be corrected."""
    declared = attributes_of(X, ["_Unsigned"]).get("_Unsigned")
    # xarray moves the attribute to `encoding`, but applies it only if it is in lower case.
    if is_labelled(X) and as_text(moved := X.encoding.get("_Unsigned", "true")) != "true":
        declared = moved
    if as_text(declared).lower() != "true":
        return
    with exclusive(data):
        dtype, shape = data.dtype, tuple(data.shape)
    if (
        getattr(dtype, "kind", "") == "f"
        and math.prod(shape) > 0
        and (_probe(data, shape) < 0).any()
    ):
        warn(
            "The data has the attribute _Unsigned='true', but holds negative floats, which are "
            "read as they are. Convert the integers to unsigned ones before casting them, or "
            "delete the attribute."
        )


def mask_fills(data: Any, fills: Fills) -> Any:
    """Mask the holes of an array, and give its integers the sign that `_Unsigned` declares."""
    if is_dask_array(data) and is_sparse(data):
        return data
    with exclusive(data):
        shape, has_other_sign = tuple(data.shape), _has_other_sign(data.dtype, fills)
    if 0 in shape or any(map(math.isnan, shape)):
        return data  # It is refused later.
    if fills.has_range and _is_stale(fills, _with_declared_sign(_probe(data, shape), fills)):
        warn(
            f"Much of the data lies outside its attribute {fills.range_text}, which may be left "
            "from before some arithmetic, so that range is ignored. Delete the attribute, or set "
            "the invalid values to NaN."
        )
        fills = replace(fills, low=-math.inf, high=math.inf)
        if not (fills.values or has_other_sign):
            return data
    if is_dask_array(data):
        meta = _masked(np.empty((0,) * data.ndim, data.dtype), fills)
        return data.map_blocks(_masked, fills, meta=meta)
    if is_sparse(data) and not has_other_sign:
        entries = _probe(data, shape)
        if not (fills.is_marker(entries) | fills.is_outside(entries)).any():
            return data
    if shape and (is_sparse(data) or is_stored(data)):
        return MaskedStore(data, fills)
    masked = _masked(_read(data, ...), fills)
    if masked.mask.any() or not shape:
        return masked
    return masked.data if has_other_sign else data


class MaskedStore:
    """A store, or a sparse array, whose parts are masked as they are read."""

    def __init__(self, store: Any, fills: Fills) -> None:
        self._store, self._fills, self.dtype = store, fills, fills.dtype
        with exclusive(store):
            self.shape, self.chunks = tuple(store.shape), chunk_shape(store)

    def __getitem__(self, index: Any) -> np.ma.MaskedArray:
        return _masked(_read(self._store, index), self._fills)


class CastStore:
    """A store whose parts are cast as HDF5 casts them, and keep their mask."""

    def __init__(self, store: Any, dtype: np.dtype) -> None:
        self._store, self.dtype = store, dtype
        with exclusive(store):
            self.shape, self.chunks = tuple(store.shape), chunk_shape(store)

    def __getitem__(self, index: Any) -> np.ma.MaskedArray:
        values = np.asarray(part := _read(self._store, index))
        with np.errstate(all="ignore"):
            cast = values.astype(self.dtype)
        if self.dtype.kind in "iu":  # HDF5 clips what NumPy would wrap around.
            low, high = np.iinfo(self.dtype).min, np.iinfo(self.dtype).max
            cast[values < low], cast[values > high] = low, high
        return np.ma.MaskedArray(cast, np.ma.getmaskarray(part))


def _has_other_sign(dtype: Any, fills: Fills) -> bool:
    return {getattr(dtype, "kind", ""), fills.dtype.kind} == {"i", "u"}


def _with_declared_sign(values: np.ndarray, fills: Fills) -> np.ndarray:
    return values.astype(fills.dtype) if _has_other_sign(values.dtype, fills) else values


def _read(data: Any, index: Any) -> np.ndarray:
    if is_dask_array(data):
        return np.asanyarray(data[index].compute())
    with exclusive(data):
        part = data[index]
    part = part.todense() if is_sparse(part) else part
    return part if isinstance(part, np.ma.MaskedArray) else to_numpy(part)


def _masked(block: np.ndarray, fills: Fills) -> np.ma.MaskedArray:
    values = _with_declared_sign(np.asarray(block), fills)
    holes = fills.is_marker(values)
    holes |= np.ma.getmask(block)
    if fills.has_range:
        outside = fills.is_outside(values) & ~holes
        if not _are_flags(values[outside], fills):
            warn(
                f"Some values lie outside the data's attribute {fills.range_text}, and are taken "
                "as missing. If they are good, delete or correct the attribute."
            )
        holes |= outside
    fill = fills.values[0] if fills.values and not fills.reader_masks else None
    return np.ma.MaskedArray(values, holes, fill_value=fill)


def _probe(data: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Read all of a small array, or evenly spaced runs of samples of a large one."""
    if is_sparse(data):  # These are all its values.
        return np.append(data.asformat("coo").data, data.fill_value)
    if math.prod(shape) <= _PROBE_SIZE:
        return np.ma.compressed(_read(data, ...))
    length = max(_PROBE_SIZE // (_PROBE_RUNS * math.prod(shape[1:])), 1)
    starts = np.unique(np.linspace(0, shape[0] - length, _PROBE_RUNS).astype(int)).tolist()
    runs = [slice(start, start + length) for start in starts]
    if is_dask_array(data):  # The runs may depend on one expensive step, such as a mean.
        import dask

        return np.concatenate(list(map(np.ma.compressed, dask.compute(*(data[r] for r in runs)))))
    return np.concatenate([np.ma.compressed(_read(data, run)) for run in runs])


def _is_stale(fills: Fills, values: np.ndarray) -> bool:
    """Return whether a valid range no longer fits the data, as happens after arithmetic."""
    values = values[np.isfinite(values) & ~fills.is_marker(values)]
    outside = values[fills.is_outside(values)]
    # One distinct value outside the range is a fill value, however often it occurs.
    if (n_distinct := len(np.unique(outside))) <= 1:
        return False
    if len(outside) == len(values):
        return True
    is_common = len(outside) > _STALE_FRACTION * len(values)
    is_varied = is_common and n_distinct > _STALE_FRACTION * len(np.unique(values))
    return (is_varied or fills.may_be_packed) and not _are_flags(outside, fills)


def _are_flags(outside: np.ndarray, fills: Fills) -> bool:
    """Return whether values look like flags: few, integral or repeated, and far from the range."""
    distinct, counts = np.unique(outside, return_counts=True)
    if len(distinct) > _MAX_FLAG_VALUES:
        return False
    is_deliberate = (distinct == np.floor(distinct)) | (counts > 1)
    wider = replace(fills, low=fills.low - 1, high=fills.high + 1)
    return bool((is_deliberate & wider.is_outside(distinct)).all())

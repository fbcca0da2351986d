"""Turn the masks of other libraries into NumPy's own, without importing those libraries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._kernels.backend import backend_name, to_numpy
from .._passes.opening import is_dask_array
from .wrappers import has_own


def with_numpy_mask(X: Any) -> Any:
    """Return an array that carries a mask as NumPy's masked array, and anything else as it is."""
    if type(X) in (np.ndarray, list, tuple):
        return X
    if isinstance(X, np.ma.MaskedArray):
        # A subclass, or units under the mask, would follow the values into every result.
        is_plain = type(X) is np.ma.MaskedArray and type(X.data) is np.ndarray
        return X if is_plain else _masked(np.asarray(X), np.ma.getmask(X), X)
    if backend_name(X) == "pytorch" and has_own(X, "get_mask"):
        # PyTorch marks the entries that are there.
        values, present = (each.detach().to_dense() for each in (X.get_data(), X.get_mask()))
        values = values.float() if "bfloat" in str(values.dtype) else values
        return _masked(to_numpy(values), ~to_numpy(present))
    if is_dask_array(X):
        meta = with_numpy_mask(X._meta)
        return X if meta is X._meta else X.map_blocks(with_numpy_mask, meta=meta)
    # The `mask` of a netCDF4 variable is a switch, and that of a table is a method.
    if not has_own(X, "mask") or has_own(X, "set_auto_mask") or callable(mask := X.mask):
        return X
    if not (mask is None or isinstance(mask, (np.ndarray, np.bool_, bool)) or is_dask_array(mask)):
        return X
    if has_own(X, "unmasked"):
        values = X.unmasked
    elif isinstance(X, np.ndarray) or not has_own(X, "data"):
        values = X
    else:
        values = X.data
    if mask is None:
        return values if values is X else with_numpy_mask(values)
    if is_dask_array(values):
        import dask.array as da

        return da.ma.masked_where(da.broadcast_to(mask, values.shape).astype(bool), values)
    if (array := np.asarray(values)).dtype.kind not in "biufc":
        return X
    return _masked(array, np.asarray(mask, bool) | np.ma.getmask(values))


def stack_masked(samples: Sequence[Any]) -> np.ma.MaskedArray:
    """Stack samples of which some are masked, and keep the first one's `fill_value`."""
    stacked = np.ma.stack(samples)
    first = next(each for each in samples if isinstance(each, np.ma.MaskedArray))
    return _masked(stacked.data, stacked.mask, first)


def _masked(values: np.ndarray, mask: Any, template: Any = None) -> np.ma.MaskedArray:
    if mask is not np.ma.nomask and np.shape(mask) != values.shape:
        try:
            mask = np.broadcast_to(mask, values.shape).copy()
        except ValueError:
            raise ValueError(
                f"The data has shape {values.shape}, but its mask has shape {np.shape(mask)}. "
                "Give the mask the shape of the data."
            ) from None
    # Asking for `fill_value` would set it on the caller's array, and its default may not fit.
    fill = getattr(template, "_fill_value", None)
    if fill is not None and np.array(fill).astype(values.dtype) != fill:
        fill = None if values.dtype.kind != "f" else fill
    return np.ma.MaskedArray(values, mask, fill_value=fill)

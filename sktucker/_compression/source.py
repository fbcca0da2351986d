"""Open an array for compression, and record the metadata that `decompress` restores."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs.declared_holes import declared_fills
from .._inputs.fills import IN_STORED_DTYPE
from .._inputs.labels.record import Labels, all_labels_of, is_labelled
from .._inputs.shapes import tensor_shape
from .._passes import Reader, open_reader
from .._passes.opening import is_dask_array
from .._passes.stores import exclusive
from .compressed import as_tensor_shape
from .exact import is_long_double
from .own_values import LARGEST_EXACT, own_values, read_samples

# In xarray's `encoding`, these CF attributes are text. Most name other variables.
_TEXTS = (
    "grid_mapping", "bounds", "climatology", "cell_measures", "formula_terms", "geometry",
    "ancillary_variables", "_Unsigned",
)  # fmt: skip
_MARKERS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")


@dataclass(frozen=True)
class Source:
    """The array as it was given, and a reader of it in float64."""

    data: Any
    reader: Reader
    shape: tuple[int, ...]
    dtype: np.dtype
    is_masked: bool
    is_rounded: bool
    """Whether `data` already differs from the caller's values, since no one dtype holds them."""
    marks_holes: bool
    """Whether the caller's holes are values that its attributes declare, and not a mask."""
    markers: tuple[Any, ...]
    """The values that would be read as holes, so no other entry may be decoded as one."""
    labels: Labels | None
    name: str | None
    encoding: dict[str, Any]

    @staticmethod
    def of(X: Any) -> Source:
        """Open whatever `fit` takes, and also a vector or a number."""
        data, is_rounded = own_values(X)
        with exclusive(data):
            shape = tuple(map(int, data.shape))
        if len(shape) < 2:
            data = read_samples(data).reshape(as_tensor_shape(shape))
        reader = open_reader(data, tensor_shape(data, None), allow_missing=True, bits=64)
        # Only a part that has been read shows what netCDF unpacks, and whether it masks.
        first = data._meta if is_dask_array(data) else read_samples(data, slice(0, 1))
        fills, encoding = declared_fills(X), _encoding_of(X)
        is_marked = fills is not None and not fills.reader_masks
        markers = [*fills.values] if fills and is_marked else []
        if not encoding.keys() & set(_PACKING):  # Packed markers are not in the units of the data.
            markers += [each for key in _MARKERS for each in np.ravel(encoding.get(key, []))]
        labels, name = all_labels_of(X)
        return Source(
            data,
            reader,
            shape,
            first.dtype.newbyteorder("="),
            np.ma.isMaskedArray(first) and not is_marked,
            is_rounded,
            is_marked,
            tuple(markers),
            labels and _with_sign_of(first.dtype, labels),
            name,
            encoding,
        )

    def is_rounded_by_float64(self, largest: float) -> bool:
        """Return whether the reader may have changed values of up to this magnitude."""
        is_large_integer = self.dtype.kind in "iu" and largest >= LARGEST_EXACT
        return self.is_rounded or is_large_integer or is_long_double(self.dtype)


def _with_sign_of(dtype: np.dtype, labels: Labels) -> Labels:
    """Give the markers and the range the sign that `_Unsigned` has given the values."""
    attrs = dict(labels["attrs"])
    for key in attrs.keys() & set(IN_STORED_DTYPE) if "_Unsigned" in attrs else ():
        if {(numbers := np.asarray(attrs[key])).dtype.kind, dtype.kind} == {"i", "u"}:
            attrs[key] = numbers.astype(dtype) if numbers.itemsize == dtype.itemsize else attrs[key]
    return {**labels, "attrs": list(attrs.items())}


def _encoding_of(X: Any) -> dict[str, Any]:
    """Copy what xarray's reader has moved out of the attributes, and its writer puts back."""
    given = getattr(X, "encoding", {}) if is_labelled(X) else {}
    encoding = {key: given[key] for key in _TEXTS if isinstance(given.get(key), str)}
    for key in (*_MARKERS, *_PACKING):
        number = np.array(given.get(key))
        if number.dtype.kind in "iuf" and not np.isnan(number).any():
            encoding[key] = number
    # The markers and any valid range are in the units of this dtype.
    if encoding.keys() & {*_PACKING, "_Unsigned"} and "dtype" in given:
        encoding["dtype"] = np.dtype(given["dtype"]).name
    return encoding

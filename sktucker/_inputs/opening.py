"""Open accepted data for reading, as a dense or a sparse tensor."""

from __future__ import annotations

from typing import Any, TypeAlias

from .._passes import Reader, open_reader
from .._tensors import ArrayTensor, DenseTensor
from .._tensors.sparse import Entries, SparseTensor
from .declared_holes import note_on_holes

Opened: TypeAlias = Reader | SparseTensor
"""The caller's data, ready to be worked on."""

Data: TypeAlias = DenseTensor | SparseTensor
"""The data as a tensor that can still be centred."""

Prepared: TypeAlias = ArrayTensor | Data
"""The data as a solver gets it."""


def open_data(
    data: Any, shape: tuple[int, ...], allow_missing: bool = False, given: Any = None
) -> Opened:
    """Open what `as_data` made of `given`, reading flat samples in `shape`."""
    if not isinstance(data, Entries):
        note = "" if allow_missing else note_on_holes(given)
        return open_reader(data, shape, allow_missing=allow_missing, note_on_holes=note)
    if allow_missing:
        raise ValueError(
            "In sparse X an absent entry is zero, so there are no holes to impute. To take such "
            "entries as zeros, use TuckerHOOI at its defaults, or pass X as a dense array. To "
            "have them imputed, pass a dense array with NaN where values are unknown."
        )
    return SparseTensor.open(data.with_samples_as(shape[1:]))


def allows_holes(data: Opened) -> bool:
    """Return whether data was opened to take NaN as missing."""
    return isinstance(data, Reader) and data.preparation.allow_missing


def as_tensor(data: Opened) -> Data:
    """Wrap opened data in the tensor interface that solvers use."""
    return DenseTensor(data) if isinstance(data, Reader) else data

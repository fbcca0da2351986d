"""What a compressed file holds, and the array and the model that it stands for."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._archive.json_values import from_plain, to_plain
from .._archive.labels import restored, storable
from .._estimators.hosvd import TuckerHOSVD, hosvd_from
from .._inputs.labels.record import Labels
from .._kernels.products import Factors
from .._kernels.threads import single_threaded_blas
from .._model.decomposition import Decomposition, n_parameters
from .._model.slicing import reconstruct_slices
from .._passes.memory import require_memory, working_bytes
from .._tensors.ranks import Ranks, core_shape, feasible_ranks
from .exact import exact_array, is_long_double
from .expansion import Conversion, expand_part
from .hole_masks import check_holes, check_other_markers, unpack_holes, unpack_other_markers
from .quantized import unpack_model

DTYPES = (
    "bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64",
    "float16", "float32", "float64", "longdouble",
)  # fmt: skip
_ADDED_IN_3 = (
    "bounds", "n_reflections", "fill_value", "marker", "other_markers", "avoided", "encoding",
)  # fmt: skip
_NUMBERS = ("offset", "unit", "step", "factor_step", "error", "norm")


@dataclass(frozen=True)
class Compressed:
    """An array, as `offset + unit * model`. `error` and `norm` are in those units too."""

    shape: tuple[int, ...]
    dtype: str
    is_masked: bool
    ranks: Ranks | None
    """`None` if `values` holds the array's own bytes."""
    offset: float
    unit: float
    step: float
    factor_step: float
    error: float
    norm: float
    """Of the observed entries, less the offset."""
    values: bytes
    holes: bytes | None = None
    labels: Labels | None = None
    name: str | None = None
    n_slabs: int = 1
    bounds: tuple[float, float] | None = None
    """The range that the values are clipped to."""
    n_reflections: Ranks | None = None
    """For each axis without a rank, the size of its rotation, if it has one."""
    fill_value: Any = None
    """That of a masked array, as an array without axes, unless it is NumPy's default."""
    marker: np.ndarray | None = None
    """The usual value at the holes of an array without a mask."""
    other_markers: list[bytes] | None = None
    """The places of the holes that have other values, and those values."""
    avoided: tuple[float, ...] | None = None
    """The markers within `bounds`, which only holes may be decoded as."""
    encoding: dict[str, Any] | None = None
    """The entries of a DataArray's `encoding` that xarray needs to write it as it was."""
    parts: tuple[np.ndarray, Factors] | None = None
    """Once decoded, the core and the factors, or the array's own values and no factors."""

    @property
    def version(self) -> int:
        """The oldest format that holds all of this."""
        is_new = any(getattr(self, name) is not None for name in _ADDED_IN_3)
        return 3 if is_new or self.dtype == "longdouble" else 2

    def to_header(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Return the JSON header, and add the arrays that it names."""
        parts = {
            each.name: value
            for each in fields(self)
            if (value := getattr(self, each.name)) is not None or each.name not in _ADDED_IN_3
        }
        del parts["parts"]
        parts["labels"] = self.labels and storable(self.labels)
        parts |= _with_streams(parts, lambda stream: np.frombuffer(stream, np.uint8))
        return {name: to_plain(value, name, arrays) for name, value in parts.items()}

    @staticmethod
    def from_header(header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Compressed:
        """Undo `to_header`, and check all that can be checked without decoding."""
        parts = from_plain({"dict": header}, arrays)
        parts |= _with_streams(parts, np.ndarray.tobytes)
        file = Compressed(
            **parts | {"parts": None, "labels": restored(None, parts["labels"], parts["shape"])}
        )
        ranks = file.tensor_shape if file.ranks is None else file.ranks
        counts = file.n_reflections or (None,) * len(ranks)
        for problem, holds in {
            "shape": type(file.shape) is tuple
            and all(type(n) is int and n > 0 for n in file.shape),
            "ranks": _are_ranks(ranks, file.tensor_shape),
            "n_reflections": _are_ranks(counts, file.tensor_shape)
            and not any(rank and count for rank, count in zip(ranks, counts, strict=True)),
            "n_slabs": type(file.n_slabs) is int and 0 < file.n_slabs <= len(file.values),
            "dtype": file.dtype in DTYPES,
            "numbers": _are_numbers(tuple(parts[name] for name in _NUMBERS)),
            "scale": min(file.unit, file.step, file.factor_step) > 0 <= min(file.error, file.norm),
            "holes": type(file.is_masked) is bool
            and (
                file.holes is None
                or file.is_masked
                or file.marker is not None
                or np.dtype(file.dtype).kind == "f"
            ),
            "bounds": file.bounds is None
            or (_are_numbers(file.bounds) and len(file.bounds) == 2 and operator.le(*file.bounds)),
            "avoided": file.avoided is None
            or (
                _are_numbers(file.avoided)
                and all(file.bounds and file.bounds[0] < v < file.bounds[1] for v in file.avoided)
            ),
            "fill_value": file.fill_value is None or file._is_value(file.fill_value),
            "marker": file.other_markers is None
            if file.marker is None
            else file._is_value(file.marker),
            "encoding": file.encoding is None or type(file.encoding) is dict,
            "name": file.name is None or type(file.name) is str,
        }.items():
            if not holds:
                raise ValueError(f"its header has invalid {problem}")
        return file

    def _is_value(self, array: Any) -> bool:
        """Return whether something is an array without axes, of the file's dtype."""
        dtype = stored_dtype(np.dtype(self.dtype))
        return isinstance(array, np.ndarray) and (array.shape, array.dtype) == ((), dtype)

    @property
    def tensor_shape(self) -> tuple[int, ...]:
        """The shape with at least two axes, as a model needs."""
        return as_tensor_shape(self.shape)

    @property
    def conversion(self) -> Conversion:
        """What takes the model's values to the array's."""
        return Conversion(
            self.unit, self.offset, np.dtype(self.dtype), self.bounds, self.avoided or ()
        )

    def decoded(self) -> Compressed:
        """Decode the values, and check the holes, so that all damage shows here."""
        if self.holes is not None:
            check_holes(self.holes, self.tensor_shape)
        if self.marker is not None and self.other_markers is not None:
            check_other_markers(self.other_markers, self.tensor_shape, self.marker.itemsize)
        # SciPy's BLAS and NumPy's would each keep idle threads spinning against the other.
        with single_threaded_blas():
            return replace(self, parts=self._decode())

    def _decode(self) -> tuple[np.ndarray, Factors]:
        shape, ranks = self.tensor_shape, self.ranks
        size = n_parameters(shape, ranks) if ranks else math.prod(shape)
        counts = self.n_reflections or (None,) * len(shape)
        size += sum(length * (count or 0) for length, count in zip(shape, counts, strict=True))
        require_memory(
            working_bytes(size),
            f"Decoding a core of shape {core_shape(shape, ranks or shape)} for an array of shape "
            f"{shape}",
            "Open the file on a machine with more memory. If that shape is wrong, it is damaged.",
        )
        if ranks is None:
            values = exact_array(
                self.values, shape, np.dtype(self.dtype), self.dtype == "longdouble"
            )
            return values, [None] * len(shape)
        steps = self.step, self.factor_step
        return unpack_model(self.values, self.n_slabs, *steps, shape, ranks, counts)

    def array(self, index: Any) -> Any:
        """Return a part of the array, with its holes."""
        core, factors = self.parts or self._decode()
        if n_added := len(factors) - len(self.shape):
            # The index knows nothing of the axes that a vector or a number was given.
            index = index if isinstance(index, tuple) else (index,)
            has_ellipsis = any(entry is Ellipsis for entry in index)
            index = (*index, *[...] * (not has_ellipsis), *[slice(None)] * n_added)
        if self.ranks is None:
            values = np.asarray(reconstruct_slices(core, factors, None, index))
        else:
            values = expand_part(core, factors, index, self.conversion)
        part = self._with_holes(values, index)
        return part.reshape(part.shape[: part.ndim - n_added])[()]

    def _with_holes(self, values: np.ndarray, index: Any) -> np.ndarray:
        is_hole: Any = np.ma.nomask
        if self.holes is not None:
            is_hole = unpack_holes(self.holes, self.tensor_shape, index)
            if self.marker is not None and self.other_markers is not None:
                found = unpack_other_markers(
                    self.other_markers, self.tensor_shape, self.marker, index
                )
                np.copyto(values, found, where=is_hole)
            elif self.marker is not None:
                values[is_hole] = self.marker
            elif values.dtype.kind == "f":
                values[is_hole] = np.nan
            elif self.fill_value is not None:
                values[is_hole] = self.fill_value
        if not self.is_masked:
            return values
        return np.ma.MaskedArray(values, is_hole, fill_value=self.fill_value)

    def model(self) -> TuckerHOSVD:
        """Return the same numbers as a fitted estimator, whose `mean_` is the offset."""
        (core, factors), shape = self.parts or self._decode(), self.tensor_shape
        require_memory(working_bytes(math.prod(shape[1:])), "The model's mean_", "Use decompress.")
        offset, unit = self.offset, self.unit
        if self.ranks is None:
            core, unit = core.astype(np.float64), 1.0
            if self.holes is not None:
                core[unpack_holes(self.holes, shape, ...)] = offset
            offset = offset if _can_subtract(core, offset) else 0.0
            core -= offset
        # An axis that the file leaves alone gets a factor here, as if it had its full rank.
        ranks = (None,) * len(shape) if self.ranks is None else feasible_ranks(shape, core.shape)
        return hosvd_from(
            Decomposition(core, factors, self.error),
            ranks,
            self.norm,
            unit,
            np.full(shape[1:], offset),
            self.labels if self.shape == shape else None,
        )


def as_tensor_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Give a vector or a number further axes of length 1."""
    return (*shape, *[1] * (2 - len(shape)))


def dtype_name(dtype: np.dtype) -> str:
    """Return the name that a dtype has in a file."""
    return "longdouble" if is_long_double(dtype) else dtype.name


def stored_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype in which a file holds a fill value or a marker."""
    return np.dtype(np.float64) if is_long_double(dtype) else dtype


def _with_streams(parts: dict[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    """Convert the parts of a header that are streams of bytes."""
    streams = {
        name: convert(parts[name]) for name in ("values", "holes") if parts[name] is not None
    }
    if parts.get("other_markers") is not None:
        streams["other_markers"] = [convert(each) for each in parts["other_markers"]]
    return streams


def _are_ranks(ranks: Any, shape: tuple[int, ...]) -> bool:
    return type(ranks) is tuple and all(
        rank is None or (type(rank) is int and 0 < rank <= length)
        for rank, length in zip(ranks, shape, strict=True)
    )


def _are_numbers(values: Any) -> bool:
    return type(values) is tuple and all(type(v) is float and math.isfinite(v) for v in values)


def _can_subtract(values: np.ndarray, offset: float) -> bool:
    """Return whether every value keeps half its digits if the offset is subtracted."""
    sizes = abs(values)
    smallest = float(sizes.min(initial=math.inf, where=sizes > 0))
    is_in_range = math.isfinite(float(sizes.max()) + abs(offset))
    return is_in_range and smallest >= math.sqrt(np.finfo(float).eps) * abs(offset)

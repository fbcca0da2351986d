"""What a file of format version 2 holds, and the array and the model that it stands for."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._estimators.hosvd import TuckerHOSVD
from .._inputs.labels import Labels
from .._kernels.products import Factors
from .._kernels.threads import own_threads
from .._model.decomposition import Decomposition, n_parameters
from .._model.slicing import reconstruct_slices
from .._passes.memory import require_memory, working_bytes
from .._tensors.ranks import Ranks, core_shape, lower_ranks
from ._entropy import Stream
from ._expansion import Conversion, expand_part
from ._hole_masks import check_holes, unpack_holes
from ._labels import restored, storable
from ._quantized import unpack_model
from ._values import decode, encode

DTYPES = (
    "bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64",
    "float16", "float32", "float64",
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
    parts: tuple[np.ndarray, Factors] | None = None
    """Once decoded, the core and the factors, or the array's own values and no factors."""

    def to_header(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Return the JSON header, and add the arrays that it names."""
        parts = {
            each.name: getattr(self, each.name) for each in fields(self) if each.name != "parts"
        }
        parts["labels"] = self.labels and storable(self.labels)
        for name in ("values", "holes"):
            parts[name] = parts[name] and np.frombuffer(parts[name], np.uint8)
        return {name: encode(value, name, arrays) for name, value in parts.items()}

    @staticmethod
    def from_header(header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Compressed:
        """Undo `to_header`, and check all that can be checked without decoding."""
        parts = decode({"dict": header}, arrays)
        for name in ("values", "holes"):
            parts[name] = None if parts[name] is None else parts[name].tobytes()
        file = Compressed(
            **parts | {"parts": None, "labels": restored(None, parts["labels"], parts["shape"])}
        )
        ranks = file.tensor_shape if file.ranks is None else file.ranks
        for problem, holds in {
            "shape": type(file.shape) is tuple
            and all(type(n) is int and n > 0 for n in file.shape),
            "ranks": type(ranks) is tuple
            and all(
                r is None or (type(r) is int and 0 < r <= n)
                for r, n in zip(ranks, file.tensor_shape, strict=True)
            ),
            "n_slabs": type(file.n_slabs) is int and 0 < file.n_slabs <= len(file.values),
            "dtype": file.dtype in DTYPES,
            "numbers": all(type(parts[n]) is float and math.isfinite(parts[n]) for n in _NUMBERS),
            "scale": min(file.unit, file.step, file.factor_step) > 0 <= min(file.error, file.norm),
            "holes": type(file.is_masked) is bool
            and (file.holes is None or file.is_masked or "float" in file.dtype),
            "name": file.name is None or type(file.name) is str,
        }.items():
            if not holds:
                raise ValueError(f"its header has invalid {problem}")
        return file

    @property
    def tensor_shape(self) -> tuple[int, ...]:
        """The shape with at least two axes, as a model needs."""
        return as_tensor_shape(self.shape)

    @property
    def conversion(self) -> Conversion:
        """What takes the model's values to the array's."""
        return Conversion(self.unit, self.offset, np.dtype(self.dtype))

    def decoded(self) -> Compressed:
        """Decode the values, and check the holes, so that all damage shows here."""
        if self.holes is not None:
            check_holes(self.holes, self.tensor_shape)
        # SciPy's BLAS and NumPy's would each keep idle threads spinning against the other.
        with own_threads():
            return replace(self, parts=self._decode())

    def _decode(self) -> tuple[np.ndarray, Factors]:
        shape, ranks = self.tensor_shape, self.ranks
        size = n_parameters(shape, ranks) if ranks else math.prod(shape)
        require_memory(
            working_bytes(size),
            f"Decoding a core of shape {core_shape(shape, ranks or shape)} for an array of shape "
            f"{shape}",
            "Open the file on a machine with more memory. If that shape is wrong, it is damaged.",
        )
        if ranks is None:
            stream, dtype = Stream(self.values), np.dtype(self.dtype).newbyteorder("<")
            planes = stream.read(size * dtype.itemsize).reshape(dtype.itemsize, size)
            stream.close()
            values = planes.T.copy().view(dtype).reshape(shape)
            return values.astype(self.dtype), [None] * len(shape)
        return unpack_model(self.values, self.n_slabs, self.step, self.factor_step, shape, ranks)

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
        is_hole: Any = np.ma.nomask
        if self.holes is not None:
            is_hole = unpack_holes(self.holes, self.tensor_shape, index)
            if values.dtype.kind == "f":
                values[is_hole] = np.nan
        part = np.ma.MaskedArray(values, is_hole) if self.is_masked else values
        return part.reshape(part.shape[: part.ndim - n_added])[()]

    def model(self) -> TuckerHOSVD:
        """Return the same numbers as a fitted estimator, whose `mean_` is the offset."""
        (core, factors), shape = self.parts or self._decode(), self.tensor_shape
        require_memory(working_bytes(math.prod(shape[1:])), "The model's mean_", "Use decompress.")
        if self.ranks is None:
            core = np.nan_to_num(core.astype(np.float64) / self.unit - self.offset / self.unit)
        # An axis that the file leaves alone gets a factor here, as if it had its full rank.
        ranks = (None,) * len(shape) if self.ranks is None else lower_ranks(shape, core.shape)
        model = TuckerHOSVD(ranks, sequential=True, center=True)
        model.mean_, model.n_features_in_ = np.full(shape[1:], self.offset), math.prod(shape[1:])
        model._sample_shape, model._flat_input = shape[1:], False
        model._labels = self.labels if self.shape == shape else None
        with own_threads():
            model._set_canonical(
                Decomposition(core, factors, self.error), ranks, self.norm, self.unit
            )
        return model


def as_tensor_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Give a vector or a number further axes of length 1."""
    return (*shape, *[1] * (2 - len(shape)))


def exact_bytes(array: np.ndarray, dtype: np.dtype) -> bytes:
    """Deflate an array's own bytes, the lowest of every entry first, so that like meets like."""
    little = np.ascontiguousarray(np.ma.filled(array, 0), dtype.newbyteorder("<"))
    return zlib.compress(little.reshape(-1, 1).view(np.uint8).T.tobytes())

"""Pick the TensorLy backend from an array's type, and fill in what it lacks.

TensorLy's active backend is never read or set: it is thread-local, and worker
processes do not inherit it.
"""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeAlias

import numpy as np
import tensorly

from .blas_limits import in_new_thread
from .torch_precision import full_torch_precision

_SINGLE, _DOUBLE = np.finfo(np.float32), np.finfo(np.float64)
_ROUNDING_UNITS = 10  # A short computation is off by up to this many units of machine precision.

Array: TypeAlias = Any
"""A NumPy, PyTorch or JAX array."""


def backend_name(array: Array) -> str:
    """Name the TensorLy backend that owns `array`; "numpy" for anything else."""
    if isinstance(array, np.ndarray):
        return "numpy"
    if "torch" in sys.modules and isinstance(array, sys.modules["torch"].Tensor):
        return "pytorch"
    if "jax" in sys.modules and isinstance(array, sys.modules["jax"].Array):
        return "jax"
    return "numpy"


@functools.cache
def _load_backend(name: str) -> Any:
    if name != "jax":
        return tensorly.backend.load_backend(name)
    # Importing TensorLy's JAX backend turns on 64-bit mode for the whole process.
    # A new thread sees that setting itself, not the override of a `with jax.enable_x64`.
    config = sys.modules["jax"].config
    was_enabled = in_new_thread(lambda: config.jax_enable_x64)
    try:
        return tensorly.backend.load_backend(name)
    finally:
        config.update("jax_enable_x64", was_enabled)


@contextmanager
def full_precision() -> Iterator[None]:
    """Multiply float32 in full: suspend autocast, and the TF32 and bfloat16 products.

    They keep at most 10 bits of the mantissa, which is too few for a decomposition.
    """
    torch, jax = sys.modules.get("torch"), sys.modules.get("jax")
    with ExitStack() as stack:
        if jax:
            stack.enter_context(jax.default_matmul_precision("highest"))
        if torch:
            stack.enter_context(full_torch_precision(torch))
        for device in ("cpu", "cuda", "mps", "xpu") if torch else ():
            with suppress(RuntimeError, TypeError):  # this PyTorch lacks the device
                if torch and torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
        yield


def backend_of(array: Array) -> Any:
    """Return the TensorLy backend object that owns `array`."""
    return _load_backend(backend_name(array))


def on_backend(array: Array, name: str) -> Array:
    """Convert an array for the TensorLy backend of this name."""
    if name not in (names := ("numpy", "pytorch", "jax")):
        raise ValueError(f"backend must be None or one of {names}, got {name!r}.")
    if name == backend_name(array):
        return array
    values = np.array(to_numpy(array), order="C")
    if name == "jax":  # It keeps float64 only in 64-bit mode.
        return importlib.import_module("jax.numpy").asarray(values)
    return values if name == "numpy" else importlib.import_module("torch").from_numpy(values)


def fft_of(array: Array) -> Any:
    """Return a module with `rfft` and `irfft` for `array`."""
    modules = {"numpy": "scipy.fft", "pytorch": "torch.fft", "jax": "jax.numpy.fft"}
    return importlib.import_module(modules[backend_name(array)])


def to_numpy(array: Array) -> np.ndarray:
    """Return `array` as a NumPy array, without a copy if it is one."""
    if backend_name(array) == "numpy":
        return np.asarray(array)
    if backend_name(array) == "pytorch":
        array = array.resolve_neg()  # NumPy cannot view a negation that PyTorch has put off.
    return np.asarray(backend_of(array).to_numpy(array))


def to_float64(array: Array | None) -> Array:
    """Return a C-ordered NumPy array in float64, and pass on `None`."""
    return None if array is None else np.ascontiguousarray(to_numpy(array), np.float64)


def to_scalars(array: Array) -> np.ndarray:
    """Read a short vector, such as a spectrum, as float64 for bookkeeping."""
    values = array if isinstance(array, np.ndarray) else array.tolist()
    return np.asarray(values, dtype=np.float64)


def cast_like(values: Array, reference: Array) -> Array:
    """Give `values` the type, dtype and device of `reference`."""
    if type(values) is type(reference) is np.ndarray:
        return values.astype(reference.dtype, copy=False)
    name = backend_name(reference)
    if name != backend_name(values):
        values = np.array(to_numpy(values), order="C")
    if name == "numpy":
        return np.asarray(values, dtype=reference.dtype)
    if name == "pytorch":
        torch = sys.modules["torch"]
        return torch.as_tensor(values, dtype=reference.dtype, device=reference.device).detach()
    values = sys.modules["jax"].numpy.asarray(values, dtype=reference.dtype)
    return _beside(values, reference)


def indices_like(indices: np.ndarray, reference: Array) -> Array:
    """Give integers the type and device of `reference`."""
    name = backend_name(reference)
    if name == "pytorch":
        return sys.modules["torch"].as_tensor(indices, device=reference.device)
    if name == "jax":
        return _beside(sys.modules["jax"].numpy.asarray(indices), reference)
    return indices


def _beside(values: Array, reference: Array) -> Array:
    """Put one JAX array where it can be combined with another."""
    jax, devices = sys.modules["jax"], reference.devices()
    if values.devices() == devices and _mesh_of(values) == _mesh_of(reference):
        return values
    if len(devices) == 1:
        return values if values.devices() == devices else jax.device_put(values, *devices)
    # Beside data that is sharded, an array that is bound to no device goes where it is needed.
    return jax.numpy.asarray(np.asarray(values)) if values.committed else values


def _mesh_of(array: Array) -> Any:
    return getattr(array.sharding, "mesh", None)


def auto_sharded(array: Array) -> Array:
    """Let JAX choose how results are sharded. The shards of `array` stay where they are.

    On the explicit axes that `jax.make_mesh` gives, every product would have to state that.
    """
    jax, mesh = sys.modules["jax"], _mesh_of(array)
    if array.is_fully_replicated or not getattr(mesh, "explicit_axes", None):
        return array
    if jax.sharding.get_abstract_mesh().explicit_axes:
        raise ValueError(
            "The JAX array is sharded along explicit axes, which sktucker cannot use while "
            "jax.set_mesh is in force. Make this call inside `with jax.set_mesh(None):`."
        )
    mesh = mesh.update(axis_types=(jax.sharding.AxisType.Auto,) * len(mesh.axis_names))
    return jax.device_put(array, array.sharding.update(mesh=mesh))


def cast_each_like(arrays: Sequence[Array | None], reference: Array) -> list[Array]:
    """Apply `cast_like` to each array, and pass on `None`."""
    return [None if array is None else cast_like(array, reference) for array in arrays]


def is_single(dtype: Any) -> bool:
    """Return whether a dtype of any backend has the item size of float32."""
    return bool(dtype.itemsize == _SINGLE.dtype.itemsize)


def precision(array: Array) -> np.finfo:
    """Return the machine limits of a float32 or float64 array."""
    return _SINGLE if is_single(array.dtype) else _DOUBLE


def roundoff(array: Array) -> float:
    """Return the relative error that a short computation in this array's precision may have."""
    return _ROUNDING_UNITS * float(precision(array).eps)


def as_float(array: Array, bits: int) -> Array:
    """Cast to float32 or float64, where there is float64.

    JAX lacks it outside 64-bit mode. So do some PyTorch devices, such as Apple's MPS.
    """
    name = backend_name(array)
    if name == "pytorch":
        with suppress(Exception):  # each device has its own way to refuse
            return array.double() if bits == 64 else array.float()
        return array.float()
    if name == "jax":
        return array.astype(float if bits == 64 else np.float32)
    return array.astype(f"float{bits}", copy=False)


def move_axis(array: Array, source: int, destination: int) -> Array:
    """Move one axis and keep the order of the others."""
    if isinstance(array, np.ndarray):  # `numpy.moveaxis` spends ten times as long on its checks.
        axes = list(range(array.ndim))
        axes.insert(destination % array.ndim, axes.pop(source))
        return array.transpose(axes)
    return backend_of(array).moveaxis(array, source, destination)


def concatenate(arrays: Sequence[Array], axis: int = 0) -> Array:
    """Join arrays of one backend."""
    return backend_of(arrays[0]).concatenate(list(arrays), axis=axis)


def take(array: Array, indices: np.ndarray, axis: int) -> Array:
    """Gather `indices` along `axis`."""
    if isinstance(array, np.ndarray) and array.flags.c_contiguous:
        return array.take(indices, axis)
    return array[(slice(None),) * axis + (indices,)]


def where(condition: Array, chosen: Array, otherwise: Array | float) -> Array:
    """Choose entry by entry."""
    return backend_of(chosen).where(condition, chosen, otherwise)


def is_observed(array: Array) -> Array:
    """Mark the entries that are not NaN."""
    return array == array


def zero_missing(array: Array) -> Array:
    """Replace NaN by zero."""
    if not isinstance(array, np.ndarray):
        return where(is_observed(array), array, 0.0)
    # Masking the bits does not branch on scattered holes: eight times faster than `where`.
    bits = array.view(f"i{array.itemsize}") & -is_observed(array).view(np.int8)
    return bits.view(array.dtype)


def max_abs(array: Array) -> float:
    """Return the largest absolute entry."""
    return float(abs(array).max())

"""Find the array in an object that only holds one, without importing its library."""

from __future__ import annotations

import inspect
import math
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from .._kernels.backend import backend_name
from .._passes.memory import FLOAT64_BYTES, require_memory
from .._passes.opening import is_dask_array
from .._passes.stores import ComputedParts, LazyVariable, exclusive
from .._warnings import warn
from .labels.record import is_labelled
from .pyttb_tensors import from_pyttb


def has_own(X: Any, name: str) -> bool:
    """Return whether `X` has an attribute, without making it search its file or its coordinates."""
    return inspect.getattr_static(X, name, None) is not None


def unwrapped(X: Any, name: str) -> Any:
    """Return the array that `X` holds, and anything else as it is."""
    if isinstance(X, (np.ndarray, list, tuple)):
        return X
    if is_labelled(X):
        variable = getattr(X, "variable", X)
        is_lazy = LazyVariable.is_lazy(variable)
        return LazyVariable(variable) if is_lazy else unwrapped(variable.data, name)
    if (backend := backend_name(X)) != "numpy":
        # PyTorch may defer a negation, and NumPy cannot view such a tensor.
        return X.resolve_neg() if backend == "pytorch" and X.is_neg() else X
    _refuse_device_arrays(X._meta if is_dask_array(X) else X, name)
    if is_dask_array(X):
        # With `array.query-planning`, Dask does not hand out the chunks of an array.
        return X if hasattr(X, "to_delayed") and hasattr(X, "blocks") else ComputedParts(X)
    if has_own(X, "core_data"):  # This is an Iris cube.
        return unwrapped(X.core_data(), name)
    if has_own(X, "magnitude") and has_own(X, "units"):  # This is a quantity of Pint.
        return unwrapped(X.magnitude, name)
    if has_own(X, "maskandscale"):  # This is a variable of SciPy's netCDF reader.
        return X[...] if X.maskandscale else X.data
    if has_own(X, "getpalette") and X.mode in ("P", "PA"):
        warn(
            f"{name} has an image with a palette, whose values are indices of colours, not "
            "intensities. Convert it first, with image.convert('L') or image.convert('RGB')."
        )
        return np.asarray(X)
    if has_own(X, "dataobj") and has_own(X, "get_fdata"):
        # A NIfTI file runs along its last axis, so each block of samples would decode all of it.
        require_memory_to_read(X.shape, name, f"Pass {name}.dataobj, which is read in blocks.")
        return np.asanyarray(X.dataobj)
    if "anndata" in libraries_of(X):
        return _from_anndata(X, name)
    return from_pyttb(X, name)


def dataset_behind(X: Any) -> Any:
    """Return the dataset that a view made by h5py's `astype` reads, and anything else as it is."""
    is_view = "h5py" in libraries_of(X) and has_own(X, "_dset") and has_own(X, "_dtype")
    return X._dset if is_view else X


def as_numpy(X: Any, name: str) -> np.ndarray:
    """Let NumPy convert an object of an unknown type, or raise an error that names the type."""
    if isinstance(X, np.ndarray) or np.isscalar(X) or X is None:
        return np.asanyarray(X) if np.ma.isMaskedArray(X) else np.asarray(X)
    if hasattr(type(X), "keys") and not has_own(X, "shape"):  # NumPy would read its keys.
        refuse_object(X, name)
    try:
        with exclusive(X):
            array = np.asarray(X)
    except (TypeError, ValueError, LookupError) as error:
        refuse_object(X, name, error)
    if array.dtype == object and not array.ndim and not hasattr(type(X), "__float__"):
        refuse_object(X, name)
    return array


def refuse_object(X: Any, name: str, cause: Exception | None = None) -> NoReturn:
    """Raise TypeError for an object that is no array, with the usual ways to get its array."""
    raise TypeError(
        f"{name} must be an array of numbers, but is or holds an object of type "
        f"{type(X).__name__}. Pass the array itself, as in image.load(), raw.get_data() or "
        f"file['name'].{f' Converting it failed with: {cause}' if cause else ''}"
    ) from cause


def libraries_of(X: Any) -> set[str]:
    """Return the packages that define the class of `X` and its bases."""
    return {kind.__module__.split(".")[0] for kind in type(X).__mro__}


def _refuse_device_arrays(X: Any, name: str) -> None:
    if has_own(X, "__cuda_array_interface__") or libraries_of(X) & {"cupy", "cupyx"}:
        raise TypeError(
            f"{name} is held on a GPU, by CuPy or a library like it, and only PyTorch and JAX "
            f"arrays are supported there. Pass torch.as_tensor({name}, device='cuda') to stay on "
            f"the GPU, or copy it to the host with {name}.get() or cupy.asnumpy({name})."
        )


def require_memory_to_read(shape: Sequence[int], name: str, cure: str) -> None:
    """Raise an error if an array that can only be read whole would not fit in memory."""
    require_memory(math.prod(shape) * FLOAT64_BYTES, f"Reading {name}, of shape {shape},", cure)


def _from_anndata(X: Any, name: str) -> Any:
    """Return the matrix of an AnnData. A sparse one is loaded, as all sparse data is."""
    with exclusive(X):
        if not has_own(X, "obs"):
            return X.to_memory() if has_own(X, "to_memory") else X
        if (matrix := X.X) is None:
            raise ValueError(f"{name} is an AnnData without X. Pass one of its layers.")
        return unwrapped(matrix, name)

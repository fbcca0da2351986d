"""Read TensorLy's arguments, and detect the calls that the estimators cannot serve."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl
from tensorly.tucker_tensor import TuckerTensor, validate_tucker_rank

from .._kernels.backend import Array, backend_name, where
from .._types import Integer, Shaped

Rank: TypeAlias = Integer | float | str | Sequence[Integer] | np.ndarray | None
Init: TypeAlias = str | TuckerTensor | tuple[Shaped, Sequence[Shaped]] | Sequence[Shaped]
Seed: TypeAlias = int | np.random.RandomState | None


class Unsupported(Exception):
    """The call must go to TensorLy, which serves it or raises its own error."""


def require(condition: object) -> None:
    """Raise `Unsupported` unless the condition holds."""
    if not condition:
        raise Unsupported


def plain_array(array: Any) -> Array:
    """Require a dense array of TensorLy's active backend, through which no gradient must flow."""
    name = backend_name(array)
    require(name == tl.get_backend())
    if name == "numpy":
        require(type(array) in (np.ndarray, np.memmap))
        return np.asarray(array)
    if name == "jax":
        require(not isinstance(array, sys.modules["jax"].core.Tracer))
        return array
    torch = sys.modules["torch"]
    require(type(array) in (torch.Tensor, torch.nn.Parameter) and array.layout == torch.strided)
    require(not (array.requires_grad and torch.is_grad_enabled()))
    require(torch.autograd.forward_ad.unpack_dual(array).tangent is None)
    return array.detach()


def read_tensor(tensor: Any) -> Array:
    """Return real data of two or more axes, in the dtype of TensorLy's results."""
    X = plain_array(tensor)
    require(X.ndim >= 2 and 0 not in X.shape)
    if isinstance(X, np.ndarray) and X.dtype.kind in "biu":
        return X.astype(np.float64)
    require(str(X.dtype).removeprefix("torch.") in ("float32", "float64"))
    return X


def with_holes(X: Array, mask: Any) -> Array:
    """Put NaN where a mask of zeros and ones has its zeros. Any other mask holds weights."""
    mask = plain_array(mask)
    lengths = zip(mask.shape[::-1], X.shape[::-1], strict=False)
    require(mask.ndim <= X.ndim and all(own in (1, length) for own, length in lengths))
    require("complex" not in str(mask.dtype) and ((mask == 0) | (mask == 1)).all())
    if isinstance(X, np.ndarray):
        # TensorLy multiplies by `1 - mask`, which may promote float32 to float64.
        X = X.astype(np.result_type(X.dtype, int if mask.dtype == bool else mask.dtype), copy=False)
        require(X.dtype in (np.float32, np.float64))
    else:
        require(mask.dtype == X.dtype or "float" not in str(mask.dtype))
    return where(mask != 0, X, math.nan)


def _integers(values: Any) -> list[int]:
    # An iterator is refused, since TensorLy could not read it again.
    values = values.tolist() if isinstance(values, np.ndarray) else values
    require(isinstance(values, Sequence) and all(isinstance(each, Integral) for each in values))
    return [int(each) for each in values]


def read_modes(modes: Any, n_axes: int) -> list[int]:
    """Return distinct axes, counted from the front, in the order given."""
    given = list(range(n_axes)) if modes is None else _integers(modes)
    require(given and all(-n_axes <= mode < n_axes for mode in given))
    axes = [mode % n_axes for mode in given]
    require(len(set(axes)) == len(axes))
    return axes


def read_ranks(rank: Any, shape: Sequence[int], modes: Sequence[int]) -> dict[int, int]:
    """Map each mode to its rank, in the order of the modes."""
    if rank is None:
        return {mode: shape[mode] for mode in modes}
    ranks = _integers([rank] * len(modes) if isinstance(rank, int) else rank)
    require(len(ranks) == len(modes) and min(ranks) > 0)
    return dict(zip(modes, ranks, strict=True))


def read_all_ranks(rank: Any, shape: Sequence[int]) -> dict[int, int]:
    """Map every axis to its rank, where a float or "same" is a fraction of the entries."""
    if isinstance(rank, float | str):
        rank = validate_tucker_rank(tuple(shape), rank)
    return read_ranks(rank, shape, range(len(shape)))


def read_limits(n_iter_max: Any, tol: Any) -> tuple[int, float]:
    """Return a positive number of iterations, and a tolerance that is zero if there is none."""
    require(isinstance(n_iter_max, Integral) and int(n_iter_max) > 0)
    require(tol is None or (isinstance(tol, Real) and 0 <= float(tol) < math.inf))
    return int(n_iter_max), float(tol or 0)


def require_named_svd(svd: Any) -> None:
    """Accept TensorLy's own methods, which all aim at the same vectors."""
    require(isinstance(svd, str) and svd in tl.SVD_FUNS)


def read_factors(init: Any, X: Array, ranks: dict[int, int]) -> list[Array]:
    """Return the factors of an initial guess, which must match the data and the ranks."""
    require(isinstance(init, TuckerTensor | tuple | list))
    is_pair = isinstance(init, TuckerTensor) or (len(init) == 2 and isinstance(init[1], Sequence))
    factors = [plain_array(factor) for factor in (init[1] if is_pair else init)]
    require([tuple(f.shape) for f in factors] == [(X.shape[a], r) for a, r in ranks.items()])
    require(all(factor.dtype == X.dtype for factor in factors))
    return factors

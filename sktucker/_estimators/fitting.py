"""The plain functions that the estimators' `fit` methods share."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from .._inputs.opening import Data, Opened, Prepared, as_tensor
from .._kernels.backend import Array, backend_name, cast_like, full_precision, precision
from .._kernels.threads import single_threaded_blas
from .._model.decomposition import Decomposition
from .._passes.memory import WORKING_COPIES, require_memory
from .._tensors import DenseTensor
from .._tensors.ranks import Ranks, core_shape
from .._tensors.targets import RanksOrTarget, Target


@contextmanager
def rollback_on_error(model: object) -> Iterator[None]:
    """Suspend TF32 and bfloat16 products, and restore the model's state if the fit fails."""
    before = dict(vars(model))
    try:
        with full_precision():
            yield
    except BaseException:
        model.__dict__ = before
        raise


def require_memory_for_model(data: Opened, ranks: RanksOrTarget) -> None:
    """Refuse, before any data is read, ranks whose model could not be held."""
    if isinstance(ranks, Target):
        ranks = ranks.ranks_from(data.shape, [1] * len(data.shape))
    core = core_shape(data.shape, ranks)
    factors = sum(length * (rank or 0) for length, rank in zip(data.shape, ranks, strict=True))
    require_memory(
        (math.prod(core) + WORKING_COPIES * factors) * data.template.dtype.itemsize,
        f"Fitting a dense core of shape {core} and its factors to shape {data.shape}",
        "Give every long axis a rank, lower the ranks, or drop the empty slices of X.",
    )


def threads_for(data: Opened) -> AbstractContextManager[None]:
    """Take over the threads of BLAS for NumPy data. PyTorch and JAX keep their own."""
    return single_threaded_blas() if backend_name(data.template) == "numpy" else nullcontext()


def center_if(center: bool, tensor: Data) -> tuple[Data, Array | None]:
    """Return the tensor to decompose, and the mean sample that was taken out of it, if any."""
    if not center:
        return tensor, None
    mean = cast_like(tensor.mean(), tensor.template)
    return tensor.centered(mean), mean


def prepared(center: bool, data: Opened) -> tuple[Prepared, Array | None]:
    """Turn opened data without holes into the tensor that solvers take, and centre it if asked.

    Return it with any mean sample. Small data becomes a plain array, which is faster.
    """
    tensor, mean = center_if(center, as_tensor(data))
    return tensor.in_one_piece() if isinstance(tensor, DenseTensor) else tensor, mean


def ranks_used(asked: RanksOrTarget, result: Decomposition) -> Ranks:
    """Return the ranks that were asked for, or those that a target led to."""
    if isinstance(asked, Target):
        return asked.ranks_from(result.shape, result.core.shape)
    return asked


def refuse_overflow(largest: float, scale: float, template: Array) -> None:
    """Refuse a model whose largest value the dtype cannot hold."""
    if float(largest) * scale > float(precision(template).max):
        raise ValueError("The core of X overflows its dtype. Scale X down, or use float64.")


def misses_target(target: Target, relative_error: float, template: Array) -> bool:
    """Return whether a model's error is above what a target allows, beyond roundoff."""
    # The slack is relative to the allowed error, which is itself tiny for data with a large offset.
    slack = math.sqrt(precision(template).eps)
    return relative_error**2 > target.allowed(1.0) * (1 + slack) + math.ulp(1.0)

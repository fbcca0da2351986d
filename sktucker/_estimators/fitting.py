"""The steps that the estimators' `fit` methods share, in the order in which they take them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from .. import _thresholds as thresholds
from .._inputs.opening import Data, Opened
from .._kernels.backend import Array, like, outside_autocast, precision
from .._model.decomposition import Decomposition, compression_ratio, relative
from .._passes.memory import require_memory
from .._solvers.stopping import Stopping
from .._tensors.ranks import Ranks, core_shape, lower_ranks
from .._warnings import warn
from .base import TuckerModel
from .parameters import check_integer, check_number


@contextmanager
def all_or_nothing(model: TuckerModel) -> Iterator[None]:
    """Fit in full precision, and put back the model's previous state if that fails."""
    before = dict(vars(model))
    try:
        with outside_autocast():
            yield
    except BaseException:
        model.__dict__ = before
        raise


def check_stopping(model: Any) -> Stopping:
    """Check an estimator's `tol`, `max_iter` and `verbose`."""
    tol, max_iter = check_number("tol", model.tol, 0), check_integer("max_iter", model.max_iter, 1)
    return Stopping(tol, max_iter, model._reporter())


def require_memory_for_model(data: Opened, ranks: Ranks | float) -> None:
    """Refuse, before any data is read, ranks whose model could not be held."""
    ranks = (1,) * len(data.shape) if isinstance(ranks, float) else ranks
    core = core_shape(data.shape, ranks)
    factors = sum(length * (rank or 0) for length, rank in zip(data.shape, ranks, strict=True))
    require_memory(
        (math.prod(core) + thresholds.WORKING_COPIES * factors) * data.template.dtype.itemsize,
        f"Fitting a dense core of shape {core} and its factors to shape {data.shape}",
        "Give every long axis a rank, lower the ranks, or drop the empty slices of X.",
    )


def center_if(center: bool, tensor: Data) -> tuple[Data, Array | None]:
    """Return the tensor to decompose, and the mean sample that was taken out of it, if any."""
    if not center:
        return tensor, None
    mean = like(tensor.mean(), tensor.template)
    return tensor.centered(mean), mean


def ranks_used(asked: Ranks | float, result: Decomposition) -> Ranks:
    """Return the ranks that were asked for, or those that a share led to."""
    return (
        lower_ranks(result.shape, tuple(result.core.shape)) if isinstance(asked, float) else asked
    )


def refuse_overflow(largest: float, scale: float, template: Array) -> None:
    """Refuse a model whose largest value the dtype cannot hold."""
    if float(largest) * scale > float(precision(template).max):
        raise ValueError("The core of X overflows its dtype. Scale X down, or use float64.")


def set_core_attributes(
    model: Any, result: Decomposition, ranks: Ranks, norm: float, scale: float
) -> None:
    """Store a model of data with this norm. `scale` takes both to the caller's units."""
    model.core_ = result.core * scale  # This also makes sure that it is no view of X.
    model.factors_ = list(result.factors)
    set_figures(model, result, ranks, norm, scale)


def set_figures(model: Any, result: Decomposition, ranks: Ranks, norm: float, scale: float) -> None:
    """Store the ranks, the errors and the size of a model."""
    model.rank_ = ranks
    model.reconstruction_error_ = result.error * scale
    model.relative_error_ = relative(result.error, norm)
    model.compression_ratio_ = compression_ratio(result.shape, ranks, model.mean_ is not None)
    if result.history:
        model.n_iter_ = len(result.history)
        model.error_history_ = [error * scale for error in result.history]


def warn_if_unconverged(model: Any, result: Decomposition) -> None:
    """Say so if the sweeps ran out."""
    if not result.converged:
        warn(
            f"{type(model).__name__} was still improving when it reached max_iter="
            f"{model.max_iter}. Raise max_iter or tol.",
            ConvergenceWarning,
        )


def warn_if_useless(model: Any, result: Decomposition, cure: str) -> None:
    """Say so if a core that came from a sketch fits worse than no model at all would."""
    slack = math.sqrt(precision(model.core_).eps)
    if model.relative_error_ > 1 + slack:
        baseline = "the mean alone" if model.center else "a model of zeros"
    elif slack < result.constant_error < model.relative_error_ - slack:
        baseline, cure = "a constant", f"An offset hides the rest: set center=True. {cure}"
    else:
        return
    warn(
        f"{type(model).__name__} fits X worse than {baseline}: its relative error is "
        f"{model.relative_error_:.3g}. {cure}"
    )


def misses_share(relative_error: float, share: float, template: Array) -> bool:
    """Tell whether a model keeps less than this share of the squared norm, beyond rounding."""
    # The slack is a part of the allowed loss, which on a large offset is tiny itself.
    slack = math.sqrt(precision(template).eps)
    return relative_error**2 > (1 - share) * (1 + slack) + math.ulp(1.0)

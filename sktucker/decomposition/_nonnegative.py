"""`non_negative_tucker` and `non_negative_tucker_hals`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import tensorly as tl
from tensorly import decomposition
from tensorly.tucker_tensor import TuckerTensor

from .._kernels.backend import Array, cast_like, concatenate
from .._nonnegative.estimator import NonNegativeTucker
from .._types import Shaped
from ._arguments import (
    Init,
    Rank,
    Seed,
    Unsupported,
    read_all_ranks,
    read_factors,
    read_limits,
    read_tensor,
    require,
    require_named_svd,
)
from ._results import fit_quietly, listed_errors, zero_padded

# An iteration of TensorLy's HALS nearly solves for the core, where a sweep takes a few steps.
_SWEEPS_PER_HALS_ITERATION = 5


def non_negative_tucker(
    tensor: Shaped,
    rank: Rank,
    n_iter_max: int = 10,
    init: Init = "svd",
    tol: float | None = 1e-4,
    random_state: Seed = None,
    verbose: int = False,
    return_errors: bool = False,
    normalize_factors: bool = False,
) -> TuckerTensor | tuple[TuckerTensor, list[float]]:
    """Fit a non-negative core and factors, in place of TensorLy's function of this name.

    The solver is that of `NonNegativeTucker`, and not multiplicative updates.

    Parameters
    ----------
    tensor : array
        An array of TensorLy's active backend. One that needs gradients is passed to TensorLy.
    rank : int, sequence of int, float or "same"
        The shape of the core, as in `tucker`.
    n_iter_max : int, default=10
        The most sweeps.
    init : {"svd", "random"}, TuckerTensor or (core, factors), default="svd"
        The initial guess.
    tol : float or None, default=1e-4
        Sweeps go on while they lower the relative error by this much.
    random_state : int, RandomState or None, default=None
        Seeds ``init="random"``. None uses NumPy's global state.
    verbose : int, default=False
        Whether to print each sweep's error.
    return_errors : bool, default=False
        Whether to return the errors too.
    normalize_factors : bool, default=False
        Used only if the call is passed to TensorLy. Otherwise the columns always have unit norm.

    Returns
    -------
    model : TuckerTensor
        It unpacks as ``core, factors``.
    errors : list of scalars
        Only with `return_errors`: the relative error after each sweep.

    See Also
    --------
    sktucker.NonNegativeTucker : The estimator that does the work.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sktucker.decomposition import non_negative_tucker
    >>> core, factors = non_negative_tucker(load_digits().images, [12, 6, 5])
    >>> core.shape, bool(core.min() >= 0)
    ((12, 6, 5), True)
    """
    options: dict[str, Any] = {
        "n_iter_max": n_iter_max,
        "init": init,
        "tol": tol,
        "random_state": random_state,
        "verbose": verbose,
        "return_errors": return_errors,
    }
    with suppress(Unsupported):
        return _fit(tensor, rank, sweeps_per_iteration=1, **options)
    return decomposition.non_negative_tucker(
        tensor, rank, normalize_factors=normalize_factors, **options
    )


def non_negative_tucker_hals(
    tensor: Shaped,
    rank: Rank,
    n_iter_max: int = 100,
    init: Init = "svd",
    svd: str | Callable[..., object] = "truncated_svd",
    tol: float | None = 1e-8,
    sparsity_coefficients: float | Sequence[float | None] | None = None,
    core_sparsity_coefficient: float | None = None,
    fixed_modes: Sequence[int] | None = None,
    random_state: Seed = None,
    verbose: int = False,
    normalize_factors: bool = False,
    return_errors: bool = False,
    exact: bool = False,
    algorithm: str = "fista",
) -> TuckerTensor | tuple[TuckerTensor, list[float]]:
    """Fit a non-negative core and factors by HALS, in place of TensorLy's function of this name.

    Parameters
    ----------
    tensor : array
        An array of TensorLy's active backend. One that needs gradients is passed to TensorLy.
    rank : int, sequence of int, float or "same"
        The shape of the core, as in `tucker`.
    n_iter_max : int, default=100
        The most iterations, each of which is several sweeps of `NonNegativeTucker`.
    init : {"svd", "random"}, TuckerTensor or (core, factors), default="svd"
        The initial guess.
    svd : str or callable, default="truncated_svd"
        TensorLy's named methods all give the same result here. A callable is passed to TensorLy.
    tol : float or None, default=1e-8
        Iterations go on while they lower the relative error by this much.
    sparsity_coefficients : float or sequence of float, optional
        L1 penalties on the factors. A call with a penalty is passed to TensorLy.
    core_sparsity_coefficient : float, optional
        An L1 penalty on the core. A call with a penalty is passed to TensorLy.
    fixed_modes : sequence of int, optional
        The axes that keep their factors from `init`. Such a call is passed to TensorLy.
    random_state : int, RandomState or None, default=None
        Seeds ``init="random"``. None uses NumPy's global state.
    verbose : int, default=False
        Whether to print each sweep's error.
    normalize_factors : bool, default=False
        Used only if the call is passed to TensorLy. Otherwise the columns always have unit norm.
    return_errors : bool, default=False
        Whether to return the errors too.
    exact : bool, default=False
        Whether TensorLy solves for each factor exactly. Used only if the call goes to TensorLy.
    algorithm : {"fista", "active_set"}, default="fista"
        How TensorLy solves for the core. Used only if the call goes to TensorLy.

    Returns
    -------
    model : TuckerTensor
        It unpacks as ``core, factors``.
    errors : list of scalars
        Only with `return_errors`: the relative error after each iteration.

    See Also
    --------
    sktucker.NonNegativeTucker : The estimator that does the work.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sktucker.decomposition import non_negative_tucker_hals
    >>> core, factors = non_negative_tucker_hals(load_digits().images[:200], [8, 4, 4])
    >>> core.shape, bool(factors[0].min() >= 0)
    ((8, 4, 4), True)
    """
    options: dict[str, Any] = {
        "n_iter_max": n_iter_max,
        "init": init,
        "tol": tol,
        "random_state": random_state,
        "verbose": verbose,
        "return_errors": return_errors,
    }
    with suppress(Unsupported):
        require_named_svd(svd)
        require(algorithm in ("fista", "active_set"))
        require(fixed_modes is None or (isinstance(fixed_modes, Sequence) and not fixed_modes))
        # TensorLy's factors have no fixed norm, so its penalties have no equivalent `alpha`.
        require(_is_no_penalty(sparsity_coefficients) and _is_no_penalty(core_sparsity_coefficient))
        return _fit(tensor, rank, sweeps_per_iteration=_SWEEPS_PER_HALS_ITERATION, **options)
    return decomposition.non_negative_tucker_hals(
        tensor,
        rank,
        svd=svd,
        sparsity_coefficients=sparsity_coefficients,
        core_sparsity_coefficient=core_sparsity_coefficient,
        fixed_modes=fixed_modes,
        normalize_factors=normalize_factors,
        exact=exact,
        algorithm=algorithm,
        **options,
    )


def _is_no_penalty(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_no_penalty, value))
    return value is None or (isinstance(value, int | float) and value == 0)


def _fit(
    tensor: Any,
    rank: Any,
    *,
    sweeps_per_iteration: int,
    n_iter_max: Any,
    init: Any,
    tol: Any,
    random_state: Any,
    verbose: Any,
    return_errors: Any,
) -> TuckerTensor | tuple[TuckerTensor, list[Array]]:
    """Return what both functions do, or raise `Unsupported`."""
    X = read_tensor(tensor)
    ranks = read_all_ranks(rank, X.shape)
    # For a higher rank, TensorLy's shapes depend on its version and on the initial guess.
    require(all(ranks[axis] <= length for axis, length in enumerate(X.shape)))
    n_iter_max, tol = read_limits(n_iter_max, tol)
    shape = tuple(ranks.values())
    model = NonNegativeTucker(
        shape,
        tol=tol / sweeps_per_iteration,
        max_iter=n_iter_max * sweeps_per_iteration,
        verbose=int(bool(verbose)),
    )
    if not isinstance(init, str):
        model.init = [abs(factor) for factor in read_factors(init, X, ranks)]
    elif init != "svd":
        require(init == "random")
        model.init, model.random_state = init, tl.check_random_state(random_state)
    errors = fit_quietly(model, X)[::-sweeps_per_iteration][::-1]
    factors = [_completed(model.factors_[axis], width) for axis, width in ranks.items()]
    result = TuckerTensor((zero_padded(model.core_, shape), factors))
    return (result, listed_errors(errors, X, n_iter_max, tol)) if return_errors else result


def _completed(factor: Array, width: int) -> Array:
    """Add constant columns of unit norm."""
    length, rank = factor.shape
    constant = np.full((length, width - rank), 1 / math.sqrt(length))
    return concatenate([factor, cast_like(constant, factor)], 1)

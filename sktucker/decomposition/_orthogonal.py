"""`tucker` and `partial_tucker`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import tensorly as tl
from tensorly import decomposition
from tensorly.tucker_tensor import TuckerTensor

from .._estimators.hooi import TuckerHOOI
from .._kernels.backend import Array
from .._kernels.spectral import orthonormalize
from .._types import Integer, Shaped
from ._arguments import (
    Init,
    Rank,
    Seed,
    Unsupported,
    read_all_ranks,
    read_factors,
    read_limits,
    read_modes,
    read_ranks,
    read_tensor,
    require,
    require_named_svd,
    with_holes,
)
from ._results import fit_quietly, listed_errors, orthogonal_core_shape, zero_padded


def tucker(
    tensor: Shaped,
    rank: Rank,
    fixed_factors: Sequence[int] | None = None,
    n_iter_max: int = 100,
    init: Init = "svd",
    return_errors: bool = False,
    svd: str | Callable[..., object] = "truncated_svd",
    tol: float | None = 1e-4,
    random_state: Seed = None,
    mask: Shaped | None = None,
    verbose: int = False,
) -> TuckerTensor | tuple[TuckerTensor, list[float]]:
    """Decompose all axes of a tensor by HOOI, in place of TensorLy's function of this name.

    Parameters
    ----------
    tensor : array
        An array of TensorLy's active backend. Complex data, and data that needs gradients, is
        passed to TensorLy.
    rank : int, sequence of int, float, "same" or None
        The shape of the core. An int serves every axis, and None keeps the tensor's shape. A
        float is the size of the model as a fraction of the tensor's, and "same" means 1.0.
    fixed_factors : sequence of int, optional
        The axes that keep their factors from `init`. Such a call is passed to TensorLy.
    n_iter_max : int, default=100
        The most sweeps.
    init : {"svd", "random"}, TuckerTensor or (core, factors), default="svd"
        The initial guess.
    return_errors : bool, default=False
        Whether to return the errors too.
    svd : str or callable, default="truncated_svd"
        TensorLy's named methods all give the same result here. A callable is passed to TensorLy.
    tol : float or None, default=1e-4
        Sweeps go on while they lower the relative error by this much.
    random_state : int, RandomState or None, default=None
        Seeds ``init="random"``. None uses NumPy's global state.
    mask : array, optional
        True or 1 where an entry is observed, and False or 0 where it is missing.
    verbose : int, default=False
        Whether to print each sweep's error.

    Returns
    -------
    model : TuckerTensor
        It unpacks as ``core, factors``. The factors have orthonormal columns.
    errors : list of scalars
        Only with `return_errors`: the relative error of the observed entries after each sweep.

    See Also
    --------
    sktucker.TuckerHOOI : The estimator that does the work.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sktucker.decomposition import tucker
    >>> core, factors = tucker(load_digits().images, [20, 6, 6])
    >>> core.shape, factors[0].shape
    ((20, 6, 6), (1797, 20))
    """
    options: dict[str, Any] = {
        "n_iter_max": n_iter_max,
        "init": init,
        "svd": svd,
        "tol": tol,
        "random_state": random_state,
        "mask": mask,
        "verbose": verbose,
    }
    with suppress(Unsupported):
        require(not fixed_factors)
        X = read_tensor(tensor)
        parts, errors = _fit(X, read_all_ranks(rank, X.shape), **options)
        return (TuckerTensor(parts), errors) if return_errors else TuckerTensor(parts)
    return decomposition.tucker(tensor, rank, fixed_factors, return_errors=return_errors, **options)


def partial_tucker(
    tensor: Shaped,
    rank: Rank,
    modes: Sequence[Integer] | None = None,
    n_iter_max: int = 100,
    init: Init = "svd",
    tol: float | None = 1e-4,
    svd: str | Callable[..., object] = "truncated_svd",
    random_state: Seed = None,
    verbose: int = False,
    mask: Shaped | None = None,
    svd_mask_repeats: int = 5,
) -> tuple[tuple[Array, list[Array]], list[float]]:
    """Decompose some axes of a tensor by HOOI, in place of TensorLy's function of this name.

    Parameters
    ----------
    tensor : array
        An array of TensorLy's active backend. Complex data, and data that needs gradients, is
        passed to TensorLy.
    rank : int, sequence of int or None
        One rank for each of `modes`. An int serves them all, and None keeps their lengths.
    modes : sequence of int, optional
        The axes to decompose; by default all.
    n_iter_max : int, default=100
        The most sweeps.
    init : {"svd", "random"} or (core, factors), default="svd"
        The initial guess.
    tol : float or None, default=1e-4
        Sweeps go on while they lower the relative error by this much.
    svd : str or callable, default="truncated_svd"
        TensorLy's named methods all give the same result here. A callable is passed to TensorLy.
    random_state : int, RandomState or None, default=None
        Seeds ``init="random"``. None uses NumPy's global state.
    verbose : int, default=False
        Whether to print each sweep's error.
    mask : array, optional
        True or 1 where an entry is observed, and False or 0 where it is missing.
    svd_mask_repeats : int, default=5
        How often TensorLy's initial SVD refills the holes. Used only if the call goes to TensorLy.

    Returns
    -------
    model : tuple
        The core, and a list with one orthonormal factor for each of `modes`.
    errors : list of scalars
        The relative error of the observed entries after each sweep.

    See Also
    --------
    sktucker.TuckerHOOI : The estimator that does the work.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sktucker.decomposition import partial_tucker
    >>> (core, factors), errors = partial_tucker(load_digits().images, [5, 4], modes=[1, 2])
    >>> core.shape, len(factors)
    ((1797, 5, 4), 2)
    """
    options: dict[str, Any] = {
        "n_iter_max": n_iter_max,
        "init": init,
        "svd": svd,
        "tol": tol,
        "random_state": random_state,
        "mask": mask,
        "verbose": verbose,
    }
    with suppress(Unsupported):
        X = read_tensor(tensor)
        return _fit(X, read_ranks(rank, X.shape, read_modes(modes, X.ndim)), **options)
    return decomposition.partial_tucker(
        tensor, rank, modes, svd_mask_repeats=svd_mask_repeats, **options
    )


def _fit(
    X: Array,
    ranks: dict[int, int],
    *,
    n_iter_max: Any,
    init: Any,
    svd: Any,
    tol: Any,
    random_state: Any,
    mask: Any,
    verbose: Any,
) -> tuple[tuple[Array, list[Array]], list[Array]]:
    """Return what `partial_tucker` does, or raise `Unsupported`."""
    require_named_svd(svd)
    n_iter_max, tol = read_limits(n_iter_max, tol)
    shape = orthogonal_core_shape(X.shape, ranks)
    if mask is not None:
        X = with_holes(X, mask)
    model = TuckerHOOI(
        tuple(min(ranks[axis], n) if axis in ranks else None for axis, n in enumerate(X.shape)),
        # "auto" is quicker, but on a flat spectrum may end in a worse optimum than TensorLy's.
        init="hosvd",
        tol=tol * _tol_ratio(math.prod(X.shape), len(ranks)),
        max_iter=n_iter_max,
        verbose=int(bool(verbose)),
    )
    errors: list[float] = []
    if mask is not None and not mask.all():
        require(isinstance(init, str) and init in ("svd", "random"))
        model.init, model.missing = "auto", "impute"
        if init == "random":
            model.init, model.random_state = init, tl.check_random_state(random_state)
    elif not (isinstance(init, str) and init == "svd"):
        require(n_iter_max > 1)
        model.init, errors = _first_sweep(X, ranks, init, random_state)
        model.max_iter -= 1
    errors += fit_quietly(model, X)
    factors = [_completed(model.factors_[axis], shape[axis]) for axis in ranks]
    # TensorLy's errors pass through a Python float, which before NumPy 2 makes them float64.
    scalars = [1.0 * error for error in listed_errors(errors, X, n_iter_max, tol)]
    return (zero_padded(model.core_, shape), factors), scalars


def _tol_ratio(size: int, n_modes: int) -> float:
    """Return the fraction of TensorLy's `tol` at which random tensors end within 0.05% of its fit.

    The estimator extrapolates the decrease of the error, so it stops on a plateau that TensorLy may
    cross. That matters more in a small tensor, and with more than two factors.
    """
    if n_modes <= 2:
        return 0.1 if size < 10_000 else 1.0
    return 0.1 if size < 100_000 else 0.5


def _first_sweep(
    X: Array, ranks: dict[int, int], init: Any, random_state: Any
) -> tuple[list[Array | None], list[float]]:
    """Let TensorLy make one sweep, and return its factors by axis, and its error.

    It does not orthonormalize initial factors, so only its own sweep finds the same local optimum.
    """
    modes = sorted(ranks)
    require(all(ranks[mode] <= X.shape[mode] for mode in modes))
    if not isinstance(init, str):
        given = dict(zip(ranks, read_factors(init, X, ranks), strict=True))
        # TensorLy overwrites this list, and without a mask does not read the core.
        init = (None, [given[mode] for mode in modes])
    (_, factors), errors = decomposition.partial_tucker(
        X, [ranks[mode] for mode in modes], modes, 1, init, random_state=random_state
    )
    by_axis = dict(zip(modes, factors, strict=True))
    return [by_axis.get(axis) for axis in range(X.ndim)], [float(errors[0])]


def _completed(factor: Array, width: int) -> Array:
    """Add columns: orthonormal ones while the axis has room for them, and then zeros."""
    length, rank = factor.shape
    if rank < min(width, length):
        factor = orthonormalize(zero_padded(factor, (length, min(width, length))))
    return zero_padded(factor, (length, width))

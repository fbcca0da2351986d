"""Rotate the factors of a fitted model, to make them easier to read."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted
from tensorly.tucker_tensor import TuckerTensor

from .._estimators.orthogonal import OrthogonalTucker
from .._estimators.pipelines import split_at_tucker
from .._kernels.backend import cast_like, full_precision, max_abs, to_numpy
from .._kernels.products import fibres, mode_product, squared_norms
from .._kernels.spectral import column_signs
from .._model.export import tucker_tensor
from .._tensors.ranks import compressed_axes
from .._types import Integer

# A rotation that changes the criterion by less than this fraction moves only the last digits.
_TOL = math.sqrt(np.finfo(float).eps) / 100
_MOST_ROUNDS = 1000  # No rotation takes this many rounds; the limit only rules out a hang.


@full_precision()
def varimax(model: BaseEstimator, axes: Integer | Sequence[Integer] | None = None) -> TuckerTensor:
    """Rotate factors so that each column loads on few entries, and counter-rotate the core.

    This is raw varimax, without Kaiser's row normalization. The rotated columns stay
    orthonormal. They come strongest first, with their largest entry positive.

    Parameters
    ----------
    model : fitted sktucker estimator, Pipeline or search
        One with a core and orthonormal factors. It is not changed.
    axes : int or sequence of int, default=None
        The axes to rotate. By default, all that have a factor.

    Returns
    -------
    tensorly.tucker_tensor.TuckerTensor
        The same tensor as ``model.to_tensorly()``, so without `mean_`.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker import TuckerHOOI
    >>> from sktucker.inspection import varimax
    >>> blocks = np.kron(np.eye(2), np.ones((3, 1)))
    >>> X = np.random.default_rng(0).standard_normal((20, 2)) @ blocks.T
    >>> core, factors = varimax(TuckerHOOI(2).fit(X), axes=1)
    >>> (abs(factors[1]) > 1e-6).sum(axis=0).tolist()
    [3, 3]
    """
    model = split_at_tucker(model, "varimax").tucker
    if not isinstance(model, OrthogonalTucker):
        raise TypeError(
            "varimax needs a model with a core and orthonormal factors, such as a TuckerHOOI, "
            f"not {type(model).__name__}."
        )
    check_is_fitted(model)
    core, factors, compressed = model.core_, list(model.factors_), compressed_axes(model.rank_)
    allowed = {*compressed, *(axis - len(factors) for axis in compressed)}
    wanted = compressed if axes is None else np.asarray(axes).ravel().tolist()
    if not all(type(axis) is int and axis in allowed for axis in wanted):
        raise ValueError(f"axes must be among those with a factor, {compressed}; got {axes!r}.")
    for axis in {axis % len(factors) for axis in wanted}:
        factor = to_numpy(factors[axis]).astype(np.float64)
        rotation = _varimax_rotation(factor)
        slices = rotation.T @ to_numpy(fibres(core, axis) / (max_abs(core) or 1.0))
        rotation = rotation[:, np.argsort(-squared_norms(slices), kind="stable")]
        rotation = cast_like(rotation * column_signs(factor @ rotation), core)
        factors[axis], core = model.factors_[axis] @ rotation, mode_product(core, rotation.T, axis)
    rotated = tucker_tensor(core, factors)
    rotated._axis_labels, rotated._compressed_axes = model._axis_labels(), compressed  # for plots
    return rotated


def _varimax_rotation(factor: np.ndarray) -> np.ndarray:
    """Apply Jacobi rotations to pairs of columns, until none raises the criterion.

    Unlike a gradient method this escapes a saddle point, where blocks of equal strength begin.
    """
    length, rank = factor.shape
    rows = np.hstack([factor.T, np.eye(rank)])  # the identity accumulates the rotation
    for _ in range(_MOST_ROUNDS):
        negligible, has_rotated = _TOL * np.sum((rows[:, :length] ** 2) ** 2), False
        for total in range(rank):  # pairs with the same sum share no column, so rotate together
            second = (total - np.arange(rank)) % rank
            first = np.flatnonzero(np.arange(rank) < second)
            pairs = rows[first] + 1j * rows[second[first]]
            squares = pairs[:, :length] ** 2
            # After a rotation by t, the criterion is a constant plus Re(spread * exp(-4it)).
            spreads = (squares * squares).sum(1) - squares.sum(1) ** 2 / length
            improves = (abs(spreads.imag) > negligible) | (spreads.real < -negligible)
            pairs *= np.exp(-1j * np.angle(spreads) / 4 * improves)[:, None]
            rows[first], rows[second[first]] = pairs.real, pairs.imag
            has_rotated |= bool(improves.any())
        if not has_rotated:
            break
    return rows[:, length:].T

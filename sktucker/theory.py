"""The paper's guarantees, and the distortion that an embedding really causes.

The bounds are sufficient, not necessary, and usually exceed the axis length. To
choose `dr`, measure `distortion`.
"""

from __future__ import annotations

import math

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ._estimators.parameters import (
    check_dr,
    check_embedding,
    check_integer,
    check_number,
    check_shape,
    make_rng,
)
from ._inputs.containers import as_data
from ._inputs.opening import as_tensor, open_data
from ._inputs.shapes import tensor_shape
from ._kernels.backend import full_precision, max_abs, to_numpy
from ._nonnegative.model import orthonormal_form
from ._tensors import Tensor, TuckerForm, tensor_of
from ._types import DrLike, FactorsLike, RandomStateLike, ShapeLike, TensorLike
from .embeddings import Embedding
from .embeddings._axes import AxisEmbeddings, rows_kept

__all__ = [
    "coherence",
    "distortion",
    "exact_embedding_dims",
    "inexact_embedding_dims",
    "max_epsilon",
    "modewise_coherence",
]


def max_epsilon(rank: ShapeLike, *, exact: bool = True) -> float:
    """Return the upper end of the range of epsilon that a theorem admits.

    Parameters
    ----------
    rank : tuple of int
        One rank per axis.
    exact : bool, default=True
        The theorem on exact decompositions, or the one on inexact ones.

    Returns
    -------
    float
        Epsilon may be at most this, and must also be below 1.
    """
    ranks = check_shape("rank", rank)
    if len(ranks) < 2:
        raise ValueError(f"rank must have one entry for each of two or more axes, got {rank!r}.")
    limit = math.log(2) / (1 / max(ranks) + 1 / 2 + 1 / (len(ranks) * max(ranks)))
    return min(limit if exact else 2 * limit, 1.0)


def _check_bound(
    rank: ShapeLike, epsilon: float, eta: float, constant: float, exact: bool
) -> tuple[int, ...]:
    limit = max_epsilon(rank, exact=exact)
    if not (0 < check_number("epsilon", epsilon, 0) <= limit and epsilon < 1):
        raise ValueError(
            f"For rank {rank!r} the theorem needs 0 < epsilon <= {limit:.4g} and "
            f"epsilon < 1, got {epsilon!r}."
        )
    if not 0 < check_number("eta", eta, 0) < 1:
        raise ValueError(f"eta is a failure probability, strictly between 0 and 1; got {eta!r}.")
    if check_number("constant", constant, 0) == 0:
        raise ValueError("constant must be positive, got 0.")
    return check_shape("rank", rank)


def exact_embedding_dims(
    rank: ShapeLike, epsilon: float, eta: float, *, constant: float
) -> tuple[int, ...]:
    """Return the m_j that preserve every tensor in a Tucker subspace.

    With ``m_j >= C * max(R)**2 * q**2 / epsilon**2 * ln(R_j**2 * q / eta)`` on each of
    the q axes, squared norms change by a factor within ``1 +- epsilon``, with
    probability at least ``1 - eta``.

    Parameters
    ----------
    rank : tuple of int
        One rank per axis.
    epsilon : float
        The distortion allowed; see `max_epsilon`.
    eta : float
        The probability of failure.
    constant : float
        The absolute constant C, which the theorem leaves unknown.

    Returns
    -------
    tuple of int
        m_j for each axis.

    Examples
    --------
    >>> from sktucker.theory import exact_embedding_dims
    >>> exact_embedding_dims((5, 5, 5), 0.5, 0.1, constant=1)
    (5959, 5959, 5959)
    """
    ranks = _check_bound(rank, epsilon, eta, constant, exact=True)
    order = len(ranks)
    factor = constant * (max(ranks) * order / epsilon) ** 2
    return tuple(math.ceil(factor * math.log(each**2 * order / eta)) for each in ranks)


def inexact_embedding_dims(
    shape: ShapeLike,
    rank: ShapeLike,
    epsilon: float,
    eta: float,
    *,
    constant: float,
    axis: int = 0,
    simplified: bool = False,
) -> tuple[int, ...]:
    """Return the m_k that preserve the error of any update of one factor.

    With the core and the other factors fixed, the squared error of any tensor then
    changes by a factor within ``1 +- epsilon``, with probability at least
    ``1 - eta``. The dimension p of the space of updates is taken as
    ``n_j * R_j``, its upper bound.

    Parameters
    ----------
    shape : tuple of int
        The shape of the tensor, with q axes.
    rank : tuple of int
        One rank per axis.
    epsilon : float
        The distortion allowed; see `max_epsilon`.
    eta : float
        The probability of failure.
    constant : float
        The absolute constant C, which the theorem leaves unknown.
    axis : int, default=0
        The axis j whose factor is free.
    simplified : bool, default=False
        If false, ``m_k = C * q**2 * p / epsilon**2 * ln(2 * D * (q - 1) / eta)``, where D
        is ``2 * p + 1`` times the earlier m and the later n. If true, the closed form
        ``C * (q + 1)**3 * p / epsilon**2 * ln(4 * max(n) / eta**(1 / (q + 1)))``, which
        needs ``2 * R_j < n_j``.

    Returns
    -------
    tuple of int
        m_k for each axis.
    """
    ranks = _check_bound(rank, epsilon, eta, constant, exact=False)
    lengths, order = check_shape("shape", shape), len(ranks)
    if len(lengths) != order or any(r > n for r, n in zip(ranks, lengths, strict=True)):
        raise ValueError(
            f"rank {ranks} needs one entry per axis of {lengths}, none above its length."
        )
    if check_integer("axis", axis, 0) >= order:
        raise ValueError(f"axis must be from 0 to {order - 1}, got {axis}.")
    n_free = lengths[axis] * ranks[axis]
    factor = constant * n_free / epsilon**2
    if simplified:
        if 2 * ranks[axis] >= lengths[axis]:
            raise ValueError(
                f"The simplified bound needs 2 * rank < length on axis {axis}. "
                "Use simplified=False."
            )
        logarithm = math.log(4 * max(lengths) / eta ** (1 / (order + 1)))
        return (math.ceil(factor * (order + 1) ** 3 * logarithm),) * order
    sizes: list[int] = []
    for done in range(order):
        fibres = (2 * n_free + 1) * math.prod(sizes) * math.prod(lengths[done + 1 :])
        sizes.append(math.ceil(factor * order**2 * math.log(2 * fibres * (order - 1) / eta)))
    return tuple(sizes)


def modewise_coherence(factors: FactorsLike) -> np.ndarray:
    """Return, per axis, the largest absolute cosine between two columns of a factor.

    Parameters
    ----------
    factors : list of arrays, fitted estimator or TuckerTensor
        None stands for an identity.

    Returns
    -------
    ndarray of shape (n_axes,)
        0 for orthogonal columns, 1 for parallel ones.

    Examples
    --------
    >>> from sktucker.theory import modewise_coherence
    >>> modewise_coherence([[[1, 3], [0, 4]], None]).round(2).tolist()
    [0.6, 0.0]
    """
    if isinstance(factors, BaseEstimator):
        check_is_fitted(factors)
        factors = factors.factors_
    cosines = []
    for axis, factor in enumerate(getattr(factors, "factors", factors)):
        columns = np.ones((1, 1)) if factor is None else to_numpy(factor).astype(float)
        if columns.ndim != 2 or not (np.isfinite(columns).all() and columns.any(axis=0).all()):
            raise ValueError(
                f"The factor of axis {axis} must be a finite matrix with no zero column."
            )
        columns = columns / np.linalg.norm(columns, axis=0)
        cosines.append(np.abs(np.triu(columns.T @ columns, 1)).max())
    return np.array(cosines)


def coherence(factors: FactorsLike) -> float:
    """Return the largest `modewise_coherence` over the axes.

    Parameters
    ----------
    factors : list of arrays, fitted estimator or TuckerTensor
        None stands for an identity.

    Returns
    -------
    float
        The coherence of the decomposition.
    """
    return float(modewise_coherence(factors).max())


@full_precision()
def distortion(
    X: TensorLike | BaseEstimator,
    dr: DrLike = 0.5,
    *,
    embedding: str | Embedding = "srht",
    n_draws: int = 20,
    random_state: RandomStateLike = None,
) -> np.ndarray:
    """Measure how much embedding every axis changes a squared norm.

    Parameters
    ----------
    X : array-like or fitted estimator
        A tensor, or a model. A model's tensor is embedded through its factors without
        being formed, and its axes that are left alone are not embedded.
    dr : float or sequence of float, default=0.5
        The fraction of each axis's length that the embedding keeps.
    embedding : str or Embedding, default="srht"
        The family to draw from.
    n_draws : int, default=20
        The number of independent draws.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the draws.

    Returns
    -------
    ndarray of shape (n_draws,)
        ``abs(norm(embedded)**2 / norm(X)**2 - 1)`` for each draw: its epsilon.

    Examples
    --------
    >>> from sktucker.datasets import make_tucker
    >>> from sktucker.theory import distortion
    >>> X = make_tucker((100, 40, 40), 5, random_state=0)
    >>> mild, harsh = (distortion(X, dr, random_state=0).mean() for dr in (0.8, 0.2))
    >>> bool(mild < harsh)
    True
    """
    if isinstance(X, BaseEstimator):
        check_is_fitted(X)
        if not hasattr(X, "core_"):
            raise TypeError(f"{type(X).__name__} keeps no core. Pass a batch of the data instead.")
        core, factors = orthonormal_form(X.core_ / (max_abs(X.core_) or 1.0), X.factors_)
        tensor: Tensor = TuckerForm(tensor_of(core), factors)
        embeddable = [factor is not None for factor in X.factors_]
    else:
        data = as_data(X)
        tensor = as_tensor(open_data(data, tensor_shape(data, None), given=X))
        embeddable = [True] * len(tensor.shape)
    shape, total = tensor.shape, tensor.squared_norm
    sizes = [
        rows_kept(length, axis_dr) if wanted and rows_kept(length, axis_dr) < length else None
        for length, axis_dr, wanted in zip(shape, check_dr(dr, len(shape)), embeddable, strict=True)
    ]
    embeddings = AxisEmbeddings(check_embedding(embedding), shape, tuple(sizes))
    rng = make_rng(random_state)
    draws = range(check_integer("n_draws", n_draws, 1))
    norms = [tensor.times(embeddings.draw(rng), uses=1).squared_norm for _ in draws]
    return np.abs(np.array(norms) - total) / (total or 1.0)

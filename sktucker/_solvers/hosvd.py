"""The higher-order SVD, classic and sequentially truncated."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from .._kernels.backend import Array, roundoff
from .._kernels.products import Factors, along
from .._kernels.spectral import Spectrum, column_signs
from .._model.decomposition import Decomposition
from .._tensors import EXACT, Accuracy, Tensor
from .._tensors.ranks import ErrorBudget, Ranks, compressed_axes, full_ranks_to_none
from .._tensors.targets import Target


def hosvd(X: Tensor, ranks: Ranks, *, sequential: bool) -> Decomposition:
    """Decompose at given ranks."""
    # On a matrix the two kinds agree, and the sequential one is cheaper.
    sequential = sequential or len(X.shape) == 2
    factors, truncated = truncate_axes(X, full_ranks_to_none(X.shape, ranks), sequential=sequential)
    return _with_core(X, factors, truncated if sequential else X.projected(factors))


def hosvd_within(
    X: Tensor, allowed: float, *, sequential: bool, target: Target | None = None
) -> Decomposition:
    """Decompose within the `allowed` squared error, split evenly among the axes.

    Any ranks that `target` fixes are truncated first, and their error counts against the budget.
    """
    sequential = sequential or len(X.shape) == 2
    fixed, rest = (
        truncate_axes(X, full_ranks_to_none(X.shape, target.fixed))
        if target
        else ([None] * len(X.shape), X)
    )
    free, discarded = target.free if target else range(len(X.shape)), 0.0
    if target and compressed_axes(fixed):
        discarded = X.projection_error(rest.to_array(), fixed) ** 2
        target.require_attainable(discarded, X.squared_norm, roundoff(X.template))
    budget = ErrorBudget(allowed - discarded)
    order = [axis for axis in _order(X.shape, budget) if axis in free]
    chosen, truncated = truncate_axes(rest, budget, sequential=sequential, order=order)
    factors = [fixed[axis] if factor is None else factor for axis, factor in enumerate(chosen)]
    result = _with_core(X, factors, truncated if sequential else rest.projected(chosen))
    return result.trimmed(allowed, free)


def _with_core(X: Tensor, factors: Factors, projection: Tensor) -> Decomposition:
    """Return the model of these factors, given the projection on them."""
    core = projection.to_array()
    return Decomposition(core, factors, X.projection_error(core, factors))


def truncate_axes(
    X: Tensor,
    ranks: Ranks | ErrorBudget,
    accuracy: Accuracy = EXACT,
    *,
    sequential: bool = True,
    order: Sequence[int] = (),
) -> tuple[list[Array], Tensor]:
    """Take each axis's leading singular vectors in turn, and project on them if `sequential`.

    Return the factors, and the projected tensor (X itself unless `sequential`).
    """
    factors: list[Array] = [None] * len(X.shape)
    truncated = X
    for axis, spectrum, truncated in truncations(X, ranks, accuracy, sequential, order):  # noqa: B007
        factors[axis] = spectrum.vectors
    return factors, truncated


def truncations(
    X: Tensor,
    ranks: Ranks | ErrorBudget,
    accuracy: Accuracy,
    sequential: bool,
    order: Sequence[int],
) -> Iterator[tuple[int, Spectrum, Tensor]]:
    """Yield each step of `truncate_axes`: its axis, its spectrum, and the tensor after it."""
    order, discarded = order or _order(X.shape, ranks), 0.0
    for done, axis in enumerate(order):
        # Truncating the second axis of a matrix discards nothing more, so the first gets the whole
        # budget.
        n_axes_left = 1 if len(X.shape) == 2 else len(order) - done
        rank = (
            ranks.split(discarded, n_axes_left) if isinstance(ranks, ErrorBudget) else ranks[axis]
        )
        spectrum = X.leading_vectors(axis, rank or 0, accuracy=accuracy)
        discarded += spectrum.tail
        # Fix the signs, or the next iterative eigensolve would depend on roundoff.
        if accuracy.tol:
            spectrum = replace(spectrum, vectors=spectrum.vectors * column_signs(spectrum.vectors))
        if sequential:
            data_squared_norm = accuracy.data_squared_norm or spectrum.retained + spectrum.tail
            accuracy = replace(accuracy, data_squared_norm=data_squared_norm)
            X = X.projected(along(axis, spectrum.vectors, len(X.shape)))
        yield axis, spectrum, X


def _order(shape: Sequence[int], ranks: Ranks | ErrorBudget) -> list[int]:
    """Put the sample axis last, as the most expensive, except in a wide matrix."""
    axes = list(range(len(shape))) if isinstance(ranks, ErrorBudget) else compressed_axes(ranks)
    wide_matrix = len(shape) == 2 and shape[0] < shape[1]
    return axes if wide_matrix else sorted(axes, key=lambda axis: axis == 0)

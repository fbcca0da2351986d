"""Leave-one-out errors (PRESS) of rows or slices, at every rank and without refitting.

The samples are assumed to have unit norm in total, so each error is a fraction of the squared norm.
"""

from __future__ import annotations

import math

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.products import squared_norm

EPS = float(np.finfo(np.float64).eps)
# Errors are differences of long sums of squares, so cancellation leaves this much roundoff in them.
ERROR_ROUNDOFF = 100 * EPS
# Squared residuals are divided by (1 - leverage)**2, which must lie well above the roundoff.
_LEVERAGE_TOL = 10 * math.sqrt(ERROR_ROUNDOFF)
# A column whose squared distance from the span of the earlier ones is smaller counts as dependent.
_DEPENDENCE_TOL = 10 * math.sqrt(ERROR_ROUNDOFF)


def slice_squared_norms(array: np.ndarray, axis: int) -> np.ndarray:
    """Return the squared norm of each slice."""
    axes = list(range(array.ndim))
    return np.einsum(array, axes, array, axes, [axis])


def by_slice(samples: np.ndarray, axis: int) -> np.ndarray:
    """Arrange samples by slice, by sample, and by entry of the slice."""
    return np.moveaxis(samples, axis, 0).reshape(samples.shape[axis], len(samples), -1)


def press_residuals(residuals: np.ndarray, norms: np.ndarray, leverages: np.ndarray) -> np.ndarray:
    """Turn the squared residuals of a fit into those of fits that each leave one row out."""
    complements = 1 - leverages
    # The other rows say nothing about a row of leverage 1, so it is predicted as zero.
    unpredicted = norms + np.zeros_like(complements)
    return np.divide(residuals, complements**2, out=unpredicted, where=complements > _LEVERAGE_TOL)


def row_errors(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return each row's leave-one-out error on the first 1, 2, ... orthonormal columns."""
    norms = slice_squared_norms(rows, 0)[:, None]
    # Every rank includes the first column. Deflate it, so that a baseline causes no cancellation.
    rows = rows - basis[:, :1] * (basis[:, 0] @ rows)
    rest, codes = slice_squared_norms(rows, 0)[:, None], basis.T @ rows
    products = codes @ codes.T
    # What each further column changes in each row's squared residual.
    changes = basis * (basis @ (np.triu(products) + np.triu(products, 1)) - 2 * (rows @ codes.T))
    return press_residuals(
        np.maximum(rest + changes.cumsum(1), EPS * rest), norms, (basis**2).cumsum(1)
    )


def total_errors(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Sum the rows' errors, and add the squared norm discarded in projecting to these rows."""
    return row_errors(rows, basis).sum(0) + max(1 - squared_norm(rows), 0)


def column_errors(samples: np.ndarray, hidden: int, factor: np.ndarray, axis: int) -> np.ndarray:
    """Return the error of leaving out each slice of axis `hidden`, at each rank of `axis`."""
    rows = np.moveaxis(samples, (hidden, axis), (0, 1)).reshape(
        len(factor), samples.shape[axis], -1
    )
    residuals = rows - np.tensordot(factor, np.tensordot(factor.T, rows, 1), 1)
    norms, leverages = np.einsum("ijk,ijk->ij", rows, rows), (factor**2).sum(1, keepdims=True)
    retained = press_residuals(
        np.einsum("ijk,ijk->ij", residuals, residuals), norms, leverages
    ).sum(0)
    # Sum the discarded columns from the last one, so that a baseline causes no cancellation.
    discarded = np.append(norms.sum(0)[:0:-1].cumsum()[::-1], 0)
    return max(1 - norms.sum(), 0) + (retained.cumsum() + discarded)


def slice_errors(slices: np.ndarray, factor: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the error of leaving out each slice, for the first 1, 2, ... of `factor @ basis`.

    Gram-Schmidt makes the components orthonormal on the other slices. Each then adds a term of
    its own to the prediction, so one factorization serves every rank.
    """
    if slices.shape[2] == 1:  # Slices of one entry need no factorization.
        return total_errors(slices[..., 0], factor @ basis[..., 0])
    count, outside = basis.shape[1], max(1 - squared_norm(slices), 0)
    # As in `row_errors`, deflate the first component to avoid cancellation.
    first = (factor @ basis[:, 0])[:, :, None]
    slices = slices - (slices @ first).sum(0) * first.swapaxes(1, 2)
    codes = (np.tensordot(factor.T, slices, 1) @ basis.swapaxes(1, 2)).sum(0)
    changes = np.zeros(count)
    step = max(thresholds.PIECE_SIZE // (count * max(count, *slices.shape[1:])), 1)
    for start in range(0, len(slices), step):
        hidden = np.tensordot(factor[start : start + step], basis, 1)
        own = slices[start : start + step] @ hidden.swapaxes(1, 2)
        overlaps = hidden @ hidden.swapaxes(1, 2)
        inverse_r = _gram_schmidt(np.eye(count) - overlaps)
        amounts = (codes - own) @ inverse_r
        products = (inverse_r.swapaxes(1, 2) @ overlaps @ inverse_r) * (
            amounts.swapaxes(1, 2) @ amounts
        )
        products = products.sum(0)
        changes += (np.triu(products) + np.triu(products, 1)).sum(0)
        changes -= 2 * (amounts * (own @ inverse_r)).sum(1).sum(0)
    return outside + (squared_norm(slices) + changes.cumsum())


def _gram_schmidt(grams: np.ndarray) -> np.ndarray:
    """Return the triangular matrices that make columns with these Gram matrices orthonormal.

    A column that is numerically dependent on the earlier ones becomes zero.
    """
    inverse_r = np.zeros_like(grams)
    for column in range(grams.shape[1]):
        earlier = inverse_r[:, :column, :column]
        overlaps = grams[:, None, column, :column] @ earlier
        remainder = grams[:, column, column] - (overlaps[:, 0] ** 2).sum(1)
        inverse_r[:, :column, column] = -(earlier @ overlaps.swapaxes(1, 2))[..., 0]
        inverse_r[:, column, column] = 1
        inverse_r[:, :, column] /= np.sqrt(
            np.where(remainder > _DEPENDENCE_TOL, remainder, np.inf)
        )[:, None]
    return inverse_r

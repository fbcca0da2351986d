"""The errors of predicting each row or slice from the others, at every rank and with no refit.

The samples come scaled to a norm of 1, so each error is a share of their squared norm.
"""

from __future__ import annotations

import math

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.products import squared_norm

EPS = float(np.finfo(np.float64).eps)
# Errors are differences of long sums of squares, which lose a few bits of the squared norm.
ROUNDING_SHARE = 100 * EPS
# A prediction's error is divided by the square of what the other parts hold of a column, so that
# square must lie well above the rounding.
_LEAST_SHARED = 10 * math.sqrt(ROUNDING_SHARE)
# A column that adds less squared length to the earlier ones counts as dependent on them.
_LEAST_NEW = 10 * math.sqrt(ROUNDING_SHARE)


def slice_energies(array: np.ndarray, axis: int) -> np.ndarray:
    """Return the squared norm of each slice."""
    axes = list(range(array.ndim))
    return np.einsum(array, axes, array, axes, [axis])


def by_slice(samples: np.ndarray, axis: int) -> np.ndarray:
    """Arrange samples by slice, by sample, and by entry of the slice."""
    return np.moveaxis(samples, axis, 0).reshape(samples.shape[axis], len(samples), -1)


def left_out(residuals: np.ndarray, norms: np.ndarray, leverages: np.ndarray) -> np.ndarray:
    """Turn the squared residuals of a fit into those of fits that each leave one row out."""
    shared = 1 - leverages
    # A row that has a column to itself can only be predicted as zero.
    unpredicted = norms + np.zeros_like(shared)
    return np.divide(residuals, shared**2, out=unpredicted, where=shared > _LEAST_SHARED)


def row_errors(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Predict each row from the others, with ever more columns of an orthonormal basis."""
    norms = slice_energies(rows, 0)[:, None]
    # Every rank fits the first column. Taking that out keeps a baseline from swamping the rest.
    rows = rows - basis[:, :1] * (basis[:, 0] @ rows)
    rest, codes = slice_energies(rows, 0)[:, None], basis.T @ rows
    products = codes @ codes.T
    # What each further column changes in each row's squared residual.
    changes = basis * (basis @ (np.triu(products) + np.triu(products, 1)) - 2 * (rows @ codes.T))
    return left_out(np.maximum(rest + changes.cumsum(1), EPS * rest), norms, (basis**2).cumsum(1))


def total_errors(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Add up the rows' errors, and the part of the samples that the rows do not hold."""
    return row_errors(rows, basis).sum(0) + max(1 - squared_norm(rows), 0)


def column_errors(samples: np.ndarray, hidden: int, factor: np.ndarray, axis: int) -> np.ndarray:
    """Predict each slice of the hidden axis from the others, in ever more columns of `axis`."""
    rows = np.moveaxis(samples, (hidden, axis), (0, 1)).reshape(
        len(factor), samples.shape[axis], -1
    )
    residuals = rows - np.tensordot(factor, np.tensordot(factor.T, rows, 1), 1)
    norms, leverages = np.einsum("ijk,ijk->ij", rows, rows), (factor**2).sum(1, keepdims=True)
    kept = left_out(np.einsum("ijk,ijk->ij", residuals, residuals), norms, leverages).sum(0)
    # Adding up the dropped columns from the last one keeps a baseline out of their sums.
    dropped = np.append(norms.sum(0)[:0:-1].cumsum()[::-1], 0)
    return max(1 - norms.sum(), 0) + (kept.cumsum() + dropped)


def slice_errors(slices: np.ndarray, factor: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Predict each slice from the others, with ever more of the components `factor @ basis`.

    Gram-Schmidt makes the components orthonormal on the other slices. Each then adds a term of
    its own to the prediction, so one factorization serves every rank.
    """
    if slices.shape[2] == 1:  # Slices of one entry need no factorization.
        return total_errors(slices[..., 0], factor @ basis[..., 0])
    count, outside = basis.shape[1], max(1 - squared_norm(slices), 0)
    # As in `row_errors`, the first component goes out before any squares are subtracted.
    first = (factor @ basis[:, 0])[:, :, None]
    slices = slices - (slices @ first).sum(0) * first.swapaxes(1, 2)
    codes = (np.tensordot(factor.T, slices, 1) @ basis.swapaxes(1, 2)).sum(0)
    changes = np.zeros(count)
    step = max(thresholds.PIECE_SIZE // (count * max(count, *slices.shape[1:])), 1)
    for start in range(0, len(slices), step):
        hidden = np.tensordot(factor[start : start + step], basis, 1)
        own = slices[start : start + step] @ hidden.swapaxes(1, 2)
        overlaps = hidden @ hidden.swapaxes(1, 2)
        turn = _gram_schmidt(np.eye(count) - overlaps)
        amounts = (codes - own) @ turn
        products = (turn.swapaxes(1, 2) @ overlaps @ turn) * (amounts.swapaxes(1, 2) @ amounts)
        products = products.sum(0)
        changes += (np.triu(products) + np.triu(products, 1)).sum(0)
        changes -= 2 * (amounts * (own @ turn)).sum(1).sum(0)
    return outside + (squared_norm(slices) + changes.cumsum())


def _gram_schmidt(grams: np.ndarray) -> np.ndarray:
    """Return the triangular matrices that make columns with these Gram matrices orthonormal.

    A column that adds next to nothing to those before it becomes zero.
    """
    turn = np.zeros_like(grams)
    for column in range(grams.shape[1]):
        earlier = turn[:, :column, :column]
        overlaps = grams[:, None, column, :column] @ earlier
        left = grams[:, column, column] - (overlaps[:, 0] ** 2).sum(1)
        turn[:, :column, column] = -(earlier @ overlaps.swapaxes(1, 2))[..., 0]
        turn[:, column, column] = 1
        turn[:, :, column] /= np.sqrt(np.where(left > _LEAST_NEW, left, np.inf))[:, None]
    return turn

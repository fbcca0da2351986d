"""Hotelling's T² and the squared residual Q under one fitted model, and their contributions."""

from __future__ import annotations

import math
from typing import Any, TypedDict

import numpy as np

from .._estimators.pipelines import split_at_tucker
from .._inputs.labels.relabelling import in_container
from .._kernels.least_squares import conjugate_gradients
from .._kernels.products import flatten_samples
from .._passes import open_reader

# A spread or a residual below this fraction of the data's size may be rounding: the solvers
# work with squares, which leave half of float64's digits.
RESOLUTION = math.sqrt(np.finfo(float).eps)
# Centring and rebuilding err by up to this fraction of the entries, before they are centred.
_ENTRY_ROUNDOFF = 100 * np.finfo(float).eps
# Conjugate gradients take one step if the factors are orthonormal, and otherwise about one for each
# coordinate.
_MOST_STEPS = 1000


class Reference(TypedDict):
    """A fitted model and the spread of its training scores. A dict, so pickles name no class."""

    estimator: Any
    container: Any
    """The labels that its steps expect on their input, from `container_of`."""
    mean: np.ndarray
    spreads: np.ndarray
    directions: np.ndarray
    """Rows that are eigenvectors of the scores' correlation matrix."""
    variances: np.ndarray
    """The eigenvalues, after shrinkage."""
    shrinkage: float
    """The weight of the identity, and so the eigenvalue of every other direction."""
    least_q: float
    """A Q below this is rounding."""


def reference_of(estimator: Any, X: np.ndarray, container: Any) -> Reference:
    """Measure the scores of the samples that `estimator` was fitted on."""
    tucker, inputs, scores = _encoded(estimator, container, X)
    (n_samples, width), mean = scores.shape, scores.mean(axis=0)
    fitted = inputs if tucker.mean_ is None else inputs - _rows(tucker.mean_[None])
    in_solver, in_entries = np.nanstd(fitted), np.sqrt(np.nanmean(inputs**2))
    roundoff = float(RESOLUTION * in_solver + _ENTRY_ROUNDOFF * in_entries) or RESOLUTION
    spreads = np.maximum(scores.std(axis=0, ddof=1), roundoff)
    _, values, directions = np.linalg.svd((scores - mean) / spreads, full_matrices=False)
    # Few samples leave the correlations of a large core singular, so lean on the variances then.
    # Uncorrelated scores, as of a compressed sample axis, keep their textbook T².
    shrinkage = width / (width + n_samples)
    return Reference(
        estimator=estimator,
        container=container,
        mean=mean,
        spreads=spreads,
        directions=directions,
        variances=(1 - shrinkage) * values**2 / (n_samples - 1) + shrinkage,
        shrinkage=shrinkage,
        least_q=roundoff**2 * inputs.shape[1],
    )


def statistics_of(reference: Reference, X: np.ndarray) -> np.ndarray:
    """Return a row of T² and Q for each sample. Q sums over the observed entries."""
    tucker, inputs, scores = _encoded(reference["estimator"], reference["container"], X)
    offsets = scores - reference["mean"]
    t2 = (offsets * _times_precision(reference, offsets)).sum(axis=1)
    return np.column_stack([t2, _squared_residuals(tucker, inputs, scores).sum(axis=1)])


def contributions_of(reference: Reference, X: np.ndarray) -> np.ndarray:
    """Split both statistics over the entries, in an array of shape (n_samples, 2, n_entries)."""
    tucker, inputs, scores = _encoded(reference["estimator"], reference["container"], X)
    offsets = scores - reference["mean"]
    weights = _times_precision(reference, offsets)
    deviations = inputs - _rows(tucker.inverse_transform(reference["mean"][None]))
    t2 = np.where(np.isnan(inputs), 0, deviations * _as_entry_weights(tucker, weights))
    # Those terms add up to T² where the scores are a least-squares fit of all entries. Holes,
    # bounds and robust weights leave a remainder, which is split in proportion to their sizes.
    sizes = abs(t2)
    sizes = np.where(sizes.any(axis=1, keepdims=True), sizes, ~np.isnan(inputs))
    remainders = (offsets * weights).sum(axis=1) - t2.sum(axis=1)
    t2 += sizes * (remainders / sizes.sum(axis=1))[:, None]
    return np.stack([t2, _squared_residuals(tucker, inputs, scores)], axis=1)


def acts_entry_by_entry(reference: Reference, X: np.ndarray) -> bool:
    """Return whether the steps before the Tucker step leave each entry of `X` in its own place.

    If so, mixing the entries of two samples before those steps is the same as after them.
    """
    low, high = np.fmin.reduce(X), np.fmax.reduce(X)
    is_low = np.random.default_rng(0).permutation(low.size).reshape(low.shape) < low.size / 2
    probes = np.stack([low, high, np.where(is_low, low, high), np.where(is_low, high, low)])
    parts = split_at_tucker(reference["estimator"], "TuckerMonitor")
    outputs = _rows(parts.to_tucker_input(in_container(reference["container"], probes)))
    if outputs.shape[1] != low.size:
        return False
    mixed = np.where(is_low.ravel(), outputs[:2], outputs[1::-1])
    return np.allclose(outputs[2:], mixed, rtol=RESOLUTION, atol=0, equal_nan=True)


def _encoded(estimator: Any, container: Any, X: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return the Tucker step, and its input and output as rows."""
    parts = split_at_tucker(estimator, "TuckerMonitor")
    inputs = parts.to_tucker_input(in_container(container, X.copy()))  # A scaler may work in place.
    return parts.tucker, _rows(inputs), _rows(parts.tucker.transform(inputs))


def _rows(samples: Any) -> np.ndarray:
    return flatten_samples(np.asarray(samples, dtype=float))


def _squared_residuals(tucker: Any, inputs: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(inputs), 0, inputs - _rows(tucker.inverse_transform(scores))) ** 2


def _times_precision(reference: Reference, offsets: np.ndarray) -> np.ndarray:
    """Multiply rows by the inverse covariance of the scores, without forming that matrix."""
    standard, directions = offsets / reference["spreads"], reference["directions"]
    corrections = 1 / reference["variances"] - 1 / reference["shrinkage"]
    solved = (
        standard / reference["shrinkage"] + (standard @ directions.T * corrections) @ directions
    )
    return solved / reference["spreads"]


def _as_entry_weights(tucker: Any, weights: np.ndarray) -> np.ndarray:
    """Turn weights of the least-squares scores into the same weights of a sample's entries."""
    subspace = tucker._subspace(open_reader(weights))
    subspace = getattr(subspace, "parts", subspace)  # A non-negative model's scores refer to these.
    solved = conjugate_gradients(
        lambda rows: subspace.overlaps(subspace.decode(rows)), weights, RESOLUTION, _MOST_STEPS
    )
    return flatten_samples(subspace.decode(solved))

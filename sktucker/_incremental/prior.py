"""The prior on the coordinates of a sample with holes, from the summary of the batches."""

from __future__ import annotations

import math

import numpy as np

from .._kernels.backend import cast_like, max_abs, roundoff, to_scalars
from .._kernels.products import Factors, squared_norm
from .._model.prior import Prior

_ROUNDOFF_MULTIPLE = 10  # A residual within this multiple of the roundoff is not noise.


def prior_of_scatters(roots: Factors, factors: Factors, shape: tuple[int, ...]) -> Prior | None:
    """Assume a separable covariance, given the root R of each axis's scatter matrix R'R."""
    unit = max((max_abs(root) for root in roots if root is not None), default=0.0)
    if not unit:
        return None
    variances = np.ones(1)
    for root, factor, length in zip(roots[1:], factors[1:], shape[1:], strict=True):
        along = np.full(length, 1 / length)
        if factor is not None:
            squares = to_scalars(((root / unit @ cast_like(factor, root)) ** 2).sum(0))
            along = squares / squared_norm(root / unit)
        variances = np.outer(variances, along).ravel()
    residual = 1 - variances.sum()
    is_rounding = any(
        f is not None and residual < _ROUNDOFF_MULTIPLE * roundoff(f) for f in factors
    )
    noise = 0.0 if is_rounding else residual / max(math.prod(shape[1:]) - len(variances), 1)
    return Prior.of_variances(variances, noise)

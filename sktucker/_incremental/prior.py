"""What the summary of a stream tells of the coordinates of a sample with holes."""

from __future__ import annotations

import math

import numpy as np

from .._kernels.backend import cast_like, max_abs, roundoff, to_scalars
from .._kernels.products import Factors, squared_norm
from .._model.prior import Prior

_ONLY_ROUNDING = 10  # A loss within this many roundings is no sign of noise.


def prior_of_scatters(roots: Factors, factors: Factors, shape: tuple[int, ...]) -> Prior | None:
    """Take the axes as independent, from the root R of each one's scatter matrix R'R."""
    unit = max((max_abs(root) for root in roots if root is not None), default=0.0)
    if not unit:
        return None
    shares = np.ones(1)
    for root, factor, length in zip(roots[1:], factors[1:], shape[1:], strict=True):
        along = np.full(length, 1 / length)
        if factor is not None:
            energies = to_scalars(((root / unit @ cast_like(factor, root)) ** 2).sum(0))
            along = energies / squared_norm(root / unit)
        shares = np.outer(shares, along).ravel()
    lost = 1 - shares.sum()
    is_rounding = any(f is not None and lost < _ONLY_ROUNDING * roundoff(f) for f in factors)
    noise = 0.0 if is_rounding else lost / max(math.prod(shape[1:]) - len(shares), 1)
    return Prior.of_variances(shares, noise)

"""Where convergence is slow, start each sweep a little beyond the last."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..._kernels.products import Factors
from ..._kernels.spectral import orthonormalize
from ..._tensors.ranks import compressed_axes


class Momentum:
    """Follows the best factors so far, and offers the `start` of the next sweep."""

    def __init__(self, factors: Factors) -> None:
        self.start = self._best = factors

    def follow(self, factors: Factors, errors: Sequence[float]) -> None:
        """Go on along the way the feature factors just moved, at their rate of convergence."""
        previous, self._best, self.start = self._best, factors, factors
        if len(errors) < 3:
            return
        weight = min(math.sqrt((errors[-2] - errors[-1]) / (errors[-3] - errors[-2])), 0.9)
        self.start = ahead = list(factors)
        for axis in compressed_axes(factors, 1):
            old, new = previous[axis], factors[axis]
            ahead[axis] = orthonormalize(new + weight * (new - old @ (old.T @ new)))

    def take_back(self) -> bool:
        """Return to the best factors; tell whether the start had overshot them."""
        overshot, self.start = self.start is not self._best, self._best
        return overshot

"""Truncate an axis for compression, where discarding the noise floor also saves bytes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._kernels.spectral import Spectrum
from .._tensors.ranks import ErrorBudget

# Truncation gets this fraction of the squared error. The rest saves more bytes in quantization.
_TRUNCATION_FRACTION = 0.2
_NOISE_FRACTION = (
    0.9  # With noise, it may take up to this fraction, which leaves enough to quantize.
)


@dataclass(frozen=True)
class NoiseBudget(ErrorBudget):
    """An error budget that also discards the noise floor, if that stays within `limit`.

    Such noise would round to zero anyway, and keeping it would make the core as large as the data.
    """

    limit: float
    """The largest squared norm that may be discarded in all, noise included."""
    n_axes: int = 1

    @staticmethod
    def of(squared_error: float) -> NoiseBudget:
        """Return the part of an allowed error that truncation may use."""
        limit = _NOISE_FRACTION * squared_error
        return NoiseBudget(_TRUNCATION_FRACTION * squared_error, limit)

    def split(self, spent: float, n_axes: int) -> NoiseBudget:
        """Return one axis's part of what is left. The first axis may discard all the noise."""
        limit = self.limit - spent
        # Once discarded noise exceeds `allowed`, the other axes get a fraction of the rest.
        remaining = self.allowed - spent if spent < self.allowed else _TRUNCATION_FRACTION * limit
        return NoiseBudget(remaining / n_axes, limit, n_axes)

    def truncate(self, spectrum: Spectrum) -> Spectrum:
        """Keep as few vectors as the budget needs, not counting the noise floor."""
        kept, energies = super().truncate(spectrum), spectrum.energies
        floor = float(np.median(energies))
        above_noise = self.limit - floor * len(energies)
        is_flat = energies[len(energies) // 2 :].mean() >= floor / 2
        # Only a whole spectrum shows its floor, and only a flat one is noise.
        if spectrum.tail or above_noise <= 0 or not is_flat:
            return kept
        tails = np.cumsum(energies[::-1] - floor)[::-1]
        rank = np.count_nonzero(tails > _TRUNCATION_FRACTION * above_noise / self.n_axes)
        return kept.leading(min(max(int(rank), 1), len(kept.energies)))

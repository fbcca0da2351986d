"""Truncate an axis for compression, where it also pays to drop a floor of noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._kernels.spectral import Spectrum
from .._tensors.ranks import ErrorBudget

# Truncation gets this share of the squared error; rounding spends it better.
_TRUNCATED_SHARE = 0.2
_NOISE_SHARE = 0.9  # Noise may take up to this share, which leaves the rounding enough.


@dataclass(frozen=True)
class NoiseBudget(ErrorBudget):
    """A share of an error, and beyond it all the noise, if the whole error has room for that.

    Such noise would round to zero anyway, and keeping it would make the core as large as the data.
    """

    room: float
    """The most that may be dropped in all, noise included."""
    n_axes: int = 1

    @staticmethod
    def of(squared_error: float) -> NoiseBudget:
        """Return the part of an allowed error that truncation may use."""
        room = _NOISE_SHARE * squared_error
        return NoiseBudget(_TRUNCATED_SHARE * squared_error, room)

    def split(self, spent: float, n_axes: int) -> NoiseBudget:
        """Return one axis's part of what is left. The first axis may drop the noise of them all."""
        room = self.room - spent
        # Once noise has overdrawn the share, the other axes get a share of the rest.
        left = self.allowed - spent if spent < self.allowed else _TRUNCATED_SHARE * room
        return NoiseBudget(left / n_axes, room, n_axes)

    def truncate(self, spectrum: Spectrum) -> Spectrum:
        """Keep as few vectors as the share needs, not counting what lies below the floor."""
        kept, energies = super().truncate(spectrum), spectrum.energies
        floor = float(np.median(energies))
        above_noise = self.room - floor * len(energies)
        is_flat = energies[len(energies) // 2 :].mean() >= floor / 2
        # Only a whole spectrum shows its floor, and only a flat one is noise.
        if spectrum.tail or above_noise <= 0 or not is_flat:
            return kept
        tails = np.cumsum(energies[::-1] - floor)[::-1]
        rank = np.count_nonzero(tails > _TRUNCATED_SHARE * above_noise / self.n_axes)
        return kept.leading(min(max(int(rank), 1), len(kept.energies)))

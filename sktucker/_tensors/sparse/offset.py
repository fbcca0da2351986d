"""The dense mean that centring takes out of sparse data, kept apart from the entries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._kernels.maps import Maps, apply_maps
from ..._kernels.products import fibres, unfold, without
from .entries import Entries


@dataclass(frozen=True)
class Offset:
    """The tensor whose i-th sample is `amounts[i]` times `sample`."""

    amounts: np.ndarray
    sample: np.ndarray
    """With a sample axis of length 1."""

    def times(self, maps: Maps) -> Offset:
        """Multiply each axis by its map."""
        amounts = self.amounts if maps[0] is None else maps[0].apply(self.amounts[:, None], 0)[:, 0]
        return Offset(amounts, apply_maps(enumerate(without(maps, 0)), self.sample))

    def used(self, axis: int) -> np.ndarray:
        """Return the positions along an axis whose slices are not zero."""
        return np.flatnonzero(fibres(self.sample, axis).any(1) if axis else self.amounts)

    def slices(self, axis: int, positions: np.ndarray | slice) -> np.ndarray:
        """Return some slices along an axis."""
        if axis == 0:
            return np.multiply.outer(self.amounts[positions], self.sample[0])
        return np.multiply.outer(self.amounts, self.sample[(slice(None),) * axis + (positions,)][0])

    def cross(self, other: np.ndarray, axis: int) -> np.ndarray:
        """Multiply the unfolding by the transposed unfolding of `other`."""
        if axis == 0:
            return np.outer(self.amounts, unfold(other, 0) @ self.sample.ravel())
        return (
            unfold(self.sample, axis) @ unfold(np.tensordot(self.amounts, other, 1)[None], axis).T
        )


def subtract_mean(entries: Entries, mean: np.ndarray) -> tuple[Entries, Offset]:
    """Split the centred tensor into entries, minus an offset.

    A feature that is nonzero in most samples is centred explicitly, which at most doubles its
    entries. Any other has a mean of at most its standard deviation. So no later difference of
    squares suffers cancellation, however far from zero the values lie.
    """
    n_samples, rest = entries.shape[0], mean.astype(np.float64).ravel()
    features, counts = np.unique(entries.features(), return_counts=True)
    if len(full := features[2 * counts > n_samples]):
        coords = np.repeat(np.arange(n_samples), len(full)), np.tile(full, n_samples)
        means = Entries((n_samples, rest.size), coords, np.tile(-rest[full], n_samples))
        parts = entries, means.with_samples_as(entries.shape[1:])
        entries, rest[full] = Entries.joined(entries.shape, parts).summed(), 0
    return entries, Offset(np.ones(n_samples), rest.reshape((1, *entries.shape[1:])))

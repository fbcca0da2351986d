"""Put the outputs of a pass together as they arrive."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .base import Combine, Gather


class Collector:
    """Writes gathered outputs into place, and merges the others."""

    def __init__(
        self,
        combines: Sequence[Combine],
        n_samples: int,
        allocate_store: Callable[[tuple[int, ...], np.dtype], np.ndarray],
    ) -> None:
        self._combines = combines
        self._n_samples = n_samples
        self._allocate_store = allocate_store
        self._lock = threading.Lock()
        self._arrays: dict[int, np.ndarray] = {}

    def write(self, outputs: Sequence[Any], rows: slice) -> list[Any]:
        """Copy the gathered outputs of one piece into their rows; return the rest."""
        for slot, combine in enumerate(self._combines):
            if isinstance(combine, Gather):
                self._array(slot, outputs[slot])[rows] = outputs[slot]
        return self.merge(None, outputs)

    def merge(self, merged: Sequence[Any] | None, outputs: Sequence[Any]) -> list[Any]:
        """Fold the other outputs of one piece into those `merged` so far."""
        return merge_outputs(self._combines, *([] if merged is None else [merged]), outputs)

    def results(self, merged: Sequence[Any], as_source: Callable[[np.ndarray], Any]) -> list[Any]:
        """Return one result per output."""
        results = list(merged)
        for slot, array in self._arrays.items():
            stored = self._combines[slot] is Gather.STORE
            results[slot] = as_source(array) if stored else array
        return results

    def _array(self, slot: int, output: np.ndarray) -> np.ndarray:
        with self._lock:
            if slot not in self._arrays:
                stored = self._combines[slot] is Gather.STORE
                allocate = self._allocate_store if stored else np.empty
                shape = (self._n_samples, *output.shape[1:])
                self._arrays[slot] = allocate(shape, output.dtype)
            return self._arrays[slot]


def merge_outputs(combines: Sequence[Combine], *parts: Sequence[Any]) -> list[Any]:
    """Merge the outputs of several pieces, with `None` for gathered ones."""
    merged: list[Any] = []
    for slot, combine in enumerate(combines):
        total = None
        if not isinstance(combine, Gather):
            total = parts[0][slot]
            for part in parts[1:]:
                with np.errstate(over="ignore", invalid="ignore"):  # the tally shows overflow
                    total = combine(total, part[slot])
        merged.append(total)
    return merged

"""Check the sizes that a file's arrays claim, before any is inflated."""

from __future__ import annotations

import math
import zipfile

import numpy as np

from .._passes.memory import FLOAT64_BYTES, MEBIBYTE

_MAX_INFLATION = 50  # Real models compress far less, so a file that claims more is damaged.
_UNCHECKED_BYTES = 2**22  # An entry this small may inflate by any ratio.


class ClaimedShapes(dict[str, np.ndarray]):
    """The shape of each array in an archive, as arrays that take no memory."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        super().__init__()
        self._entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
        self._archive = archive

    def __missing__(self, name: str) -> np.ndarray:
        entry = self._entries[name]
        with self._archive.open(entry) as file:
            is_version_1 = np.lib.format.read_magic(file) == (1, 0)
            if not is_version_1:  # later versions allow a header of any length
                self._refuse_inflation(name)
            read = (
                np.lib.format.read_array_header_1_0
                if is_version_1
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = read(file)
        if not dtype.hasobject and math.prod(shape) * dtype.itemsize > entry.file_size:
            raise ValueError(f"{name} claims shape {shape}, which is more than it holds")
        if dtype.itemsize > FLOAT64_BYTES:
            self._refuse_inflation(name)
        self[name] = np.broadcast_to(np.float64(0), shape)
        return self[name]

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Return the shape that an entry claims, unless the entry is too short for it."""
        return self[name].shape

    def check_size(self, name: str) -> None:
        """Refuse an entry that inflates implausibly. This is for entries of no known shape."""
        self._refuse_inflation(name)
        self.shape_of(name)

    def _refuse_inflation(self, name: str) -> None:
        entry = self._entries[name]
        if entry.file_size > max(_UNCHECKED_BYTES, _MAX_INFLATION * entry.compress_size):
            raise ValueError(f"{name} would inflate to {entry.file_size / MEBIBYTE:.0f} MiB")

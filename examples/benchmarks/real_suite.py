"""The real tensors that speed and accuracy are measured on, and the ranks to fit them at."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tensorly as tl
from sklearn.datasets import load_sample_image

from sktucker.datasets import load_orl_faces

FILES = ("metro", "corn", "taxis", "eeg", "speech")


class Case(NamedTuple):
    """A tensor in float64 and C order, not yet centred."""

    name: str
    X: np.ndarray
    ranks: tuple[int | None, ...]
    center: bool

    @property
    def label(self) -> str:
        return f"{self.name} {self.ranks if None in self.ranks else max(self.ranks)}"

    def as_fitted(self) -> np.ndarray:
        """Return the tensor that is decomposed."""
        return self.X - self.X.mean(0) if self.center else self.X


def _case(name: str, X: np.ndarray, rank: int | tuple[int | None, ...], center: bool) -> Case:
    ranks = tuple(min(rank, n) for n in X.shape) if isinstance(rank, int) else rank
    return Case(name, np.ascontiguousarray(X, float), ranks, center)


def centred_cases(folder: Path) -> Iterator[Case]:
    """Yield eight tensors at four ranks each. Less their mean sample, their spectra are flat."""
    tensors = {name: np.load(folder / "real" / f"{name}.npz")["X"] for name in FILES}
    tensors["haxby"] = np.load(folder / "haxby_slice.npz")["X"].reshape(-1, 40, 20)
    tensors["faces"] = load_orl_faces(folder / "orl_faces.zip").images
    tensors["pines"] = tl.datasets.load_indian_pines().tensor
    for name, X in tensors.items():
        X = np.ascontiguousarray(X, float)
        for rank in (3, 10, (None, 3, 3), (None, 10, 10)):
            yield _case(name, X, rank, center=True)


def thin_cases(folder: Path) -> Iterator[Case]:
    """Yield eight fits in which a sketch has few fibres for each column of a factor."""
    faces = load_orl_faces(folder / "orl_faces.zip").images
    china, pines = load_sample_image("china.jpg"), tl.datasets.load_indian_pines().tensor
    yield _case("flower", load_sample_image("flower.jpg"), 50, center=False)
    yield _case("china", china, 80, center=False)
    yield _case("china, channels first", china.transpose(2, 0, 1), 50, center=False)
    yield _case("faces as a table", faces.reshape(len(faces), -1), 20, center=True)
    yield _case("pines as a table", pines.reshape(-1, pines.shape[-1]), 100, center=True)
    yield _case("pines, not centred", pines, 30, center=False)
    yield _case("pines, reversed", pines.T, 30, center=False)
    yield _case("faces, not centred", faces, 30, center=False)

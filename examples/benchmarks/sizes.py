"""Measure `MaxSize` on real tensors against other ways to fill a size."""

from __future__ import annotations

import functools
import itertools
import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorly as tl
from harness import load_tensor, table
from real_data import milliseconds
from real_suite import centred_cases
from sklearn.datasets import load_sample_image
from tensorly.tucker_tensor import validate_tucker_rank

from sktucker import MaxSize, TuckerHOOI

FRACTIONS = (0.01, 0.1)


def tensors(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    yield from {case.name: case.X for case in centred_cases(folder)}.items()
    for name in ("nylon", "brain", "vorticity"):
        yield name, np.load(folder / "real" / f"{name}.npz")["X"].astype(float)
    yield "kinetic", tl.datasets.load_kinetic().tensor
    yield "temperatures", load_tensor("temperatures", folder).astype(float)
    yield "china", load_sample_image("china.jpg").astype(float)


def best_corner_error(X: np.ndarray, size: float) -> float:
    """Return the least error of a truncated HOSVD of at most this size, in plain NumPy."""
    core = X
    for axis in range(X.ndim):
        rows = tl.unfold(X, axis)
        core = tl.tenalg.mode_dot(core, np.linalg.eigh(rows @ rows.T)[1][:, ::-1].T, axis)
    kept = functools.reduce(np.cumsum, range(X.ndim), core**2)
    ranks = np.ix_(*(np.arange(1, length + 1) for length in X.shape))
    sizes = functools.reduce(np.multiply, ranks) + sum(map(np.multiply, X.shape, ranks))
    return float(np.sqrt(kept.max() - kept[sizes <= size].max()))


def row(X: np.ndarray, fraction: float) -> tuple[float, ...]:
    """Return the error over two others, and the time over a fit at those ranks."""
    model = TuckerHOOI(MaxSize(fraction)).fit(X)
    proportional = TuckerHOOI(validate_tucker_rank(X.shape, fraction)).fit(X)
    told = TuckerHOOI(model.rank_)
    times, _ = milliseconds({"size": lambda: model.fit(X), "told": lambda: told.fit(X)})
    others = proportional.reconstruction_error_, best_corner_error(X, fraction * X.size)
    ratios = (model.reconstruction_error_ / other for other in others)
    return *ratios, times["size"] / times["told"]


def sizes_table(data: Path) -> str:
    found = [row(X, fraction) for (_, X), fraction in itertools.product(tensors(data), FRACTIONS)]
    summaries = {"best": min, "median": statistics.median, "worst": max}
    columns = list(zip(*found, strict=True))
    rows = [[name, *(f"{of(column):.2f}" for column in columns)] for name, of in summaries.items()]
    header = [
        "error / that at TensorLy's ranks",
        "error / best HOSVD's",
        "time / that with the ranks given",
    ]
    return table(["", *header], rows)

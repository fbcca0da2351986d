"""Measure how often TuckerMonitor raises an alarm for normal samples, over random splits."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import table
from sklearn.datasets import load_digits
from sklearn.pipeline import make_pipeline

from sktucker import TuckerHOOI, TuckerMonitor
from sktucker.datasets import load_orl_faces
from sktucker.preprocessing import AxisScaler

ALPHAS = (0.05, 0.01)
N_SPLITS = 80
SIZES = (30, 50, 100)
MOST_TESTED = 200  # The training samples cause most of the spread, so more would add little.


def data_sets(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Yield real samples. The large ones are thinned, since each split takes eleven fits."""

    def load(name: str) -> np.ndarray:
        return np.load(folder / "real" / f"{name}.npz")["X"].astype(float)

    yield "nylon", load("nylon")
    yield "eeg", load("eeg")[:, ::2, ::4]
    yield "metro", load("metro")[:, :, ::2]
    yield "speech", load("speech")[:, ::2, ::2]
    yield "faces", load_orl_faces(folder / "orl_faces.zip").images[:, ::4, ::4]
    yield "digits", load_digits().images


def alarm_rates(X: np.ndarray, n_train: int, seed: int) -> list[float]:
    """Fit on a random part of `X`, and return the fraction of alarms among the rest.

    For each alpha there is one for complete samples, and one for unfinished ones.
    """
    shuffled = np.random.default_rng(seed).permutation(X)
    model = make_pipeline(AxisScaler(), TuckerHOOI(3, center=True, missing="impute"))
    monitor = TuckerMonitor(model).fit(shuffled[:n_train])
    complete, length = shuffled[n_train:][:MOST_TESTED], X.shape[-1]
    unfinished = np.where(np.arange(length) < length / 3, complete, np.nan)
    rates = []
    for alpha in ALPHAS:
        monitor._set_limits(monitor._folds, alpha)  # A new fit would only repeat the same folds.
        rates += [np.mean(monitor.predict(each) == -1) for each in (complete, unfinished)]
    return rates


def alarms_table(data: Path) -> str:
    """Give the range, over data sets and training sizes, of the mean rate."""
    warnings.filterwarnings("ignore", ".*too few")  # Those are the cases to be measured.
    rates = [
        np.mean([alarm_rates(X, n_train, seed) for seed in range(N_SPLITS)], axis=0)
        for (_, X), n_train in itertools.product(data_sets(data), SIZES)
        if n_train < len(X)
    ]
    cells = [f"{100 * column.min():.1f} to {column.max():.1%}" for column in np.transpose(rates)]
    rows = [[f"{alpha:.0%}", *cells[2 * at : 2 * at + 2]] for at, alpha in enumerate(ALPHAS)]
    return table(["`alpha`", "complete samples", "first third observed"], rows)

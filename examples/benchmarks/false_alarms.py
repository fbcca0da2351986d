"""Measure how often TuckerMonitor raises an alarm for normal samples, over random splits."""

from __future__ import annotations

import argparse
import itertools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import publish, table
from sklearn.datasets import load_digits
from sklearn.pipeline import make_pipeline

from sktucker import TuckerHOOI, TuckerMonitor
from sktucker.datasets import load_orl_faces
from sktucker.preprocessing import AxisScaler

ALPHAS = (0.05, 0.01)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds real/*.npz and orl_faces.zip")
    parser.add_argument("--splits", type=int, default=80)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*too few")  # Those are the cases to be measured.
    rows = []
    for (name, X), n_train in itertools.product(data_sets(options.folder), SIZES):
        if n_train < len(X):
            rates = np.array([alarm_rates(X, n_train, seed) for seed in range(options.splits)])
            errors = rates.std(axis=0, ddof=1) / np.sqrt(len(rates))
            rows.append([name, n_train, *map("{:.1%} ± {:.1%}".format, rates.mean(axis=0), errors)])
            print(*rows[-1], file=sys.stderr)
    cases = [f"{alpha:.0%}, {kind}" for alpha in ALPHAS for kind in ("complete", "first third")]
    text = table(["data", "training samples", *cases], rows)
    publish("false_alarms", text + "\nEach rate has its standard error over the splits.\n")


if __name__ == "__main__":
    main()

"""Measure what `dr`, `variant` and `embedding` change: time and error against `TuckerHOOI`."""

from __future__ import annotations

import argparse
import functools
import statistics
import warnings
from collections import defaultdict
from typing import Any

import numpy as np
from harness import load_tensor, machine, publish, race, table
from speed import BIG_RANKS

from sktucker import RandomizedTuckerHOOI, TuckerHOOI

SETTINGS: list[dict[str, Any]] = [
    {"dr": "auto"},
    {"dr": 0.8},
    {"dr": 0.5},
    {"dr": 0.2},
    {"dr": 0.5, "variant": "RE"},
    {"dr": 0.2, "variant": "RE"},
    {"embedding": "gaussian"},
    {"embedding": "countsketch"},
    {"resample": False},
]


def label(setting: dict[str, Any]) -> str:
    return ", ".join(f"`{key}={value!r}`" for key, value in setting.items()).replace("'", '"')


def column(X: np.ndarray, rank: int) -> list[str]:
    models = {"exact": TuckerHOOI(rank)}
    models |= {label(setting): RandomizedTuckerHOOI(rank, **setting) for setting in SETTINGS}
    errors: dict[str, list[float]] = defaultdict(list)

    def fit(name: str) -> None:
        model = models[name].set_params(random_state=len(errors[name]))  # A new seed each time.
        errors[name].append(model.fit(X).reconstruction_error_)

    measured = race({name: functools.partial(fit, name) for name in models}, 5)
    seconds, error = measured.pop("exact").seconds, statistics.mean(errors["exact"])
    return [
        f"{each.seconds / seconds:.2f}, {statistics.mean(errors[name]) / error - 1:+.1%}"
        for name, each in measured.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", help="the ORL zip file or folder; left out without it")
    warnings.filterwarnings("ignore", "The sketch of shape")  # The table shows what RE loses.
    faces = parser.parse_args().faces
    columns = {"faces, rank 30": column(load_tensor("faces", faces), 30)} if faces else {}
    for name, rank in BIG_RANKS.items():
        columns[f"{name}, rank {rank}"] = column(load_tensor(name), rank)
    rows = zip(map(label, SETTINGS), *columns.values(), strict=True)
    publish("embeddings", table(["setting", *columns], rows) + machine())


if __name__ == "__main__":
    main()

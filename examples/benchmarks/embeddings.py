"""Measure what `dr`, `variant` and `embedding` change: time and error against `TuckerHOOI`."""

from __future__ import annotations

import functools
import statistics
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from harness import load_tensor, race, table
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


def settings_table(data: Path) -> str:
    warnings.filterwarnings("ignore", "The sketch of shape")  # The table shows what RE loses.
    ranks = {"faces": 30, **BIG_RANKS}
    columns = {f"{name}, rank {r}": column(load_tensor(name, data), r) for name, r in ranks.items()}
    return table(["setting", *columns], zip(map(label, SETTINGS), *columns.values(), strict=True))

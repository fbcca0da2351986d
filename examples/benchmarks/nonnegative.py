"""Race NonNegativeTucker against TensorLy's HALS, from both of its starts."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np
from contenders import Model, true_error
from harness import load_tensor, race, table
from tensorly.decomposition import non_negative_tucker_hals

from sktucker import NonNegativeTucker


def compare(name: str, X: np.ndarray, ranks: tuple[int, ...]) -> list[list[str]]:
    theirs = functools.partial(
        non_negative_tucker_hals, np.ascontiguousarray(X), list(ranks), 100, random_state=0
    )

    def fit() -> Any:
        model = NonNegativeTucker(ranks).fit(X)
        return model.core_, model.factors_

    def error(result: Any) -> float:
        return true_error(X, Model(*result)) / np.linalg.norm(X)

    starts = {
        f"TensorLy, {init} start": functools.partial(theirs, init=init)
        for init in ("svd", "random")
    }
    measured = race({"`NonNegativeTucker`": fit, **starts}, 5, error)
    ours = next(iter(measured.values()))
    return [
        [name, str(ranks), who, f"{each.seconds / ours.seconds:.0f}", f"{each.summary:.4f}"]
        for who, each in measured.items()
    ]


def nonnegative_table(data: Path) -> str:
    cases = {"faces": (10, 10, 10), "pines": (20, 20, 6)}
    rows = [row for name, r in cases.items() for row in compare(name, load_tensor(name, data), r)]
    header = ["tensor", "rank", "method", "time / ours", "relative error"]
    return table(header, rows)

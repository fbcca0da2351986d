"""Count how often a fit of the tests' hard tensors ends above naive HOOI, and by how much."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from hard_tensors import LIMITS, excesses, hard_tensor
from harness import table


def hard_table(_: Path) -> str:
    seeds = range(1000, 1200)  # The tests use lower ones.
    columns = np.transpose([excesses(*hard_tensor(seed), seed) for seed in seeds])
    rows = [
        [name, f"{column.mean():.2%}", (column > 0.01).sum(), f"{column.max():.1%}"]
        for name, column in zip(LIMITS, columns, strict=True)
    ]
    header = ["estimator", "mean extra error", "fits over 1% above", "worst extra error"]
    return table(header, rows)

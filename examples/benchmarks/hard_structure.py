"""Count how often a fit of the tests' hard tensors ends above naive HOOI, and by how much."""

from __future__ import annotations

import argparse

import numpy as np
from hard_tensors import LIMITS, excesses, hard_tensor
from harness import machine, publish, table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="how many tensors")
    seeds = range(1000, 1000 + parser.parse_args().count)  # The tests use lower ones.
    columns = np.transpose([excesses(*hard_tensor(seed), seed) for seed in seeds])
    rows = [
        [name, f"{column.mean():.2%}", (column > 0.01).sum(), f"{column.max():.1%}"]
        for name, column in zip(LIMITS, columns, strict=True)
    ]
    header = ["estimator", "mean excess", "fits over 1% above", "worst excess"]
    publish("hard_structure", table(header, rows) + machine())


if __name__ == "__main__":
    main()

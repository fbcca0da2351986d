"""Race NonNegativeTucker against TensorLy's HALS, from both of its starts."""

from __future__ import annotations

import argparse
import functools
from typing import Any

import numpy as np
from contenders import Model, true_error
from harness import load_tensor, machine, publish, race, table
from tensorly.decomposition import non_negative_tucker_hals

from sktucker import NonNegativeTucker


def compare(name: str, X: np.ndarray, ranks: tuple[int, ...]) -> list[str]:
    theirs = functools.partial(
        non_negative_tucker_hals, np.ascontiguousarray(X), list(ranks), 100, random_state=0
    )

    def fit() -> Any:
        model = NonNegativeTucker(ranks).fit(X)
        return model.core_, model.factors_

    def error(result: Any) -> float:
        return true_error(X, Model(*result)) / np.linalg.norm(X)

    starts = {init: functools.partial(theirs, init=init) for init in ("svd", "random")}
    ours, *peers = race({"ours": fit, **starts}, 5, error).values()
    cells = [f"{peer.seconds / ours.seconds:.0f}x, {peer.summary:.4f}" for peer in peers]
    return [name, str(ranks), f"{ours.seconds:.2f} s, {ours.summary:.4f}", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", help="the ORL zip file or folder; left out without it")
    path = parser.parse_args().faces
    cases = ({"faces": (10, 10, 10)} if path else {}) | {"pines": (20, 20, 6)}
    rows = [compare(name, load_tensor(name, path), ranks) for name, ranks in cases.items()]
    header = ["tensor", "rank", "sktucker", "TensorLy, SVD start", "TensorLy, random start"]
    publish("nonnegative", table(header, rows) + machine())


if __name__ == "__main__":
    main()

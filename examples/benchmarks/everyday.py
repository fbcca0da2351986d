"""Time what users do most besides a plain fit: error budgets, and small calls."""

from __future__ import annotations

import argparse
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyttb
from harness import load_tensor, publish, race, table
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from sktucker import NonNegativeTucker, RandomizedTuckerHOOI, TuckerHOOI

SHARES = {
    "faces": (0.97,),
    "pines": (0.995, 0.999),
    "large": (0.7, 0.8),
    "cube": (0.8, 0.9),
    "frames": (0.8, 0.9),
}
CALLS = 100  # One small call is too short to time.


def n_parameters(shape: Sequence[int], ranks: Sequence[int]) -> int:
    return math.prod(ranks) + int(np.dot(shape, ranks))


def budget(name: str, X: np.ndarray, share: float) -> list[str]:
    """Race a float rank against the same fit told its ranks, and against pyttb."""
    auto = functools.partial(RandomizedTuckerHOOI, dr="auto", random_state=0)
    ranks, tensor = auto(share).fit(X).rank_, pyttb.tensor(np.asfortranarray(X))
    contenders = {
        "float": lambda: auto(share).fit(X).core_.shape,
        "told": lambda: auto(ranks).fit(X).core_.shape,
        "pyttb": lambda: pyttb.hosvd(tensor, math.sqrt(1 - share), verbosity=0).core.shape,
    }
    ours, told, peer = race(contenders, 5, lambda shape: n_parameters(X.shape, shape)).values()
    ratios = ours.seconds / told.seconds, peer.seconds / ours.seconds, peer.summary / ours.summary
    return [name, str(share), str(ranks), f"{ours.seconds:.2f}", *(f"{r:.1f}x" for r in ratios)]


def small_calls(faces: np.ndarray | None) -> Iterator[list[str]]:
    def row(call: str, ours: Callable[[], Any], against: str, peer: Any, count: int) -> list[str]:
        pair = {f: lambda f=f: [f() for _ in range(count)] for f in (ours, peer)}
        mine, theirs = (each.seconds for each in race(pair, 9).values())
        return [call, f"{1000 * mine / count:.2f}", against, f"{mine / theirs:.2f}"]

    digits, ranks = load_digits(), (20, 6, 6)
    for model in (TuckerHOOI(ranks), RandomizedTuckerHOOI(ranks, random_state=0)):
        call = f"`{type(model).__name__}({ranks}).fit` on digits"
        fits = functools.partial(model.fit, digits.images), lambda: PCA(20).fit(digits.data)
        yield row(call, fits[0], "`PCA(20).fit`", fits[1], CALLS // 4)
    if faces is None:
        return
    flat = faces.reshape(len(faces), -1)
    tucker, pca = TuckerHOOI(30).fit(faces), PCA(30).fit(flat)
    calls = lambda: tucker.transform(faces[:1]), lambda: pca.transform(flat[:1])
    yield row("`TuckerHOOI(30).transform` of one face", calls[0], "PCA's", calls[1], CALLS)
    parts = NonNegativeTucker((None, 20, 20)).fit(faces)
    call = "`NonNegativeTucker((None, 20, 20)).transform` of 400 faces"
    yield row(call, lambda: parts.transform(faces), "their `fit`", lambda: parts.fit(faces), 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", help="the ORL zip file or folder; left out without it")
    parser.add_argument("parts", nargs="*", default=["budgets", "small"])
    options = parser.parse_args()
    if "budgets" in options.parts:
        header = ["tensor", "share", "ranks", "seconds", "time / told the ranks"]
        rows = [
            budget(name, load_tensor(name, options.faces), share)
            for name, shares in SHARES.items()
            for share in (shares if options.faces or name != "faces" else ())
        ]
        publish("budgets", table([*header, "pyttb's time / ours", "pyttb's size / ours"], rows))
    if "small" in options.parts:
        faces = load_tensor("faces", options.faces) if options.faces else None
        publish("small_calls", table(["call", "ms", "against", "time / that"], small_calls(faces)))


if __name__ == "__main__":
    main()

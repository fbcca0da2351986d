"""Time fits of ordinary size against a page of NumPy, TensorLy, pyttb and PCA. Run it alone."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Iterator

import numpy as np
import tensorly as tl
from contenders import Model, pyttb_peers, tensorly_peers, true_error
from harness import load_tensor, machine, publish, race, repeated, table
from plain_hooi import plain_hooi
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from speed_report import HOOI_PEERS

from sktucker import RandomizedTuckerHOOI, TuckerHOOI
from sktucker.datasets import make_tucker

Ranks = tuple[int | None, ...]


def generated(*shape: int) -> np.ndarray:
    return make_tucker(shape, 80, decay=0.8, noise=0.2, random_state=0)


def cases(faces: str | None, haxby: str | None) -> Iterator[tuple[str, np.ndarray, Ranks]]:
    digits = load_digits().images
    yield "generated", generated(60, 12, 10), (4, 4, 4)
    yield "serology", tl.datasets.load_covid19_serology().tensor, (10, 4, 5)
    yield "digits", digits, (20, 6, 6)
    yield "digits", digits, (None, 5, 4)
    yield "temperatures", load_tensor("temperatures"), (10, 10, 10)
    yield "kinetic", tl.datasets.load_kinetic().tensor, (5, 5, 5, 5)
    if haxby:
        yield "haxby", np.load(haxby)["X"].reshape(-1, 40, 20), (20, 12, 10)
    for ranks in ((5, 5, 5), (30, 30, 30), (None, 15, 15)) if faces else ():
        yield "faces", load_tensor("faces", faces), ranks
    yield "pines", load_tensor("pines"), (30, 30, 30)
    yield "generated", generated(10000, 28, 28), (30, 12, 12)
    yield "generated", generated(300, 300, 300), (20, 20, 20)


def fastest_library(X: np.ndarray, ranks: Ranks) -> tuple[str, Callable[[], Model]]:
    """Pick the fastest HOOI among TensorLy's settings and pyttb's, in a race of their own."""
    peers = tensorly_peers(X, ranks) | pyttb_peers(X, ranks)
    measured = race({who: fit for who, fit in peers.items() if who.startswith(HOOI_PEERS)}, 3)
    fastest = min(measured, key=lambda who: measured[who].seconds)
    return fastest, peers[fastest]


def row(name: str, X: np.ndarray, ranks: Ranks) -> list[str]:
    n_components = min(ranks[0] or math.prod(ranks[1:]), *X.reshape(len(X), -1).shape)
    hooi, randomized = TuckerHOOI(ranks), RandomizedTuckerHOOI(ranks, random_state=0)
    auto = RandomizedTuckerHOOI(ranks, dr="auto", random_state=0)
    library, library_fit = fastest_library(X, ranks)
    print(f"{name} {X.shape} at {ranks}: the fastest library is {library}", flush=True)
    fits = {
        "hooi": lambda: hooi.fit(X).reconstruction_error_,
        "plain": lambda: plain_hooi(X, ranks),
        "library": library_fit,
        "randomized": lambda: randomized.fit(X).reconstruction_error_,
        "auto": lambda: auto.fit(X).reconstruction_error_,
        "pca": lambda: PCA(n_components, random_state=0).fit(X.reshape(len(X), -1)),
    }
    calls = {who: repeated(function) for who, function in fits.items()}
    measured = race({who: call for who, (call, _) in calls.items()}, 7, lambda result: result)
    ms = {who: 1000 * each.seconds / calls[who][1] for who, each in measured.items()}
    errors = {who: each.summary for who, each in measured.items()}
    best_peer = min(errors["plain"], true_error(X, errors["library"]))
    return [
        f"{name} {X.shape}",
        str(ranks[0] if len(set(ranks)) == 1 else ranks),
        f"{ms['hooi']:.1f}",
        *(f"{ms['hooi'] / ms[peer]:.2f}" for peer in ("plain", "library", "pca")),
        f"{errors['hooi'] / best_peer - 1:+.3%}",
        *(
            f"{ms[who] / ms['hooi']:.2f}, {errors[who] / errors['hooi'] - 1:+.1%}"
            for who in ("randomized", "auto")
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", help="the ORL zip file or folder; left out without it")
    parser.add_argument("--haxby", help="an .npz file with the fMRI slice as X")
    options = parser.parse_args()
    header = ["tensor", "rank", "`TuckerHOOI`, ms", "/ plain", "/ library", "/ PCA", "extra error"]
    header += ["`dr=0.5`", '`dr="auto"`']
    rows = [
        row(name, np.ascontiguousarray(X, float), ranks)
        for name, X, ranks in cases(options.faces, options.haxby)
    ]
    publish("ordinary", table(header, rows) + machine("pyttb"))


if __name__ == "__main__":
    main()

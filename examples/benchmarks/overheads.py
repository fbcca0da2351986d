"""Time what surrounds the main fit: growth, small data, layouts and transforms."""

from __future__ import annotations

import argparse
import csv
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from contenders import estimators, multiply, multiply_all, tensorly_peers
from harness import OUTPUT, load_tensor, publish, race, table
from peak_memory import peak_bytes
from sklearn.datasets import load_digits

from sktucker import TensorSketchTucker, TuckerHOOI


def per_estimator() -> list[list[str]]:
    columns: dict[str, dict[str, str]] = {}
    tall = load_tensor("tall")
    growth = {
        name: race({n: functools.partial(model.fit, tall[:n]) for n in (5000, 50000)}, 5)
        for name, model in estimators(15).items()
    }
    columns["time for 10x the samples"] = {
        name: f"{both[50000].seconds / both[5000].seconds:.1f}x" for name, both in growth.items()
    }
    digits = load_digits().images
    peers = tensorly_peers(digits, (5, 5, 5))
    fits = {name: functools.partial(model.fit, digits) for name, model in estimators(5).items()}
    small = race(fits | peers, 15)
    best = min(small[name].seconds for name in peers)
    columns["speed-up on digits"] = {name: f"{best / small[name].seconds:.1f}x" for name in fits}
    large = load_tensor("large")
    layouts = {
        "float64": lambda: large,
        "int16": lambda: (1000 * large).astype(np.int16),
        "Fortran": lambda: np.asfortranarray(large),
        "strided": lambda: large[::-1, :, ::-1],
    }
    for layout, make in layouts.items():
        X = make()
        fits = {name: functools.partial(each.fit, X) for name, each in estimators(30).items()}
        columns[f"memory, {layout}"] = {
            name: f"{peak_bytes(fit) / large.nbytes:.2f}" for name, fit in fits.items()
        }
    return [[measure, *pair] for measure, column in columns.items() for pair in column.items()]


def transforms(name: str, X: np.ndarray, rank: Any) -> Iterator[list[str]]:
    model = TuckerHOOI(rank).fit(X)
    codes, features = model.transform(X), [None, *model.factors_[1:3]]
    backward = [None if factor is None else factor.T for factor in features]
    shape = model.core_.shape[1:]
    basis = None if model.rank_[0] is None else model.core_.reshape(model.rank_[0], -1)

    def encode() -> np.ndarray:
        cores = multiply_all(X, backward).reshape(len(X), -1)
        return cores if basis is None else cores @ basis.T

    def decode() -> np.ndarray:
        cores = (codes if basis is None else codes @ basis).reshape(-1, *shape)
        return multiply(multiply(cores, features[2], 2), features[1], 1)

    contenders = {
        "encode": encode,
        "decode": decode,
        "transform": lambda: model.transform(X),
        "inverse": lambda: model.inverse_transform(codes),
        "score": lambda: model.score(X),
    }
    measured = race(contenders, 9)
    pairs = [("transform", "encode"), ("inverse", "decode"), ("score", "encode")]
    case = f"{name}, rank {rank}"
    for ours, bare in pairs:
        ratio = measured[ours].seconds / measured[bare].seconds
        yield [f"{ours} / bare products", case, f"{ratio:.2f}"]
    yield ["memory, score", case, f"{peak_bytes(contenders['score']) / X.nbytes:.3f}"]


def tensorsketch(faces: np.ndarray) -> Iterator[list[str]]:
    for rank in (15, 30):
        fit = functools.partial(TensorSketchTucker(rank, random_state=0).fit, faces)
        peer = tensorly_peers(faces, (rank,) * 3)["TensorLy default"]
        ours, theirs = race({"ours": fit, "peer": peer}, 3).values()
        ratio, peak = ours.seconds / theirs.seconds, peak_bytes(fit) / 1e6
        yield [str(rank), f"{ours.seconds:.2f}", f"{ratio:.2f}", f"{peak:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", help="the ORL zip file or folder; left out without it")
    path = parser.parse_args().faces
    tensors = {"large": load_tensor("large")} | (
        {"faces": load_tensor("faces", path)} if path else {}
    )
    rows = [["measure", "case", "value"], *per_estimator()]
    for name, X in tensors.items():
        for rank in (5, 30, (None, 15, 15, *[None] * (X.ndim - 3))):
            rows += transforms(name, X, rank)
    OUTPUT.mkdir(parents=True, exist_ok=True)
    with open(OUTPUT / "overheads.csv", "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
    if path:
        faces = tensors["faces"]
        header = ["rank", "seconds", "time / TensorLy default", "peak MB"]
        publish("tensorsketch", table(header, tensorsketch(faces)))


if __name__ == "__main__":
    main()

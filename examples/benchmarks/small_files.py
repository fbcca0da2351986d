"""Race `compress` against SZ3, SPERR and ZFP at equal measured error."""

from __future__ import annotations

import argparse
import functools
import io
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import tensorly as tl
from contenders import multiply_all
from harness import OUTPUT, load_tensor, publish, race, table

import sktucker
from sktucker.datasets import make_tucker

ERRORS = (0.1, 0.02, 0.002)
# These were recorded as integers, though their loaders give floats. Ratios count the recorded size.
RECORDED_BITS = {"pines": 16, "faces": 8}
PEERS: dict[str, Callable[[float], Any]] = {
    "SZ3": lambda bound: hdf5plugin.SZ3(absolute=bound),
    "SPERR": lambda bound: hdf5plugin.Sperr(absolute=bound, swap=True),
    "ZFP": lambda bound: hdf5plugin.Zfp(accuracy=bound),
}


def error_of(X: np.ndarray, back: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(back - X, dtype=float))) / X.std(dtype=float))


def write_with(peer: str, X: np.ndarray, bound: float) -> io.BytesIO:
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.create_dataset("X", data=X, chunks=X.shape, compression=PEERS[peer](bound))
    return buffer


def read_back(buffer: io.BytesIO) -> tuple[np.ndarray, int]:
    with h5py.File(buffer) as file:
        return file["X"][...], file["X"].id.get_storage_size()


def peer_at(peer: str, X: np.ndarray, error: float) -> tuple[float, float]:
    """Return a bound that gives this error, and the size there, from the tries on either side."""
    tries = {}

    def excess(logarithm: float) -> float:
        back, size = read_back(write_with(peer, X, math.exp(logarithm)))
        tries[value := math.log(max(error_of(X, back) / error, 1e-9))] = math.log(size)
        return value

    middle = math.log(error * X.std())
    bound = math.exp(scipy.optimize.brentq(excess, middle, middle + 7, xtol=0.05))
    # ZFP's bound moves in powers of two, so no try need meet the error itself.
    return bound, math.exp(np.interp(0, *zip(*sorted(tries.items()), strict=True)))


def measure(X: np.ndarray, error: float, path: Path) -> tuple[dict[str, float], list[str]]:
    """Return each method's bits per entry, and the cells of the table of times."""
    model = sktucker.compress(X, path, error=error)
    reached = error_of(X, sktucker.decompress(path))
    assert 0.9 * error <= reached <= error
    with np.load(path) as file:
        bits = {"sktucker": 8 * file["values"].size / X.size}
    cube, bounds = X.reshape(-1, *X.shape[-2:]), {}
    for peer in PEERS:
        bounds[peer], size = peer_at(peer, cube, reached)
        bits[peer] = 8 * size / X.size
    best = min(PEERS, key=bits.__getitem__)
    buffer = write_with(best, cube, bounds[best])
    writers = {
        "compress": lambda: sktucker.compress(X, path, error=error),
        "hosvd": lambda: sktucker.TuckerHOSVD(model.rank_, sequential=True).fit(X),
        "peer": lambda: write_with(best, cube, bounds[best]),
    }
    readers = {
        "decompress": lambda: sktucker.decompress(path),
        "expand": lambda: multiply_all(model.core_, model.factors_),
        "peer": lambda: read_back(buffer),
    }
    ours, hosvd, peer = (each.seconds for each in race(writers, 9).values())
    # These race apart, since threads that a fit leaves spinning would slow a short expansion.
    back, expand, peer_back = (each.seconds for each in race(readers, 9).values())
    cells = [f"{ours:.2f}", f"{ours / hosvd:.1f}x", f"{peer:.2f}"]
    return bits, [*cells, f"{back:.3f}", f"{back / expand:.1f}x", f"{peer_back:.3f}"]


def growth_with_an_axis(path: Path) -> str:
    """Time noisy tensors with 400 and 4,000 slices along each axis in turn."""
    tensors = [make_tucker((n, 70, 70), 10, noise=0.1, random_state=0) for n in (400, 4000)]
    rows = []
    for axis in range(3):
        moved = [np.ascontiguousarray(np.moveaxis(X, 0, axis)) for X in tensors]
        writers = {str(X.shape): functools.partial(sktucker.compress, X, path) for X in moved}
        short, long = (each.seconds for each in race(writers, 3).values())
        rows.append([moved[1].shape, f"{short:.2f}", f"{long:.2f}", f"{long / short:.1f}x"])
    return table(["shape", "with 400 slices, s", "with 4,000, s", "ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", help="the ORL zip file or folder; left out without it")
    parser.add_argument(
        "--array",
        nargs=2,
        action="append",
        default=[],
        help="a name, and an .npz file with an array X",
    )
    options = parser.parse_args()
    names = ["pines", "temperatures"] + ["faces"] * bool(options.faces)
    tensors = {name: load_tensor(name, options.faces) for name in names}
    tensors["kinetic"] = tl.datasets.load_kinetic().tensor
    tensors |= {name: np.load(file)["X"] for name, file in options.array}
    figure, panels = plt.subplots(1, len(tensors), figsize=(12, 3), layout="constrained")
    sizes, times = [], []
    for panel, (name, X) in zip(panels, tensors.items(), strict=True):
        with tempfile.TemporaryDirectory() as folder:
            own_bits = RECORDED_BITS.get(name, min(8 * X.itemsize, 32))
            X = np.ascontiguousarray(X, np.float32)
            results = [measure(X, error, Path(folder) / "X.npz") for error in ERRORS]
        for error, (bits, cells) in zip(ERRORS, results, strict=True):
            lead = min(bits[peer] for peer in PEERS) / bits["sktucker"]
            ratios = (f"{own_bits / each:.1f}" for each in bits.values())
            sizes.append([f"{name}, {own_bits} bits", error, *ratios, f"{lead:.2f}"])
            times.append([name, error, *cells])
        for method in ("sktucker", *PEERS):
            panel.loglog(ERRORS, [bits[method] for bits, _ in results], "o-", label=method)
        panel.set(title=name, xlabel="error")
    panels[0].set_ylabel("bits per entry")
    panels[0].legend()
    publish("sizes", table(["data", "error", "sktucker", *PEERS, "ours / best"], sizes))
    header = ["`compress`, s", "/ HOSVD", "peer, s", "`decompress`, s", "/ expansion", "peer, s"]
    publish("compress_times", table(["data", "error", *header], times))
    with tempfile.TemporaryDirectory() as folder:
        publish("compress_growth", growth_with_an_axis(Path(folder) / "X.npz"))
    figure.savefig(OUTPUT / "size_vs_error.png", dpi=100)


if __name__ == "__main__":
    main()

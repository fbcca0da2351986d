"""Race `compress` against SZ3, SPERR and ZFP at equal measured error."""

from __future__ import annotations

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
from harness import FIGURES, load_tensor, race, table

import sktucker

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


def measure(X: np.ndarray, error: float, path: Path) -> tuple[dict[str, float], str]:
    """Return each method's bits per entry, and our seconds to write and to read."""
    sktucker.compress(X, path, error=error)
    reached = error_of(X, sktucker.decompress(path))
    assert 0.9 * error <= reached <= error
    with np.load(path) as file:
        bits = {"sktucker": 8 * file["values"].size / X.size}
    cube = X.reshape(-1, *X.shape[-2:])
    bits |= {peer: 8 * peer_at(peer, cube, reached)[1] / X.size for peer in PEERS}
    calls = {
        "compress": lambda: sktucker.compress(X, path, error=error),
        "decompress": lambda: sktucker.decompress(path),
    }
    return bits, ", ".join(f"{each.seconds:.2f}" for each in race(calls, 3).values())


def compression_table(data: Path) -> str:
    tensors = {name: load_tensor(name, data) for name in ("pines", "temperatures", "faces")}
    tensors["kinetic"] = tl.datasets.load_kinetic().tensor
    tensors["haxby"] = np.load(data / "haxby_slice.npz")["X"]
    figure, panels = plt.subplots(1, len(tensors), figsize=(12, 3), layout="constrained")
    rows = []
    for panel, (name, X) in zip(panels, tensors.items(), strict=True):
        with tempfile.TemporaryDirectory() as folder:
            own_bits = RECORDED_BITS.get(name, min(8 * X.itemsize, 32))
            X = np.ascontiguousarray(X, np.float32)
            results = [measure(X, error, Path(folder) / "X.npz") for error in ERRORS]
        for error, (bits, seconds) in zip(ERRORS, results, strict=True):
            best = min(PEERS, key=bits.__getitem__)
            ratios = f"{own_bits / bits['sktucker']:.1f}", f"{own_bits / bits[best]:.1f}, {best}"
            rows.append([f"{name}, {own_bits} bits", error, *ratios, seconds])
        for method in ("sktucker", *PEERS):
            panel.loglog(ERRORS, [bits[method] for bits, _ in results], "o-", label=method)
        panel.set(title=name, xlabel="error")
    panels[0].set_ylabel("bits per entry")
    panels[0].legend()
    figure.savefig(FIGURES / "size_vs_error.png", dpi=100)
    return table(["data", "error", "sktucker", "best peer", "seconds to write, to read"], rows)

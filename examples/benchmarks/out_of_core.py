"""Fit a file of 8.6 GB under a 1 GB cap, in memory, and with Dask. Linux only."""

from __future__ import annotations

import argparse
import contextlib
import functools
import io
import multiprocessing
import resource
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import sklearn
from contenders import multiply_all
from distributed import Client, LocalCluster
from harness import OUTPUT, publish, table, timed
from peak_memory import peak_bytes

import sktucker
from sktucker.datasets import make_tucker

CAP_BYTES = 10**9
WORKING_MEMORY = 512  # MiB
SIDE, CHUNK, RANK = 128, 1024, 15
ESTIMATORS = {
    "TuckerHOOI": sktucker.TuckerHOOI(RANK),
    "TuckerHOSVD": sktucker.TuckerHOSVD(RANK),
    "TuckerHOSVD sequential": sktucker.TuckerHOSVD(RANK, sequential=True),
    "Randomized, SRHT once": sktucker.RandomizedTuckerHOOI(RANK, resample=False, random_state=0),
    "Randomized auto": sktucker.RandomizedTuckerHOOI(RANK, dr="auto", random_state=0),
    "TensorSketchTucker, rank 5": sktucker.TensorSketchTucker(5, random_state=0),
    "IncrementalTucker": sktucker.IncrementalTucker(RANK),
}
ON_DASK = ("TuckerHOOI", "TuckerHOSVD sequential", "Randomized auto")


def write_file(path: Path, n_samples: int) -> None:
    rng = np.random.default_rng(0)
    cores = make_tucker((n_samples, 32, 32), 32, decay=0.75, random_state=0) * SIDE / 32
    factors = [None, *(np.linalg.qr(rng.standard_normal((SIDE, 32)))[0] for _ in range(2))]
    file = np.lib.format.open_memmap(path, "w+", float, (n_samples, SIDE, SIDE))
    for start in range(0, n_samples, CHUNK):
        signal = multiply_all(cores[start : start + CHUNK], factors)
        file[start : start + CHUNK] = signal + rng.normal(scale=0.3, size=signal.shape)
    file.flush()


def enforce_cap() -> None:
    """Limit all private writable memory; pages of mapped files are the kernel's to evict."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES))
    try:
        np.empty(CAP_BYTES, np.uint8)
    except MemoryError:
        return
    raise RuntimeError("This system does not enforce RLIMIT_DATA.")


@functools.cache
def open_file(path: Path, mmap_mode: Any) -> np.ndarray:
    return np.load(path, mmap_mode=mmap_mode)


def fit(name: str, path: Path, mmap_mode: Any) -> dict[str, float]:
    X, model = open_file(path, mmap_mode), sklearn.clone(ESTIMATORS[name]).set_params(verbose=1)
    with (
        sklearn.config_context(working_memory=WORKING_MEMORY),
        contextlib.redirect_stdout(io.StringIO()) as log,
    ):
        _, seconds = timed(lambda: model.fit(X))
    passes = log.getvalue().count("over the data")
    return {"seconds": seconds, "passes": passes, "error": -model.score(X[:CHUNK])}


def peak_of_mapped_fit(name: str, path: Path) -> int:
    X, model = open_file(path, "r"), sklearn.clone(ESTIMATORS[name])
    with sklearn.config_context(working_memory=WORKING_MEMORY):
        return peak_bytes(lambda: model.fit(X))


def file_against_memory(path: Path, repeats: int) -> str:
    spawn, rows = multiprocessing.get_context("spawn"), []
    with (
        ProcessPoolExecutor(1, spawn, enforce_cap) as capped,
        ProcessPoolExecutor(1, spawn) as free,
    ):
        for name in ESTIMATORS:
            runs: list[tuple[Any, Any]] = []
            while len(runs) < repeats and sum(run[0]["seconds"] for run in runs) < 20:
                in_memory = free.submit(fit, name, path, None).result()
                runs.append((capped.submit(fit, name, path, "r").result(), in_memory))
            file, memory = (
                statistics.median(r["seconds"] for r in side) for side in zip(*runs, strict=True)
            )
            mapped, in_memory = runs[-1]
            peak = capped.submit(peak_of_mapped_fit, name, path).result()
            rows.append(
                [
                    name,
                    mapped["passes"],
                    f"{peak / 1e6:.0f}",
                    f"{file:.1f}",
                    f"{file / memory:.2f}",
                    f"{abs(mapped['error'] / in_memory['error'] - 1):.0e}",
                ]
            )
            print(*rows[-1], flush=True)
    header = [
        "estimator",
        "passes",
        "peak MB",
        "seconds",
        "time / in memory",
        "relative change in error",
    ]
    return table(header, rows)


def read_chunk(path: Path, start: int) -> np.ndarray:
    return np.asarray(np.load(path, mmap_mode="r")[start : start + CHUNK])


def on_dask(path: Path, n_samples: int) -> str:
    chunks = [dask.delayed(read_chunk)(path, start) for start in range(0, n_samples, CHUNK)]
    X = da.concatenate([da.from_delayed(chunk, (CHUNK, SIDE, SIDE), float) for chunk in chunks])
    cells: dict[str, list[str]] = {name: [] for name in ON_DASK}
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    for n_workers in (1, 2):
        with LocalCluster(n_workers=n_workers, **options) as cluster, Client(cluster):
            ESTIMATORS["TuckerHOOI"].fit(X[: 2 * CHUNK])  # the workers import the package
            for name in ON_DASK:
                model, seconds = timed(functools.partial(ESTIMATORS[name].fit, X))
                cells[name] += [f"{seconds:.1f}", f"{model.relative_error_:.5f}"]
    return table(
        ["estimator", "one worker, s", "its error", "two workers, s", "their error"],
        ([name, *row] for name, row in cells.items()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chunks", type=int, default=64, help="file size, in chunks of 134 MB")
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=OUTPUT) as folder:
        path, n_samples = Path(folder).resolve() / "X.npy", arguments.chunks * CHUNK
        write_file(path, n_samples)
        publish("out_of_core", file_against_memory(path, arguments.repeats))
        publish("dask", on_dask(path, n_samples))


if __name__ == "__main__":
    main()

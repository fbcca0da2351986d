"""Fit a file of 8.6 GB under a 1 GB cap, and in memory. Linux only."""

from __future__ import annotations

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

import numpy as np
import sklearn
from contenders import multiply_all
from harness import SCRATCH, table, timed
from peak_memory import peak_bytes

import sktucker
from sktucker.datasets import make_tucker

CAP_BYTES = 10**9
WORKING_MEMORY = 512  # MiB
SIDE, CHUNK, RANK = 128, 1024, 15
ESTIMATORS = {
    "TuckerHOOI": sktucker.TuckerHOOI(RANK),
    "TuckerHOSVD sequential": sktucker.TuckerHOSVD(RANK, sequential=True),
    "Randomized, dr=0.5": sktucker.RandomizedTuckerHOOI(RANK, random_state=0),
    "Randomized auto": sktucker.RandomizedTuckerHOOI(RANK, dr="auto", random_state=0),
    "TensorSketchTucker, rank 5": sktucker.TensorSketchTucker(5, random_state=0),
    "IncrementalTucker": sktucker.IncrementalTucker(RANK),
}
N_CHUNKS = 64  # of 134 MB each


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


def files_table(_: Path) -> str:
    SCRATCH.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=SCRATCH) as folder:
        write_file(path := Path(folder) / "X.npy", N_CHUNKS * CHUNK)
        return file_against_memory(path, repeats=2)

"""Measure the coverage and the time of `factor_stability`."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np
from harness import race, table
from real_suite import centred_cases

from sktucker import TuckerHOOI
from sktucker.inspection import factor_stability

STRENGTHS = {"apart": (4, 2, 1), "two nearly tie": (4, 2, 1.9)}
RESAMPLES = 100
N_SEEDS = 40


def coverage(strengths: tuple[float, ...], n_samples: int, seed: int) -> list[float]:
    """Return how many of the planted entries lie in their 95% intervals, and two congruences."""
    rng = np.random.default_rng(seed)
    rows, columns = (np.linalg.qr(rng.standard_normal((n, 3)))[0] for n in (20, 15))
    cores = rng.standard_normal((n_samples, 3, 3)) * np.outer(strengths, strengths) / 2
    X = rows @ cores @ columns.T + 0.5 * rng.standard_normal((n_samples, 20, 15))
    result = factor_stability(TuckerHOOI((None, 4, 3), center=True), X, random_state=seed)
    truth = rows * np.sign((rows * result.factors[1][:, :3]).sum(0))
    is_covered = (result.lower[1][:, :3] <= truth) & (truth <= result.upper[1][:, :3])
    return [is_covered.mean(), result.congruence[1][2], result.congruence[1][3]]


def coverage_table(_: Path) -> str:
    rows = []
    for name, strengths in STRENGTHS.items():
        for n_samples in (30, 200):
            means = np.mean([coverage(strengths, n_samples, seed) for seed in range(N_SEEDS)], 0)
            rows.append([name, n_samples, f"{means[0]:.1%}", f"{means[1]:.2f}", f"{means[2]:.2f}"])
    return table(["strengths", "samples", "coverage", "third column", "column of noise"], rows)


def time_table(folder: Path) -> str:
    rows = []
    for case in centred_cases(folder):
        if case.name in ("metro", "eeg", "speech") and case.ranks[1] == 3:
            model = TuckerHOOI(case.ranks, center=True)
            resamples = functools.partial(factor_stability, model, case.X, random_state=0)

            def fits(model: TuckerHOOI = model, X: np.ndarray = case.X) -> None:
                for _ in range(RESAMPLES):
                    model.fit(X)

            ours, plain = (m.seconds for m in race({"ours": resamples, "fits": fits}, 1).values())
            rows.append([case.label, f"{ours:.1f}", f"{ours / plain:.2f}"])
    return table(["tensor and rank", "seconds", f"time / {RESAMPLES} fits"], rows)

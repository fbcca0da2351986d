"""Measure errors and times on the real suite."""

from __future__ import annotations

import functools
import itertools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from contenders import TOL, Model, true_error
from harness import race, repeated, table
from plain_hooi import plain_hooi
from real_suite import Case, centred_cases, thin_cases
from tensorly.decomposition import partial_tucker

from sktucker import RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD

EMBEDDINGS = ("srht", "gaussian", "countsketch")
N_SEEDS = 12
DRS = (0.2, 0.5, 0.8, "auto")


def milliseconds(fits: dict[str, Callable[[], Any]]) -> tuple[dict[str, float], dict[str, Any]]:
    """Race some fits, and return their times and results."""
    calls = {who: repeated(fit) for who, fit in fits.items()}
    measured = race({who: call for who, (call, _) in calls.items()}, 3, lambda result: result)
    times = {who: 1000 * each.seconds / calls[who][1] for who, each in measured.items()}
    return times, {who: each.summary for who, each in measured.items()}


def tensorly_fit(case: Case) -> Model:
    modes = [axis for axis, rank in enumerate(case.ranks) if rank is not None]
    ranks = [case.ranks[axis] for axis in modes]
    (core, found), _ = partial_tucker(
        case.as_fitted(), ranks, modes, init="random", tol=TOL, random_state=0
    )
    factors = dict(zip(modes, found, strict=True))
    return Model(core, [factors.get(axis) for axis in range(case.X.ndim)])


def exact_row(case: Case) -> tuple[float, float, float]:
    """Return TensorLy's time over ours, ours over plain's, and our extra error."""
    model = TuckerHOOI(case.ranks, center=True)
    times, results = milliseconds(
        {
            "ours": lambda: model.fit_transform(case.X),
            "plain": lambda: plain_hooi(case.as_fitted(), case.ranks),
            "tensorly": functools.partial(tensorly_fit, case),
        }
    )
    least = min(results["plain"], true_error(case.as_fitted(), results["tensorly"]))
    ours, excess = times["ours"], model.reconstruction_error_ / least - 1
    return times["tensorly"] / ours, ours / times["plain"], excess


def exact_table(data: Path) -> str:
    cases = list(centred_cases(data))
    names = list(dict.fromkeys(case.name for case in cases))
    figures = np.array([exact_row(case) for case in cases]).reshape(len(names), -1, 3)

    def cell(some: np.ndarray) -> str:
        speed_up, ratio = map(statistics.geometric_mean, some.reshape(-1, 3).T[:2])
        return f"{speed_up:.1f}x, {ratio:.2f}"

    def row(name: str, some: np.ndarray) -> list[str]:
        return [name, *map(cell, some.swapaxes(0, 1)), cell(some), f"{some[..., 2].max():+.3%}"]

    rows = [*map(row, names, figures[:, None]), row("mean", figures)]
    ranks = [f"rank {case.label.partition(' ')[2]}" for case in cases[: figures.shape[1]]]
    return table(["tensor", *ranks, "mean", "worst extra error"], rows)


def randomized_row(case: Case) -> list[tuple[float, float, float]]:
    """For each model, return the mean and the worst extra error, and the time over plain's."""
    X = case.as_fitted()
    least = TuckerHOOI(case.ranks).fit(X).reconstruction_error_
    models = [RandomizedTuckerHOOI(case.ranks, dr=dr, random_state=0) for dr in DRS]
    direct = TuckerHOSVD(case.ranks, sequential=True)
    fits = {str(at): functools.partial(m.fit, X) for at, m in enumerate([*models, direct])}
    times, _ = milliseconds(fits | {"plain": lambda: plain_hooi(X, case.ranks)})
    # Each seed takes the next embedding, and the next memory order and precision.
    forms = [X, np.asfortranarray(X), X.astype(np.float32), np.asfortranarray(X, np.float32)]
    trials = list(zip(range(N_SEEDS), itertools.cycle(EMBEDDINGS), itertools.cycle(forms)))
    errors = [
        [
            model.set_params(random_state=seed, embedding=name).fit(form).reconstruction_error_
            for seed, name, form in trials
        ]
        for model in models
    ]
    errors.append([direct.reconstruction_error_])
    return [
        (statistics.mean(each) / least - 1, max(each) / least - 1, times[who] / times["plain"])
        for who, each in zip(fits, errors, strict=True)
    ]


def randomized_table(data: Path) -> str:
    cases = [*centred_cases(data), *thin_cases(data)]
    figures = np.array([randomized_row(case) for case in cases]).transpose(1, 2, 0)
    names = [f"`dr={dr!r}`".replace("'", '"') for dr in DRS]
    rows = [
        [
            name,
            f"{means.mean():.2%}",
            f"{worst.max():.1%}, {cases[worst.argmax()].label}",
            f"{statistics.geometric_mean(times):.2f}",
            f"{times.max():.1f}, {cases[times.argmax()].label}",
        ]
        for name, (means, worst, times) in zip([*names, "sequential HOSVD"], figures, strict=True)
    ]
    return table(
        ["fit", "mean extra error", "worst, with tensor and rank", "mean time / plain", "slowest"],
        rows,
    )

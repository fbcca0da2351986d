"""Measure fits of real data with holes and with outliers, against TensorLy."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorly as tl
from contenders import TOL
from harness import load_tensor, race, table
from tensorly.decomposition import tucker

from sktucker import RobustTucker, TuckerHOOI

RANK = 10
OBSERVED = (0.7, 0.05, 0.01)


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def holes(name: str, X: np.ndarray, observed: float) -> list[str]:
    hidden = np.random.default_rng(0).random(X.shape) > observed
    holed, zeroed, mask = np.where(hidden, np.nan, X), X * ~hidden, (~hidden).astype(float)
    contenders = {
        "ours": lambda: TuckerHOOI(RANK, missing="impute").fit(holed).reconstruct(),
        "peer": lambda: tl.tucker_to_tensor(
            tucker(zeroed, [RANK] * X.ndim, mask=mask, tol=TOL, random_state=0)
        ),
    }
    ours, peer = race(contenders, 1, lambda fill: rms((fill - X)[hidden]) / X.std()).values()
    errors = (f"{each.summary:.4f}" for each in (ours, peer))
    speed_up = f"{peer.seconds / ours.seconds:.1f}x"
    return [name, f"{observed:.0%}", *errors, f"{ours.seconds:.2f}", speed_up]


def faults(X: np.ndarray) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    is_hit, signs = rng.random(X.shape) < 0.05, rng.choice([-1, 1], X.shape)
    return {
        "none": X,
        "spikes": X + 10 * X.std() * signs * is_hit,
        "hot pixels": np.where(is_hit[0], X.max() + X.std(), X),
    }


def outliers(name: str, X: np.ndarray) -> Iterator[list[str]]:
    clean = rms(TuckerHOOI(RANK).fit(X).reconstruct() - X)
    for fault, spoiled in faults(X).items():
        fits = {k: functools.partial(k(RANK).fit, spoiled) for k in (RobustTucker, TuckerHOOI)}
        robust, plain = race(fits, 1, lambda model: rms(model.reconstruct() - X) / clean).values()
        yield [
            name,
            fault,
            f"{plain.summary:.2f}",
            f"{robust.summary:.3f}",
            f"{robust.seconds:.1f}",
        ]


def tensors(data: Path) -> Iterator[tuple[str, np.ndarray]]:
    for name in ("faces", "pines", "temperatures"):
        yield name, np.ascontiguousarray(load_tensor(name, data), float)


def holes_table(data: Path) -> str:
    warnings.filterwarnings("ignore", "The holes leave")  # So few entries are kept on purpose.
    rows = [holes(name, X, observed) for name, X in tensors(data) for observed in OBSERVED]
    return table(["tensor", "observed", "our error", "TensorLy's", "seconds", "speed-up"], rows)


def outliers_table(data: Path) -> str:
    rows = [row for name, X in tensors(data) for row in outliers(name, X)]
    return table(["tensor", "fault", "`TuckerHOOI`", "`RobustTucker`", "seconds"], rows)

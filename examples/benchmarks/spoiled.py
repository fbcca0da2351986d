"""Measure fits of real data with holes and with outliers, against TensorLy."""

from __future__ import annotations

import argparse
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorly as tl
from contenders import TOL
from harness import load_tensor, publish, race, table
from sklearn.datasets import load_sample_image
from tensorly.decomposition import robust_pca, tucker

from sktucker import RobustTucker, TuckerCV, TuckerHOOI
from sktucker.datasets import make_tucker

RANK = 10
OBSERVED = (0.7, 0.3, 0.05, 0.01)
PENALTIES = (1.0, 0.1, 0.03)  # of robust_pca; the first is its default


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def holes(name: str, X: np.ndarray, share: float) -> list[str]:
    hidden = np.random.default_rng(0).random(X.shape) > share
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
    return [name, f"{share:.0%}", *errors, f"{ours.seconds:.1f}", speed_up]


def rank_search() -> list[str]:
    X = make_tucker((240, 40, 36), (7, 5, 9), noise=1.0, random_state=0)
    X[np.random.default_rng(0).random(X.shape) < 0.3] = X[:, 5:10, 6:11] = np.nan
    fits = {k: functools.partial(k(16, missing="impute").fit, X) for k in (TuckerCV, TuckerHOOI)}
    search, one_fit = race(fits, 5, lambda model: model.rank_).values()
    return [str(search.summary), f"{search.seconds / one_fit.seconds:.1f}x"]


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


def video() -> tuple[np.ndarray, np.ndarray]:
    """Return a still scene whose light changes, and the same with noise and a moving square."""
    scene = load_sample_image("china.jpg")[::8, ::8].mean(2)
    clean = np.multiply.outer(np.where(np.arange(60) < 40, 1, 0.6), scene)
    spoiled = clean + np.random.default_rng(0).normal(0, 2, clean.shape)
    for frame, picture in enumerate(spoiled):
        picture[30:42, frame : frame + 12] = 255
    return clean, spoiled


def against_robust_pca(X: np.ndarray, spoiled: np.ndarray, rank: Any) -> Iterator[list[str]]:
    model, name = RobustTucker(rank), f"`RobustTucker({rank})`"
    contenders = {
        f"{name}, the model": lambda: model.fit(spoiled).reconstruct(),
        f"{name}, `impute`": lambda: model.fit(spoiled).impute(spoiled),
    }
    for penalty in PENALTIES:
        split = functools.partial(robust_pca, spoiled, reg_E=penalty, verbose=0)
        contenders[f"`robust_pca(reg_E={penalty})`"] = lambda split=split: split()[0]
    for name, each in race(contenders, 1, lambda cleaned: rms(cleaned - X)).items():
        yield [name, f"{each.summary:.3f}", f"{each.seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", help="the ORL zip file or folder; left out without it")
    parser.add_argument("--outliers-only", action="store_true", help="leave out the holes")
    options = parser.parse_args()
    path = options.faces
    names = ["faces"] * bool(path) + ["pines", "temperatures"]
    tensors = {name: np.ascontiguousarray(load_tensor(name, path), float) for name in names}
    warnings.filterwarnings("ignore", "The holes leave")  # So few entries are kept on purpose.
    if not options.outliers_only:
        rows = [holes(name, X, share) for name, X in tensors.items() for share in OBSERVED]
        header = ["tensor", "observed", "our error", "TensorLy's error", "our seconds", "speed-up"]
        publish("holes", table(header, rows))
        publish("holes_search", table(["ranks", "time / one fit"], [rank_search()]))
    rows = [row for name, X in tensors.items() for row in outliers(name, X)]
    publish(
        "outliers", table(["tensor", "fault", "`TuckerHOOI`", "`RobustTucker`", "seconds"], rows)
    )
    air = tensors["temperatures"]
    rows = list(against_robust_pca(air, faults(air)["spikes"], RANK))
    publish("robust_pca", table(["method", "error, K", "seconds"], rows))
    rows = list(against_robust_pca(*video(), (1, None, None)))
    publish("robust_video", table(["method", "error, grey levels", "seconds"], rows))


if __name__ == "__main__":
    main()

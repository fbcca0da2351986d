"""Time searches on noisy faces: TuckerSearchCV against GridSearchCV."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from harness import table
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

from sktucker import RandomizedTuckerHOOI, TuckerHOOI
from sktucker.datasets import load_orl_faces
from sktucker.model_selection import TuckerSearchCV

RANKS = (4, 6, 8, 10, 12, 15, 20, 25, 30)
PENALTIES = {"svc__C": [1, 10, 100]}


class TimedSVC(SVC):
    """Adds up the time that all its instances take."""

    seconds: ClassVar[list[float]] = []

    def _timed(self, method: Any, *args: Any) -> Any:
        started = time.perf_counter()
        result = method(*args)
        self.seconds.append(time.perf_counter() - started)
        return result

    def fit(self, X: Any, y: Any) -> Any:
        return self._timed(super().fit, X, y)

    def predict(self, X: Any) -> Any:
        return self._timed(super().predict, X)


def measure(search: Any, X: np.ndarray, y: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Return the seconds, those outside the classifier, and the mean scores."""
    TimedSVC.seconds.clear()
    started = time.perf_counter()
    scores = search.fit(X, y).cv_results_["mean_test_score"]
    seconds = time.perf_counter() - started
    return seconds, seconds - sum(TimedSVC.seconds), scores


def compare(
    name: str, searches: dict[str, Any], X: np.ndarray, y: np.ndarray
) -> Iterator[list[str]]:
    """Compare each search with the first. PCA gets flat samples, and has scores of its own."""
    first = None
    for who, search in searches.items():
        seconds, outside, scores = measure(search, X.reshape(len(X), -1) if "PCA" in who else X, y)
        first = first or (outside, scores)
        gaps = abs(scores - first[1])
        apart = "" if "PCA" in who else f"{gaps.mean():.4f}, {gaps.max():.4f}"
        yield [
            name,
            who,
            f"{seconds:.1f}",
            f"{outside / first[0]:.2f}",
            f"{scores.max():.3f}",
            apart,
        ]


def both(estimator: Any, grid: dict[str, Any]) -> dict[str, Any]:
    return {f"`{kind.__name__}`": kind(estimator, grid) for kind in (GridSearchCV, TuckerSearchCV)}


def searches_table(data: Path) -> str:
    faces = load_orl_faces(data / "orl_faces.zip")
    X, y = faces.images + np.random.default_rng(0).normal(0, 0.3, faces.images.shape), faces.target
    pipeline = Pipeline([("tucker", TuckerHOOI()), ("svc", TimedSVC())])
    grid = {"tucker__rank": [(None, r, r) for r in RANKS], **PENALTIES}
    pca = Pipeline([("pca", PCA(random_state=0)), ("svc", TimedSVC())])
    with tempfile.TemporaryDirectory() as cache:
        peers = {
            "`Pipeline(memory=...)`": GridSearchCV(clone(pipeline).set_params(memory=cache), grid),
            "`GridSearchCV` of PCA": GridSearchCV(pca, {"pca__n_components": RANKS, **PENALTIES}),
        }
        rows = list(compare("9 ranks, 3 `C`", both(pipeline, grid) | peers, X, y))
    pipeline.set_params(tucker=RandomizedTuckerHOOI(random_state=0))
    grid = {"tucker__rank": grid["tucker__rank"][1::3], "tucker__dr": [0.3, 0.6], **PENALTIES}
    rows += compare("3 ranks, 2 `dr`, 3 `C`", both(pipeline, grid), X, y)
    rows += compare("9 ranks, by error", both(TuckerHOOI(), {"rank": RANKS}), X, y)
    header = ["grid", "search", "seconds", "time outside the classifier", "best score"]
    return table([*header, "mean and largest gap in score"], rows)

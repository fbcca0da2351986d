"""Recognize people from three images each, with and without noise: Tucker against PCA."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from harness import table
from sklearn.decomposition import PCA
from sklearn.model_selection import StratifiedShuffleSplit
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

from sktucker import TuckerHOOI
from sktucker.datasets import load_orl_faces
from sktucker.model_selection import TuckerSearchCV

CLASSIFIERS = {"nearest neighbour": KNeighborsClassifier(1), "linear SVC": SVC(kernel="linear")}
RANKS = {"step__rank": [(None, rank, rank) for rank in (4, 6, 8, 12, 16)]}
COMPONENTS = {"step__n_components": [5, 10, 20, 40, None]}


def accuracies(images: np.ndarray, people: np.ndarray, classifier: object) -> list[str]:
    """Tune each step on the training images alone, and score it on the others."""
    block_means = images[:, :, 2:90].reshape(len(images), 14, 8, 11, 8).mean((2, 4))
    pca, cells = PCA(svd_solver="full"), []
    for step, grid, X in (
        (TuckerHOOI(center=True), RANKS, images),
        (pca, COMPONENTS, images.reshape(len(images), -1)),
        (pca, COMPONENTS, block_means.reshape(len(images), -1)),
    ):
        search = TuckerSearchCV(Pipeline([("step", step), ("classifier", classifier)]), grid, cv=3)
        splits = StratifiedShuffleSplit(5, train_size=120, random_state=0).split(X, people)
        scores = [search.fit(X[a], people[a]).score(X[b], people[b]) for a, b in splits]
        cells.append(f"{np.mean(scores):.2f} ({min(scores):.2f} to {max(scores):.2f})")
    return cells


def accuracy_table(data: Path) -> str:
    faces = load_orl_faces(data / "orl_faces.zip")
    noise = np.random.default_rng(0).standard_normal(faces.images.shape)
    rows = [
        [level, name, *accuracies(faces.images + level * noise, faces.target, classifier)]
        for level in (0, 0.5)
        for name, classifier in CLASSIFIERS.items()
    ]
    header = ["noise", "classifier", "Tucker", "PCA", "PCA of the means of 8 x 8 blocks"]
    return table(header, rows)

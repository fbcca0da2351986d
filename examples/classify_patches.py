"""
Classify crops from few labels
==============================

Each sample is a patch of 9 x 9 pixels in 200 spectral bands, and its label is the crop at its
centre. With only 300 labels, PCA has too few samples to learn components of 16,200 numbers each.
A Tucker step learns patterns of the bands, the rows and the columns apart, which takes far fewer.

Indian Pines and its labels are by Baumgardner, Biehl and Landgrebe of Purdue University
(CC BY 3.0), as TensorLy ships them.
"""

import matplotlib.pyplot as plt
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.decomposition import PCA
from sklearn.model_selection import StratifiedGroupKFold
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC
from tensorly.datasets import load_indian_pines

from sktucker import TuckerHOOI
from sktucker.model_selection import TuckerSearchCV

scene = load_indian_pines()
windows = sliding_window_view(scene.tensor, (9, 9), axis=(0, 1))
crops = scene.ticks[0][4:-4, 4:-4]  # at the centre of each window; 0 means no label

# %%
# Patches that overlap would leak pixels from training into the test. So the scene is cut into
# tiles of 15 x 15 pixels. A patch must lie within one tile, and every split keeps tiles whole.
# Only the crops that lie in five tiles or more can be on both sides of every split.
rows, columns = np.nonzero(crops)
labels, tiles = crops[rows, columns], rows // 15 * 10 + columns // 15
is_used = (rows % 15 <= 15 - 9) & (columns % 15 <= 15 - 9)
common = [crop for crop in set(labels) if len(set(tiles[is_used & (labels == crop)])) >= 5]
is_used &= np.isin(labels, common)
rows, columns, labels, tiles = (each[is_used] for each in (rows, columns, labels, tiles))
patches = windows[rows, columns]  # by sample, band, row and column
print(len(patches), "patches of", len(common), "crops")

# %%
# Each step is tuned with its classifier, by cross-validation within the 300 training patches.
pca, components = PCA(random_state=0), {"step__n_components": [10, 30, 100]}
ranks = {"step__rank": [(None, bands, side, side) for bands in (10, 30, 100) for side in (1, 2)]}
steps = {
    "PCA": (pca, components, patches.reshape(len(patches), -1)),
    "PCA of the mean": (pca, components, patches.mean(axis=(2, 3))),
    "Tucker": (TuckerHOOI(center=True), ranks, patches),
}
scores = {name: [] for name in steps}
rng, inner = np.random.default_rng(0), StratifiedGroupKFold(3)
for train, test in StratifiedGroupKFold(5).split(patches, labels, tiles):
    train = rng.choice(train, 300, replace=False)
    for name, (step, grid, X) in steps.items():
        pipeline = Pipeline([("step", step), ("svc", SVC())])
        search = TuckerSearchCV(pipeline, grid | {"svc__C": [10, 100, 1000]}, cv=inner)
        search.fit(X[train], labels[train], groups=tiles[train])
        scores[name].append(search.score(X[test], labels[test]))
    print("Tucker chose", search.best_params_)
for name, each in scores.items():
    print(f"{name:<16} accuracy {np.mean(each):.2f}, by fold {np.round(each, 2)}")

# %%
# Each grey line is one of the five folds.
_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.6), layout="constrained")
left.imshow(np.ma.masked_equal(crops, 0), cmap="tab20", alpha=0.4, interpolation="none")
left.plot(columns[test], rows[test], "s", color="tab:red", markersize=1, label="test")
left.plot(columns[train], rows[train], "k.", markersize=2, label="training")
left.set(title="The crops, and the patches of one fold", xticks=[], yticks=[])
left.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, markerscale=4, frameon=False)
right.plot(list(scores), list(scores.values()), color="0.75", marker=".")
right.plot(list(scores), np.mean(list(scores.values()), axis=1), "o", markersize=9, label="mean")
right.set(title="Accuracy on tiles that were not seen", xlim=(-0.4, 2.4))
right.legend()
plt.show()

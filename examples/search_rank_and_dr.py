"""
Search the rank and the DR in a Pipeline
========================================

A Tucker step goes in front of a classifier just as PCA does. This search tries three ranks and
three values of the dimension reduction (DR), the fraction of each axis that an embedding keeps.

The digits are by E. Alpaydin and C. Kaynak, from the UCI repository, as scikit-learn ships them.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

from sktucker import RandomizedTuckerHOOI
from sktucker.model_selection import TuckerSearchCV, smallest_within
from sktucker.plot import plot_grid_search

digits = load_digits()  # 1797 images of 8 x 8 pixels
pipeline = Pipeline([("tucker", RandomizedTuckerHOOI(random_state=0)), ("classifier", SVC())])

# %%
# ``None`` leaves the axis of the samples alone, so each image becomes a small core of its own.
# ``smallest_within`` refits the smallest model whose accuracy is within 1% of the best.
grid = {"tucker__rank": [(None, 3, 3), (None, 4, 4), (None, 6, 6)], "tucker__dr": [0.6, 0.8, 1]}
search = TuckerSearchCV(pipeline, grid, refit=smallest_within(0.01))
search.fit(digits.images, digits.target)
print("chosen:", search.best_params_)

# %%
# The rank matters far more than the DR. The chosen model is outlined.
plot_grid_search(search)
plt.show()

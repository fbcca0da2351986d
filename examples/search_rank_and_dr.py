"""
Search the rank and the DR in a Pipeline
========================================

A Tucker step goes in front of a classifier just as PCA does. Search its rank by accuracy. Then
search the dimension reduction (DR), the fraction of each axis that an embedding keeps, by
reconstruction error and time. A search of the DR by accuracy would mostly pick a lucky seed.

The digits are by E. Alpaydin and C. Kaynak, from the UCI repository, as scikit-learn ships them.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

from sktucker import RandomizedTuckerHOOI
from sktucker.model_selection import TuckerSearchCV, fastest_within, smallest_within
from sktucker.plot import plot_grid_search

digits = load_digits()  # 1797 images of 8 x 8 pixels
tucker = RandomizedTuckerHOOI(center=True, random_state=0)
pipeline = Pipeline([("tucker", tucker), ("classifier", SVC())])

# %%
# ``smallest_within`` refits the smallest model whose accuracy is within 1% of the best.
ranks = [(10, 4, 4), (15, 5, 5), (20, 6, 6)]
by_accuracy = TuckerSearchCV(pipeline, {"tucker__rank": ranks}, refit=smallest_within(0.01))
rank = by_accuracy.fit(digits.images, digits.target).best_params_["tucker__rank"]

# %%
# On its own, the Tucker step is scored by minus its reconstruction error. ``fastest_within`` refits
# the quickest fit whose error is within 1% of the least.
drs = [0.2, 0.5, 0.8]
by_error = TuckerSearchCV(tucker, {"rank": [rank], "dr": drs}, refit=fastest_within(0.01))
print("chosen:", by_error.fit(digits.images).best_params_)

# %%
# The rank moves the error far more than the DR does. The best model is outlined.
plot_grid_search(TuckerSearchCV(tucker, {"rank": ranks, "dr": drs}).fit(digits.images))
plt.show()

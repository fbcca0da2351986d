"""Which rank and dr are enough? Also draws the search as search.png."""

from sklearn.model_selection import GridSearchCV, KFold
from tensorly.datasets import load_indian_pines

from sktucker import RandomizedTuckerHOOI
from sktucker.model_selection import smallest_within
from sktucker.plot import plot_grid_search

rows = load_indian_pines().tensor  # each sample is one scan line: (pixels, bands)
search = GridSearchCV(
    RandomizedTuckerHOOI(random_state=0),
    {"rank": [5, 10, 20, 30, 40], "dr": [0.2, 0.5, 0.8]},
    cv=KFold(3, shuffle=True, random_state=0),
    refit=smallest_within(0.10),
).fit(rows)

results = search.cv_results_
print("lowest error:           ", results["params"][results["rank_test_score"].argmin()])
print("smallest within 10% of it:", search.best_params_)
plot_grid_search(search).figure.savefig("search.png")

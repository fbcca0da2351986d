"""
Choose the ranks of data with holes
===================================

``TuckerCV`` scores every rank by how well it predicts entries that the fit did not see. The data
is fluorescence by mixture, emission, excitation and time, and some of it is missing.

The data is by Nikolajsen, Booksh, Hansen and Bro (2003), as TensorLy ships it.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from tensorly.datasets import load_kinetic

from sktucker import TuckerCV, TuckerHOOI, plot

data = load_kinetic()
values = np.where(data.missing_values_position, np.nan, data.tensor)
X = xr.DataArray(values, dims=("mixture", "emission", "excitation", "time"))

# %%
# Real data gains a little from almost any rank. With a tolerance, each axis takes the smallest
# rank whose error is within 2% of its best.
search = TuckerCV(8, tolerance=0.02, missing="impute").fit(X)
print("ranks", search.rank_, f"relative error {search.relative_error_:.4f}")
plot.plot_rank_search(search)

# %%
# One wide fit gives the fit against the size for all smaller models, and the elbow of that curve.
plot.plot_rank_tradeoff(TuckerHOOI(8, missing="impute", center=True).fit(X))
plt.show()

"""
Read a model with the plots
===========================

The plots take their names and coordinates from the ``DataArray`` that ``fit`` saw.

The temperatures are a climate projection by the Met Office (Open Government Licence):
``pip install iris-sample-data netCDF4 xarray``.
"""

import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

from sktucker import TuckerHOOI, plot

with xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc") as dataset:
    field = dataset["air_temperature"].load()
field = field.assign_coords(time=field["time"].dt.year).rename(time="year")  # (240, 37, 49)
model = TuckerHOOI((6, 8, 8), center=True).fit(field)
print("fraction of the variance by component:", model.explained_variance_ratio_[0].round(3))

# %%
# The maps behind the first columns of ``transform``. The first is the warming itself.
plot.plot_components(model, n_components=3)

# %%
# The first columns of each factor: patterns over the years, the latitudes and the longitudes.
plot.plot_factors(model)

# %%
# How quickly the components weaken along each axis.
plot.plot_spectra(model)

# %%
# One year, as the model rebuilds it.
plot.plot_reconstruction(model, field, sample=200)

# %%
# The error after each sweep of the fit.
plot.plot_convergence(model)

# %%
# Each year's first two coordinates. The years line up along the first, which is the warming.
plot.plot_scores(model, field, field["year"])
plt.show()

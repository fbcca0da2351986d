"""
Watch for the years that leave the normal
=========================================

A monitor learns from normal samples, and raises an alarm for a new one that is unlike them.
Here the normal samples are a century of yearly temperature maps.

The temperatures are a climate projection by the Met Office (Open Government Licence):
``pip install iris-sample-data netCDF4 xarray``.
"""

import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

from sktucker import TuckerMonitor, plot

with xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc") as dataset:
    field = dataset["air_temperature"].load()
field = field.assign_coords(time=field["time"].dt.year).rename(time="year")
normal, later = field.sel(year=slice(1860, 1959)), field.sel(year=slice(1960, 2039))

monitor = TuckerMonitor(alpha=0.01).fit(normal)
for start in range(1960, 2040, 20):
    alarms = monitor.predict(later.sel(year=slice(start, start + 19))) == -1
    print(f"{start} to {start + 19}: {alarms.sum()} alarms")

# %%
# The control chart. T² measures a year within the usual patterns, and Q what they cannot rebuild.
plot.plot_monitor(monitor, later)

# %%
# Contributions say where the last twenty years are unusual.
recent = later[-20:]
parts = monitor.contributions(recent)
_, panels = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for panel, name, part in zip(panels, ["T²", "Q"], [parts.t2, parts.q], strict=True):
    recent.copy(data=part).mean("year").plot(ax=panel, cbar_kwargs={"label": ""})
    panel.set_title(f"mean contribution to {name}")
plt.show()

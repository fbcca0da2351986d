"""
Explain a classifier, and judge its factors
===========================================

Which antibodies tell patients who died of COVID-19 from the others? Each serum sample is a table
of antigens by receptors.

The data is by Zohar et al. (2020), as arranged by Tan et al. (2021) and shipped by TensorLy.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from tensorly.datasets import load_covid19_serology

from sktucker import TuckerHOOI, plot
from sktucker.inspection import factor_stability, linear_maps, slice_importance
from sktucker.preprocessing import AxisScaler

serology = load_covid19_serology()
status, antigens, receptors = serology.ticks
labels = {"antigen": antigens, "receptor": receptors}
X = xr.DataArray(serology.tensor, labels, ("sample", *labels))
y = np.array(status) == "Deceased"
X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)

tucker = TuckerHOOI((None, 4, 6), center=True)
pipeline = make_pipeline(AxisScaler(axis=2), tucker, LogisticRegression()).fit(X_train, y_train)

# %%
# The weights set similar measurements against each other, to cancel what they have in common. The
# pattern shows where the two groups differ. The bars are for samples that the fit did not see.
maps = linear_maps(pipeline, X_train)
lost = slice_importance(
    pipeline, X_test, y_test, axis="receptor", scoring="roc_auc", n_repeats=20, random_state=0
)
print("the receptor that counts most:", receptors[lost.importances_mean.argmax()])

figure, panels = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for panel, name in zip(panels, ("weights", "patterns"), strict=False):
    reach = abs(maps[name]).max()
    figure.colorbar(panel.imshow(maps[name][0], "RdBu_r", vmin=-reach, vmax=reach, aspect="auto"))
    panel.set(title=name, yticks=range(len(antigens)), yticklabels=antigens)
panels[2].bar(receptors, lost.importances_mean, yerr=lost.importances_std)
panels[2].set(title="importance", ylabel="loss in ROC AUC")
for panel in panels:
    panel.set_xticks(range(len(receptors)), receptors, rotation=90)

# %%
# The first columns of the factors, with their intervals and their congruence over 100 resamples.
plot.plot_factors(factor_stability(pipeline, X_train, random_state=0))
plt.show()

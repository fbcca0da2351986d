"""How well can lost fluorescence measurements be filled in?"""

import numpy as np
from tensorly.datasets import load_kinetic

from sktucker import TuckerHOOI

data = load_kinetic()
truth, never_measured = data.tensor, data.missing_values_position
lost = (np.random.default_rng(0).random(truth.shape) < 0.5) & ~never_measured
holed = np.ma.array(truth, mask=lost | never_measured)

guesses = {
    "mean of the other samples": np.broadcast_to(holed.mean(axis=0).filled(0), truth.shape),
    "Tucker, rank 4": TuckerHOOI(4, missing="impute").fit(holed).impute(holed),
}
for name, filled in guesses.items():
    error = np.linalg.norm((filled - truth)[lost]) / np.linalg.norm(truth[lost])
    print(f"{name:<26} relative error on the lost half {error:.3f}")

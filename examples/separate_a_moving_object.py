"""
Separate a moving object from a video
=====================================

A bright square crosses a still scene, and the light drops after two thirds of the frames. One
component describes the scene under any light, so the square is all that ``RobustTucker`` flags.

The photograph ships with scikit-learn. It is by danielbuechele on Flickr (CC BY 2.0).
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from sktucker import RobustTucker, TuckerHOOI

scene = load_sample_image("china.jpg")[::6, ::6].mean(2)
light = np.where(np.arange(60) < 40, 1, 0.6)
truth = np.multiply.outer(light, scene)
video = truth + np.random.default_rng(0).normal(0, 2, truth.shape)
for number, frame in enumerate(video):
    frame[45:61, number : number + 16] = 255

rank = (1, None, None)  # One picture, at each frame's own brightness.
robust = RobustTucker(rank).fit(video)
backgrounds = {
    "TuckerHOOI": TuckerHOOI(rank).fit(video).reconstruct(),
    "RobustTucker": robust.reconstruct(),
}
for name, background in backgrounds.items():
    print(f"{name:<13} RMS error {np.sqrt(np.mean((background - truth) ** 2)):.2f} grey levels")

# %%
# The plain fit smears the square along its path.
pictures = {"frame 30": video, **backgrounds, "outlier_mask": 255 * robust.outlier_mask(video)}
_, panels = plt.subplots(1, 4, figsize=(12, 2.5), layout="constrained")
for panel, (title, frames) in zip(panels, pictures.items(), strict=True):
    panel.imshow(frames[30], cmap="gray", vmin=0, vmax=255)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()

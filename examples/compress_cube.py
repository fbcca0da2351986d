"""
Compress a scene to a small file
================================

``compress`` takes the error that you accept, as a fraction of the standard deviation of the data.

Indian Pines is an AVIRIS scene by Baumgardner, Biehl and Landgrebe of Purdue University
(CC BY 3.0), as TensorLy ships it.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

import sktucker

cube = load_indian_pines().tensor.astype(np.uint16)  # by row, column and band
pictures = {f"original, {cube.nbytes // 1000} kB": cube[:, :, 30]}

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "pines.npz"
    for error in (0.02, 0.05, 0.1):
        model = sktucker.compress(cube, path, error=error)
        print(f"asked {error}, got {model.relative_error_:.4f} in {path.stat().st_size} bytes")
        # Only this one band is rebuilt.
        band = sktucker.decompress(path, np.s_[:, :, 30])
        pictures[f"error {error}, {path.stat().st_size // 1000} kB"] = band

# %%
# One band, with the size of the file that holds all 200.
_, panels = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
for panel, (title, band) in zip(panels, pictures.items(), strict=True):
    panel.imshow(band, cmap="gray", vmin=cube[:, :, 30].min(), vmax=cube[:, :, 30].max())
    panel.set(title=title, xticks=[], yticks=[])
plt.show()

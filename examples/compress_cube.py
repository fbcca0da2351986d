"""How small can a hyperspectral cube be stored with at most 3% error?"""

import tempfile
from pathlib import Path

import numpy as np
from tensorly.datasets import load_indian_pines

import sktucker
from sktucker.metrics import reconstruction_error

cube, tolerance = load_indian_pines().tensor, 0.03
model = sktucker.TuckerHOSVD(1 - tolerance**2, sequential=True).fit(cube)

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "pines.npz"
    sktucker.save(model, path)
    print(f"ranks {model.rank_}: {cube.nbytes / 1e6:.1f} MB to {path.stat().st_size / 1e6:.1f} MB")
    loaded = sktucker.load(path)

print(f"relative error {reconstruction_error(cube, loaded.reconstruct(), relative=True):.4f}")
print("one pixel's spectrum, rebuilt alone:", loaded.reconstruct(np.s_[70, 70]).shape)

"""How do I fit a file that is larger than the memory I can spare?"""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import sklearn
from tensorly.datasets import load_indian_pines

from sktucker import RandomizedTuckerHOOI

# Stand in for a large file: every 32 x 32 patch of Indian Pines, in 20 bands.
bands = load_indian_pines().tensor[:, :, ::10].astype(np.uint16)
patches = np.lib.stride_tricks.sliding_window_view(bands, (32, 32), axis=(0, 1))

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "patches.npy"
    np.save(path, patches.reshape(-1, 20, 32, 32))
    X = np.load(path, mmap_mode="r")  # an h5py dataset or a Zarr array works the same way

    model = RandomizedTuckerHOOI((20, 5, 8, 8), dr="auto", random_state=0, verbose=1)
    tracemalloc.start()
    with sklearn.config_context(working_memory=64):  # MiB
        model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    print(f"file {X.nbytes / 1e6:.0f} MB, peak allocation {peak / 1e6:.0f} MB")
    print(f"relative error {model.relative_error_:.4f}")
    del X

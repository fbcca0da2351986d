"""Decompose the Indian Pines hyperspectral cube with the three main estimators."""

import time

from tensorly.datasets import load_indian_pines

from sktucker import RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD

cube = load_indian_pines().tensor
print(f"Indian Pines, shape {cube.shape}, rank 30\n")
print(f"{'estimator':<22}{'time':>8}{'relative error':>16}{'compression':>13}")
for model in (TuckerHOSVD(30), TuckerHOOI(30), RandomizedTuckerHOOI(30, random_state=0)):
    started = time.perf_counter()
    model.fit(cube)
    milliseconds = 1000 * (time.perf_counter() - started)
    print(
        f"{type(model).__name__:<22}{milliseconds:>5.0f} ms"
        f"{model.relative_error_:>16.5f}{model.compression_ratio_:>12.0f}x"
    )

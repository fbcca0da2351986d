"""Decompose a hyperspectral cube, then a tensor so big that a sketch pays."""

import time

from tensorly.datasets import load_indian_pines

from sktucker import RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD
from sktucker.datasets import make_tucker

tensors = {
    "Indian Pines": load_indian_pines().tensor,
    "Generated frames": make_tucker((100, 800, 700), 80, decay=0.8, noise=0.2, random_state=0),
}
models = {
    "TuckerHOOI": TuckerHOOI(20),
    "TuckerHOSVD(sequential=True)": TuckerHOSVD(20, sequential=True),
    'RandomizedTuckerHOOI(dr="auto")': RandomizedTuckerHOOI(20, dr="auto", random_state=0),
}
for title, X in tensors.items():
    print(f"\n{title}, shape {X.shape}, rank 20")
    print(f"{'estimator':<33}{'time':>8}{'relative error':>16}{'compression':>13}")
    for name, model in models.items():
        started = time.perf_counter()
        model.fit(X)
        milliseconds = 1000 * (time.perf_counter() - started)
        print(
            f"{name:<33}{milliseconds:>5.0f} ms"
            f"{model.relative_error_:>16.5f}{model.compression_ratio_:>12.0f}x"
        )

"""How do I try my own random embedding?"""

import numpy as np
from tensorly.datasets import load_indian_pines

from sktucker import RandomizedTuckerHOOI
from sktucker.embeddings import Embedding
from sktucker.theory import distortion


class SparseSigns(Embedding):
    """Each entry is zero, or with probability `density` a random sign."""

    def __init__(self, density: float = 0.3) -> None:
        self.density = density

    def draw(self, n: int, m: int, rng: np.random.Generator) -> np.ndarray:
        signs = rng.choice([-1.0, 1.0], (m, n)) * (rng.random((m, n)) < self.density)
        return signs / np.sqrt(m * self.density)  # so that E[A'A] = I


cube = load_indian_pines().tensor
for embedding in ("srht", SparseSigns(0.3), SparseSigns(1.0)):
    model = RandomizedTuckerHOOI(15, embedding=embedding, random_state=0).fit(cube)
    typical = np.median(distortion(model, 0.5, embedding=embedding, random_state=0))
    print(f"{embedding!s:<26} error {model.relative_error_:.4f}, distortion {typical:.2f}")

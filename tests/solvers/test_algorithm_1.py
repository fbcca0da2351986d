"""The estimator's sweeps against the paper's Algorithm 1, written out with its mixed data."""

import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose
from support import leading, multiply, noisy, transposed, unfold

from sktucker import RandomizedTuckerHOOI, TuckerHOSVD
from sktucker.embeddings import Embedding

RANK = 3


class Recorded(Embedding):
    """S F D with fixed signs, which keeps the S of each draw."""

    def __init__(self):
        self.samplers = []

    def __sklearn_clone__(self):
        return self

    def draw(self, n, m, rng):
        self.samplers.append(np.sqrt(n / m) * np.eye(n)[rng.choice(n, m, replace=False)])
        return self.samplers[-1] @ mixer(n)


def mixer(n):
    signs = np.random.default_rng(n).choice([-1, 1], n)
    return scipy.fft.dct(np.eye(n), axis=0, norm="ortho") * signs


def naive_errors(X, factors, samplers, variant):
    mixers = [mixer(n) for n in X.shape]
    mixed, G = multiply(X, mixers), [F @ factor for F, factor in zip(mixers, factors, strict=True)]
    core, errors = multiply(mixed, transposed(G)), []
    for S in zip(*[iter(samplers)] * X.ndim, strict=True):
        for j in range(X.ndim):
            others = [None if k == j else S[k] for k in range(X.ndim)]
            reducers = [None if k == j else (S[k] @ G[k]).T for k in range(X.ndim)]
            reduced = multiply(multiply(mixed, others), reducers)
            left, _, right = np.linalg.svd(
                unfold(reduced, j) @ unfold(core, j).T, full_matrices=False
            )
            G[j] = left @ right
        if variant == "RE*":
            core = multiply(mixed, transposed(G))
        else:
            inverses = [np.linalg.pinv(S[k] @ G[k]) for k in range(X.ndim)]
            core = multiply(multiply(mixed, S), inverses)
        unmixed = [F.T @ factor for F, factor in zip(mixers, G, strict=True)]
        errors.append(np.linalg.norm(X - multiply(core, unmixed)))
    return errors


@pytest.mark.parametrize("variant", ["RE", "RE*"])
@pytest.mark.parametrize("shape", [(30, 20, 16), (24, 14, 12, 13)], ids=str)
def test_each_sweep_has_the_error_of_a_naive_one(variant, shape):
    X, embedding = noisy(shape, 6), Recorded()
    factors = TuckerHOSVD(RANK).fit(X + noisy(shape, seed=5)).factors_
    model = RandomizedTuckerHOOI(
        RANK, variant=variant, embedding=embedding, resample=True, init=factors, random_state=0
    ).fit(X)

    factors[0] = leading(multiply(X, [None, *transposed(factors[1:])]), 0, RANK)
    errors = naive_errors(X, factors, embedding.samplers, variant)
    assert len(errors) >= 2
    assert_allclose(model.error_history_[: len(errors)], errors, rtol=1e-8)
    assert model.reconstruction_error_ <= min(errors) * (1 + 1e-9)

"""Seeded tensors whose structure misleads a sketch, and the error that naive HOOI reaches."""

import numpy as np
from support import multiply, transposed, unfold

from sktucker import RandomizedTuckerHOOI, TuckerHOOI

SHAPES = [
    (1000, 100, 90),
    (1000, 40, 36),
    (600, 64, 60),
    (300, 80, 70),
    (130, 120, 110),
    (40, 500, 90),
    (30, 70, 900),
    (8000, 16, 14),
    (2500, 30, 28),
    (400, 20, 18, 16),
    (60, 400, 400),
    (210, 210, 210),
]


def rank_one(vectors):
    term = vectors[0]
    for vector in vectors[1:]:
        term = np.multiply.outer(term, vector)
    return term


def rank_one_sum(weights, factors):
    rest = np.stack(
        [rank_one(each).ravel() for each in zip(*(f.T for f in factors[1:]), strict=True)]
    )
    return ((factors[0] * weights) @ rest).reshape([len(factor) for factor in factors])


def smooth(shape, rank, rng):
    """A Tucker tensor of unit norm whose singular values fall slowly."""
    ranks = [min(rank, length) for length in shape]
    core = rng.standard_normal(ranks) * rank_one([np.arange(1, r + 1) ** -0.7 for r in ranks])
    X = multiply(core, [rng.standard_normal(pair) for pair in zip(shape, ranks, strict=True)])
    return X / np.linalg.norm(X)


def diagonal_blocks(shape, rank, rng):
    count, X = min(rank + rng.integers(1, 2 * rank), *shape), np.zeros(shape)
    for block, height in enumerate(rng.uniform(0.7, 1.3, count)):
        X[tuple(slice(n // count * block, n // count * (block + 1)) for n in shape)] = height
    return X


def held_by_few_slices(shape, rank, rng):
    X = smooth(shape, rank, rng)
    for _ in range(rng.integers(1, rank + 1)):
        spans = [slice(start := rng.integers(n - n // 4), start + n // 4) for n in shape]
        axis = rng.choice([0, np.argmax(shape), rng.integers(len(shape))])
        spans[axis] = slice(spans[axis].start, spans[axis].start + rng.integers(1, 3))
        X[tuple(spans)] += rng.uniform(0.1, 0.5) / np.sqrt(X[tuple(spans)].size)
    return X


def square_waves(shape, rank, rng):
    count = rank + rng.integers(1, rank + 1)
    factors = [(np.arange(n)[:, None] // rng.integers(1, n // 2, count)) % 2 for n in shape]
    low = rng.choice([0, -1])
    return rank_one_sum(rng.uniform(0.7, 1.3, count), [low + (1 - low) * f for f in factors])


def exact_zeros(shape, rank, rng):
    count = rank + rng.integers(1, 2 * rank)
    masks = [rng.random((n, count)) < max(rng.uniform(0.02, 0.3), 3 / n) for n in shape]
    factors = [mask / np.sqrt(mask.sum(0).clip(1)) for mask in masks]
    return rank_one_sum(rng.uniform(0.7, 1.3, count), factors)


def loud_samples(shape, rank, rng):
    X = smooth(shape, 2 * rank, rng)
    for sample in rng.choice(shape[0], rng.integers(2, rank + 3), replace=False):
        X[sample] = rng.uniform(0.2, 0.6) * smooth(shape[1:], rng.integers(1, 6), rng)
    return X


def rank_one_terms(shape, rank, rng):
    count = rank + rng.integers(1, 3 * rank)
    weights = np.arange(1, count + 1) ** -rng.uniform(0, 0.5)
    return rank_one_sum(weights, [rng.standard_normal((n, count)) for n in shape])


KINDS = [
    diagonal_blocks,
    held_by_few_slices,
    square_waves,
    exact_zeros,
    loud_samples,
    rank_one_terms,
]


def hard_tensor(seed):
    """Return a tensor of one to ten million entries, and the ranks to fit it at."""
    rng = np.random.default_rng(seed)
    shape, rank = SHAPES[rng.integers(len(SHAPES))], int(rng.integers(3, 13))
    X = KINDS[seed % len(KINDS)](shape, rank, rng)
    if noise := rng.choice([0, 0.05, 0.5]):
        X += noise * X.std() * rng.standard_normal(shape)
    return X, (None if rng.random() < 0.2 else rank, *[rank] * (len(shape) - 1))


def flat_on_four_axes(seed):
    """Return near-equal terms on four short axes, and ranks that keep under half of them."""
    rng = np.random.default_rng(seed)
    shape, rank = rng.integers(25, 61, 4), int(rng.integers(3, 17))
    count = rng.integers(2 * rank + 1, 4 * rank)
    weights = np.arange(1, count + 1) ** -rng.choice([0, 0.1, 0.3])
    X = rank_one_sum(weights, [rng.standard_normal((n, count)) for n in shape])
    return X + rng.choice([0, 0.05, 0.5]) * X.std() * rng.standard_normal(shape), (rank,) * 4


def naive_hooi_error(X, ranks):
    """Run HOOI in plain NumPy from a sequential HOSVD, until a sweep gains next to nothing."""
    factors, errors, norm = [None] * X.ndim, [np.inf], np.linalg.norm(X)
    while len(errors) < 3 or errors[-2] - errors[-1] > 1e-5 * errors[-1] + 1e-7 * norm:
        for axis in [*range(1, X.ndim), 0]:
            if ranks[axis] is not None:
                factors[axis] = None
                factors[axis] = _leading(
                    unfold(multiply(X, transposed(factors)), axis), ranks[axis]
                )
        captured = np.sum(multiply(X, transposed(factors)) ** 2)
        errors.append(np.sqrt(max(norm**2 - captured, 0)))
    return errors[-1]


def _leading(matrix, rank):
    if len(matrix) > matrix.shape[1]:
        return np.linalg.svd(matrix, full_matrices=False)[0][:, :rank]
    return np.linalg.eigh(matrix @ matrix.T)[1][:, -rank:]


# Each estimator, the excess that it aims at, which 39 of 40 fits must meet, and a limit for all.
# The naive fit may find another local optimum, so a rare miss is no fault.
LIMITS = {
    "TuckerHOOI": (TuckerHOOI(), 0.01, 0.05),
    'dr="auto"': (RandomizedTuckerHOOI(dr="auto"), 0.01, 0.025),
    "RandomizedTuckerHOOI": (RandomizedTuckerHOOI(), 0.05, 0.10),
}


def excesses(X, ranks, seed):
    """Return by what fraction each estimator's error is above the naive one."""
    best, rounding = naive_hooi_error(X, ranks), 1e-6 * np.linalg.norm(X)
    models = (model.set_params(rank=ranks, random_state=seed) for model, *_ in LIMITS.values())
    return [(model.fit(X).reconstruction_error_ - best) / (best + rounding) for model in models]

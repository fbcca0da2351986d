"""Seeded clean data of many structures, and ways to spoil it."""

import numpy as np

from sktucker.datasets import make_tucker

SHAPE = (100, 24, 20)


def scene(rng):
    """A smooth picture with values between 0.2 and 1."""
    picture = make_tucker(SHAPE[1:], 4, random_state=rng)
    return 0.2 + 0.8 * (picture - picture.min()) / np.ptp(picture)


def classes(rng):
    count = int(rng.integers(2, 4))
    labels = np.sort(rng.choice(count, SHAPE[0], p=np.array([6, 3, 1][:count]) / (7 + count)))
    return np.stack([scene(rng) for _ in range(count)])[labels], (count, 5 * count, 5 * count)


def change_of_level(rng):
    gains = np.where(np.arange(SHAPE[0]) < rng.integers(10, 45), rng.choice([0.3, 3]), 1.0)
    return np.multiply.outer(gains, scene(rng)), (1, None, None)


def loud_samples(rng):
    T = make_tucker(SHAPE, 4, random_state=rng)
    T[rng.choice(len(T), 5, replace=False)] *= rng.choice([5, 30])
    return T, 4


def sharp_details(rng):
    picture = scene(rng)
    picture[rng.random(picture.shape) < 0.02] += 2
    return np.multiply.outer(1 + 0.05 * rng.standard_normal(SHAPE[0]), picture), (1, None, None)


def smooth(rng):
    return make_tucker(SHAPE, 3, random_state=rng) + rng.choice([0, 50]), (None, 4, 4)


STRUCTURES = [classes, change_of_level, loud_samples, sharp_details, smooth]
NOISES = ["normal", "none", "quantized", "counts", "growing"]


def clean_data(structure, noise, seed):
    """Return a signal, the same with noise, and a rank that holds the signal."""
    rng = np.random.default_rng(seed)
    T, rank = structure(rng)
    normal = rng.standard_normal(SHAPE)
    if noise == "quantized":
        return 100 * T, np.round(100 * T + 0.2 * normal), rank
    if noise == "counts":
        # A baseline makes the rates positive, and takes one more component.
        rank = rank + 1 if T.min() < 0 and isinstance(rank, int) else rank
        T = 200 * (T - min(T.min(), 0))
        return T, rng.poisson(T).astype(float), rank
    sizes = np.sqrt(np.mean(T**2, (1, 2), keepdims=True))
    level = {"normal": 0.02, "none": 0, "growing": 0.02 * sizes / np.median(sizes)}[noise]
    return T, T + level * normal, rank


def spoil(X, fault, fraction, seed):
    """Return spoiled data, and the entries that were hit."""
    rng = np.random.default_rng(seed)
    is_hit, side = rng.random(X.shape) < fraction, round(np.sqrt(fraction * X[0].size))
    if fault in ("patches", "moving object"):
        is_hit[:], corners = False, rng.integers(0, X.shape[1:], (len(X), 2))
        if fault == "moving object":
            corners = np.arange(len(X))[:, None] * [1, 3] % X.shape[1:]
        is_hit[:, :side, :side] = True
        is_hit = np.stack(
            [np.roll(hit, at, (0, 1)) for hit, at in zip(is_hit, corners, strict=True)]
        )
    reach = np.ptp(X, (1, 2), keepdims=True) * rng.uniform(1, 2)
    if fault == "spikes":
        return X + is_hit * reach * rng.choice([-1, 1], X.shape), is_hit
    return np.where(is_hit, X.max((1, 2), keepdims=True) + reach, X), is_hit


FAULTS = ["spikes", "one-sided", "patches", "moving object"]

"""TuckerCV under noise of uneven size, and on a large baseline."""

import itertools

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import config_context
from support import Spy, unfold

from sktucker import TuckerCV
from sktucker.datasets import make_tucker

SEEDS = range(4)


def rate(rng, shape, rank=4, smooth=False):
    """Return a non-negative tensor of this rank, with a mean of 1."""
    tensor = rng.random((rank,) * len(shape)) ** 4
    for axis, length in enumerate(shape):
        factor = rng.random((length, rank)) ** 4
        if smooth and axis:
            distances = np.linspace(0, 1, length)[:, None] - np.linspace(0.1, 0.9, rank)
            factor = np.exp(-((distances / 0.15) ** 2))
        tensor = np.moveaxis(np.tensordot(factor, tensor, (1, axis)), 0, axis)
    return tensor / tensor.mean()


def with_loud_noise(shape, rank, axes, count, loudness, seed=0):
    rng = np.random.default_rng(seed)
    sizes = np.full([n if axis in axes else 1 for axis, n in enumerate(shape)], 0.1)
    sizes.flat[rng.choice(sizes.size, count, replace=False)] *= loudness
    return make_tucker(shape, rank, random_state=rng) + sizes * rng.standard_normal(shape)


@pytest.mark.matrix("3-False")
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("mean", [3, 100])
def test_counts_get_the_rank_of_their_rate(mean, smooth):
    for rng in map(np.random.default_rng, SEEDS):
        counts = rng.poisson(mean * rate(rng, (400, 60, 30), smooth=smooth))
        assert TuckerCV(15).fit(counts).rank_ == (4, 4, 4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "shape, noise",
    [
        *itertools.product([(200, 40, 24), (300, 7, 6), (300, 100)], [0.3, 10, "multiplicative"]),
        ((300, 40, 6), 0.3),
        ((300, 40, 6), 10),
    ],
    ids=str,
)
def test_noise_that_grows_with_the_signal_adds_no_rank(shape, noise):
    for rng in map(np.random.default_rng, SEEDS):
        signal = rate(rng, shape, 3)
        is_counts = noise != "multiplicative"
        data = rng.poisson(noise * signal) if is_counts else rng.normal(signal, 0.3 * signal)
        assert max(TuckerCV(12).fit(data).rank_) <= 3


@pytest.mark.matrix("(300, 100)-[1]-3-30-True")
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("loudness", [5, 30, 100])
@pytest.mark.parametrize(
    "shape, axes, count",
    [
        ((200, 40, 24), [0], 1),
        ((200, 40, 24), [0], 8),
        ((200, 40, 24), [1], 2),
        ((200, 40, 24), [2], 2),
        ((200, 30, 6), [2], 1),
        ((300, 100), [0], 3),
        ((300, 100), [1], 3),
    ],
    ids=str,
)
def test_a_few_loud_samples_or_slices_change_no_rank(shape, axes, count, loudness, center):
    for seed in SEEDS:
        data = with_loud_noise(shape, 3, axes, count, loudness, seed) + 288 * center
        assert set(TuckerCV(12, center=center).fit(data).rank_) == {3}


@pytest.mark.exhaustive
def test_uneven_noise_alone_has_no_structure():
    for rng in map(np.random.default_rng, SEEDS):
        noise = rng.normal(0, rng.lognormal(0, 0.7, (40, 1)), (200, 40, 24))
        assert TuckerCV(12).fit(noise).rank_ == (1, 1, 1)


@pytest.mark.matrix
@pytest.mark.parametrize("axis, center", [(0, False), (1, False), (1, True)])
@pytest.mark.parametrize("kind", ["file", "dask", "sparse", "masked", "torch"])
def test_loud_noise_is_scaled_down_in_any_input(kind, axis, center, capsys):
    X = with_loud_noise((60, 14, 12), 3, [axis], 2, 10)
    data = {
        "file": lambda: Spy(X),
        "dask": lambda: da.from_array(X, 30),
        "sparse": lambda: scipy.sparse.csr_array(unfold(X, 0)),
        "masked": lambda: np.ma.array(X),
        "torch": lambda: pytest.importorskip("torch").from_numpy(X),
    }[kind]()
    search = TuckerCV(5, cv=2, center=center, sample_shape=(14, 12), verbose=1)
    expected = search.fit(X).cv_errors_
    assert "scaling down" in capsys.readouterr().out
    with config_context(working_memory=0.05):
        assert_allclose(search.fit(data).cv_errors_, expected, rtol=1e-5)


@pytest.mark.matrix("288-f8-(200, 80)-0.02")
@pytest.mark.parametrize("noise", [0, 0.02, 0.3])
@pytest.mark.parametrize("shape", [(100, 30, 24), (200, 80)], ids=str)
@pytest.mark.parametrize(
    "baseline, dtype", [(288, "f4"), (288, "f8"), (1e4, "f4"), (1e4, "f8"), (1e8, "f8")]
)
def test_a_baseline_adds_one_to_each_rank(baseline, dtype, shape, noise):
    for seed in SEEDS:
        signal = make_tucker(shape, 3, decay=0.5, noise=noise, random_state=seed)
        expected = tuple(rank + 1 for rank in TuckerCV(10).fit(signal).rank_)
        assert TuckerCV(10).fit((baseline + signal).astype(dtype)).rank_ == expected


@pytest.mark.parametrize(
    "seeds", [range(4), pytest.param(range(4, 20), marks=pytest.mark.exhaustive)], ids=str
)
def test_exact_float32_data_gets_no_rank_for_its_rounding(seeds):
    for seed in seeds:
        for shape in ((200, 4, 4), (200, 7), (60, 14, 12)):
            exact = make_tucker(shape, 3, random_state=seed, dtype="f4")
            assert set(TuckerCV(8).fit(exact).rank_) == {3}

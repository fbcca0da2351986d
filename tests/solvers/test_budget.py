"""A float rank: the smallest model that keeps a share, against a search of all corners."""

import itertools
import math

import numpy as np
import pytest
from hard_tensors import hard_tensor
from peak_memory import peak_bytes
from sklearn import config_context
from support import Spy, model_error, multiply, noisy, transposed, unfold
from tensorly.datasets import load_indian_pines

from sktucker import NonNegativeTucker, RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD
from sktucker._tensors.corners import Corners
from sktucker.datasets import make_tucker

FITS = {
    "exact": TuckerHOOI(),
    "auto": RandomizedTuckerHOOI(dr="auto", random_state=0),
    "RE*": RandomizedTuckerHOOI(random_state=0),
    "RE once": RandomizedTuckerHOOI(variant="RE", resample=False, random_state=0),
}


def size(shape, ranks):
    return math.prod(ranks) + int(np.dot(shape, ranks))


def fewest_parameters(X, shares):
    """Try every leading corner of the full HOSVD core."""
    factors = []
    for matrix in (unfold(X, axis) for axis in range(X.ndim)):
        square = matrix if len(matrix) > matrix.shape[1] else matrix @ matrix.T
        factors.append(np.linalg.svd(square, full_matrices=False)[0])
    kept = multiply(X, transposed(factors)) ** 2
    for axis in range(X.ndim):
        kept = kept.cumsum(axis)
    ranks = [index + 1 for index in np.indices(kept.shape, sparse=True)]
    sizes = math.prod(ranks) + sum(n * rank for n, rank in zip(X.shape, ranks, strict=True))
    return [sizes[kept >= share * np.vdot(X, X)].min() for share in shares]


def assert_small(X, shares, fits=FITS):
    for share, fewest in zip(shares, fewest_parameters(X, shares), strict=True):
        for model in fits.values():
            model.set_params(rank=share).fit(X)
            assert model.reconstruction_error_ == pytest.approx(model_error(model, X), rel=1e-6)
            assert model.relative_error_**2 <= 1 - share
            assert size(X.shape, model.rank_) <= 1.1 * fewest


@pytest.mark.parametrize("seed", range(20))
def test_the_smallest_corner_is_that_of_a_loop_over_all(seed):
    rng = np.random.default_rng(seed)
    core = rng.standard_normal(rng.integers(1, 6, rng.integers(2, 5))) ** 3
    lengths = (int(rng.integers(5, 50)), *(rng.choice([None, 5, 40]) for _ in core.shape[1:]))
    allowed = rng.random() * np.sum(core**2)

    def cost(ranks):
        corner = core[tuple(map(slice, ranks))]
        factors = sum(n * rank for n, rank in zip(lengths, ranks, strict=True) if n)
        return corner.size + factors if np.sum(core**2) - np.sum(corner**2) <= allowed else np.inf

    choices = [range(1, r + 1) if n else [None] for n, r in zip(lengths, core.shape, strict=True)]
    fewest = min(map(cost, itertools.product(*choices)))
    assert cost(Corners.of_core(core, lengths).smallest(allowed)) == fewest


def test_an_offset_does_not_swamp_the_choice_of_a_corner():
    core = np.diag([1e12, 3.0, 2.0, 1.0])
    assert Corners.of_core(core, (9, 9)).smallest(1.5) == (3, 3)


@pytest.mark.matrix("(60, 20, 18)", "(30, 9, 8, 7)", "(300, 40)")
@pytest.mark.parametrize("shape", [(60, 20, 18), (30, 9, 8, 7), (300, 40), (700, 50, 40)], ids=str)
def test_models_are_near_the_smallest(shape):
    assert_small(make_tucker(shape, 30, decay=0.7, noise=0.3, random_state=0), [0.3, 0.8, 0.93])


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [3, 4, 11, 14, 21, 25, 30])
def test_models_of_hard_tensors_are_near_the_smallest(seed):
    assert_small(hard_tensor(seed)[0], [0.4, 0.75])


@pytest.mark.exhaustive
def test_the_budget_goes_to_the_axes_where_it_saves_most():
    rng = np.random.default_rng(0)
    # Nearly all of this does not change along axis 1, as in a recording of a resting brain.
    X = rng.standard_normal((12, 1, 40, 20)) + 0.3 * rng.standard_normal((12, 120, 40, 20))
    assert TuckerHOOI(0.8).fit(X).rank_[1] == 1
    assert_small(X, [0.8])


@pytest.mark.exhaustive
def test_real_data(faces):
    fits = {name: FITS[name] for name in ("exact", "auto")}
    assert_small(load_indian_pines().tensor, [0.995, 0.999], fits)
    assert_small(faces - faces.mean(0), [0.6, 0.9], fits)


@pytest.mark.matrix(
    "exact-float32-(50, 12, 10)",
    "exact-float64-(1500, 30, 25)",
    "auto-float64-(1500, 30, 25)",
    "RE*-float32-(50, 12, 10)",
    "auto-float32-(50, 12, 10)",
)
@pytest.mark.parametrize("shape", [(50, 12, 10), (1500, 30, 25)], ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("model", FITS.values(), ids=list(FITS))
def test_a_share_at_the_limit_of_rounding_is_met(model, dtype, shape):
    X = make_tucker(shape, (5, 4, 3), random_state=0).astype(dtype)
    assert model.set_params(rank=1 - 1e-9).fit(X).rank_ == (5, 4, 3)
    assert model.set_params(rank=1 - 1e-16).fit(X).relative_error_ < 1e-5
    assert model.set_params(rank=0.9).fit(0 * X).rank_ == (1, 1, 1)


@pytest.mark.matrix("0.5-shape1", "0.5-shape2")
@pytest.mark.parametrize("shape", [(3000, 60, 50), (200, 150, 140), (40, 500, 300), (90, 30, 30)])
@pytest.mark.parametrize("share", [0.5, 0.85])
def test_a_file_is_read_at_most_four_times(shape, share):
    X = make_tucker(shape, 40, decay=0.8, noise=0.2, random_state=0)
    store, model = Spy(X, rows=1), FITS["auto"].set_params(rank=share)
    with config_context(working_memory=16):
        assert peak_bytes(lambda: model.fit(store)) < 16 * 2**20
    assert store.passes <= 4
    assert model.rank_ == model.fit(X).rank_


def test_truncate_and_the_non_negative_fit_choose_alike():
    X = noisy((60, 20, 18), 12) + 1
    full = TuckerHOSVD((60, 20, 18)).fit(X)
    for share, fewest in zip([0.9, 0.999], fewest_parameters(X, [0.9, 0.999]), strict=True):
        assert size(X.shape, full.truncate(share).rank_) <= fewest
    rng = np.random.default_rng(0)
    factors = [rng.random(shape) ** 4 for shape in ((40, 2), (30, 6), (20, 3))]
    parts = multiply(rng.random((2, 6, 3)), factors)
    assert NonNegativeTucker(0.99).fit(parts).rank_ == TuckerHOOI(0.99).fit(parts).rank_


def test_the_hosvd_keeps_its_even_split():
    X = np.random.default_rng(0).standard_normal((12, 1, 20, 10)) + 0.3 * noisy((12, 30, 20, 10))
    assert size(X.shape, TuckerHOSVD(0.8).fit(X).rank_) > size(
        X.shape, TuckerHOOI(0.8).fit(X).rank_
    )

"""`dr="auto"`: near HOOI in two passes, with more work only when its check fails."""

import functools
import pickle
from unittest import mock

import dask.array as da
import numpy as np
import pytest
import tensorly as tl
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from peak_memory import peak_bytes
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from support import (
    Spy,
    assert_orthonormal,
    assert_same_model,
    model_error,
    multiply,
    noisy,
    transposed,
)

import sktucker
from sktucker import RandomizedTuckerHOOI, TuckerHOOI
from sktucker.datasets import make_tucker
from sktucker.embeddings import Embedding
from sktucker.model_selection import smallest_within


def auto(rank, random_state=0, **params):
    return RandomizedTuckerHOOI(rank, dr="auto", random_state=random_state, **params)


def decaying(shape, seed=0):
    return make_tucker(shape, 30, decay=0.8, noise=0.3, random_state=seed)


def with_strong_samples():
    X = decaying((600, 50, 40))
    for sample in (5, 6, 300):
        X[sample] = 15 * noisy((50, 40), 6, seed=sample)
    return X


def still_scene():
    """Each slice is the same, so a sketch of the rows holds few different fibres."""
    scene = make_tucker((480, 90), 90, decay=0.5, random_state=0)
    return scene + 0.01 * np.random.default_rng(0).standard_normal((30, 480, 90))


TENSORS = {
    "samples": lambda: decaying((600, 50, 40)),
    "rows": lambda: decaying((30, 500, 80)),
    "columns": lambda: decaying((30, 50, 800)),
    "fortran": lambda: np.asfortranarray(decaying((40, 50, 600))),
    "tall": lambda: decaying((6000, 16, 14)),
    "four-way": lambda: decaying((500, 20, 18, 8)),
    "offset": lambda: decaying((600, 50, 40)) + 288,
    "strong samples": with_strong_samples,
    "classes": lambda: np.concatenate([decaying((50, 50, 40), seed) for seed in range(12)]),
    "heavy tails": lambda: np.random.default_rng(0).standard_t(2, (500, 50, 45)),
    "still scene": still_scene,
}


@functools.cache
def tensor(name):
    return TENSORS[name]()


def excess(X, rank, seeds=3, **params):
    best = TuckerHOOI(rank, center=params.get("center", False)).fit(X).reconstruction_error_
    models = [auto(rank, seed, **params).fit(X) for seed in range(seeds)]
    assert models[0].reconstruction_error_ == pytest.approx(model_error(models[0], X), rel=1e-8)
    return np.array([model.reconstruction_error_ / best - 1 for model in models]), models[0]


@pytest.mark.matrix("4-samples", "None-tall")
@pytest.mark.parametrize("name", TENSORS)
@pytest.mark.parametrize("first", [4, 12, None])
def test_error_is_near_hoois(name, first):
    X = tensor(name)
    errors, model = excess(X, (first, *[min(first or 8, n) for n in X.shape[1:]]))
    assert errors.mean() < 0.01 and errors.max() < 0.02
    assert np.prod(model.sketch_size_) < 0.12 * X.size
    assert_orthonormal(model)
    assert_allclose(model.core_, multiply(X, transposed(model.factors_)), atol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("rank", [5, 15, 30, (None, 15, 15)], ids=str)
def test_real_tensors_too_small_to_sketch(faces, rank):
    for X in (faces, tl.datasets.load_indian_pines().tensor):
        errors, model = excess(X, rank, seeds=1)
        assert errors.max() < 0.01 and model.sketch_size_ == X.shape


@pytest.mark.parametrize(
    "name, size",
    [
        ("samples", (48, 50, 40)),
        ("rows", (30, 48, 80)),
        ("fortran", (40, 50, 48)),
        ("tall", (288, 16, 14)),
    ],
)
def test_the_longest_axis_is_embedded(name, size):
    assert auto(5).fit(tensor(name)).sketch_size_ == size


class Sparse(Embedding):
    def draw(self, n, m, rng):
        return rng.choice([-1, 0, 0, 0, 0, 0, 0, 1], (m, n)) * 2 / np.sqrt(m)


@pytest.mark.matrix
@pytest.mark.parametrize("embedding", ["srht", "gaussian", "countsketch", Sparse()], ids=str)
@pytest.mark.parametrize(
    "params",
    [
        {"variant": "RE", "resample": True},
        {"center": True},
        {"init": "hosvd"},
        {"init": "random", "n_refine": 2},
    ],
    ids=str,
)
def test_every_setting_works(embedding, params):
    errors, _ = excess(tensor("samples"), 8, seeds=1, embedding=embedding, **params)
    assert errors.max() < (0.0005 if "n_refine" in params else 0.01)


def test_a_sketch_that_is_too_small_is_followed_by_exact_sweeps():
    X = tensor("still scene")
    assert auto(24).fit(X).n_iter_ > 1 and excess(X, 24, seeds=1)[0].max() < 0.005
    with pytest.warns(ConvergenceWarning):
        unchecked = auto(24, max_iter=1).fit(X)
    assert unchecked.relative_error_ > 1.02 * TuckerHOOI(24).fit(X).relative_error_


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "shape, true_rank, rank", [((130, 120, 110), 30, 15), ((450, 70, 80), 40, 18)], ids=str
)
def test_a_flat_spectrum_is_followed_by_exact_sweeps(shape, true_rank, rank):
    X = make_tucker(shape, true_rank, decay=0, noise=0.1, random_state=0)
    errors, model = excess(X, rank, seeds=1)
    assert model.n_iter_ > 1 and errors.max() < 0.007


@pytest.mark.parametrize("name", ["samples", "rows", "tall"])
@pytest.mark.parametrize("center", [False, True])
def test_a_file_is_read_twice_and_once_for_the_mean(name, center):
    X = tensor(name)
    spy, expected = Spy(X, rows=1), auto(8, center=center).fit(X)
    assert_same_model(auto(8, center=center).fit(spy), expected, atol=1e-7)
    assert spy.passes == 2 + center and expected.n_iter_ == 1


@pytest.mark.parametrize("name", ["samples", "rows", "tall"])
def test_dask_computes_each_chunk_twice(name):
    X, reads = tensor(name), []

    def read(block):
        reads.append(len(block))
        return block

    lazy = da.from_array(X, (len(X) // 3, -1, -1)).map_blocks(read, meta=X[:0])
    assert_same_model(auto(5).fit(lazy), auto(5).fit(X), atol=1e-7)
    assert sum(reads) == 2 * len(X)


@pytest.mark.matrix("(800, 120, 100)")
@pytest.mark.parametrize("shape", [(800, 120, 100), (20000, 24, 20)], ids=str)
def test_memory_on_a_file_is_a_fifth_of_it(shape):
    X = decaying(shape)
    assert peak_bytes(lambda: auto(10).fit(Spy(X))) < 0.2 * X.nbytes


@pytest.mark.matrix
@pytest.mark.parametrize("name", ["samples", "rows", "tall"])
@pytest.mark.parametrize("dtype, scale", [("f8", 1e200), ("f8", 1e-200), ("f4", 1), ("f4", 1e30)])
def test_scale_and_precision_do_not_matter(name, dtype, scale):
    X = tensor(name)
    model = auto(5).fit((X * scale).astype(dtype))
    assert model.core_.dtype == dtype
    assert model.relative_error_ == pytest.approx(auto(5).fit(X).relative_error_, rel=2e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(600, 30, 20), (20, 500, 30), (5000, 9, 8), (5000, 40)], ids=str)
def test_exact_rank_zeros_and_constants_are_recovered(shape):
    for X in (noisy(shape, 3, noise=0), np.zeros(shape), np.full(shape, 0.1)):
        model = auto(4).fit(X)
        assert model.sketch_size_ != shape and model.relative_error_ < 1e-12
        assert_orthonormal(model)


@pytest.mark.matrix("0-0.9")
@pytest.mark.parametrize("share", [0.6, 0.9])
@pytest.mark.parametrize("n_refine", [0, 1])
def test_a_share_is_kept_near_hoois_error(share, n_refine):
    errors, model = excess(tensor("samples"), share, seeds=1, n_refine=n_refine)
    assert errors.max() < 0.01 and model.relative_error_**2 <= 1 - share


def test_it_searches_saves_and_pickles(tmp_path):
    X, grid = tensor("samples"), {"dr": [0.5, "auto"], "rank": [5]}
    search = GridSearchCV(auto(5), grid, cv=2, refit=smallest_within(0.05)).fit(X)
    assert search.best_params_["dr"] == "auto"
    sktucker.save(search.best_estimator_, tmp_path / "model.npz")
    for model in (sktucker.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(search))):
        assert model.score(X) == search.score(X)


@pytest.mark.parametrize("library", ["torch", pytest.param("jax", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("name", ["rows", "tall"])
def test_other_backends(library, name):
    module, X = pytest.importorskip(library), tensor(name).astype("f4")
    data = module.tensor(X) if library == "torch" else module.numpy.asarray(X)
    model = auto(4).fit(data)
    assert type(model.core_) is type(data)
    assert model.relative_error_ == pytest.approx(auto(4).fit(X).relative_error_, rel=1e-3)


@st.composite
def problems(draw):
    shape = draw(st.lists(st.integers(1, 14), min_size=1, max_size=3))
    shape.insert(draw(st.integers(0, len(shape))), draw(st.sampled_from([20, 200, 1700])))
    rank = tuple(draw(st.none() | st.integers(1, min(n, 12))) for n in shape)
    layout = draw(st.sampled_from([np.ascontiguousarray, np.asfortranarray]))
    return layout(noisy(shape, 6, seed=draw(st.integers(0, 9)))), rank


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(problems(), st.sampled_from([0, 2**23]))
def test_any_shape_and_rank_gives_a_true_error_near_hoois(problem, big):
    """Also sends HOOI through the starts that only large tensors take."""
    X, rank = problem
    best = TuckerHOOI(rank).fit(X).relative_error_
    with (
        mock.patch.multiple("sktucker._solvers.plan", _BIG_SIZE=big, _SMALL_SIZE=0),
        mock.patch("sktucker._thresholds.PIECE_SIZE", 999),
    ):
        models = auto(rank).fit(X), TuckerHOOI(rank).fit(X)
    for model in models:
        assert_orthonormal(model)
        assert model.reconstruction_error_ == pytest.approx(model_error(model, X), abs=1e-8)
        assert model.relative_error_ <= 1.02 * best + 1e-12


@pytest.mark.exhaustive
def test_many_large_samples_are_read_twice_too():
    spy = Spy(decaying((1800, 120, 100)).astype(np.float32))
    assert auto(2).fit(spy).n_iter_ == 1 and spy.passes == 2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_float32_far_from_zero_is_read_twice_and_once_for_its_error():
    spy = Spy((288 + noisy((6000, 16, 14), 5)).astype(np.float32))
    assert auto(5, max_iter=1).fit(spy).n_iter_ == 1 and spy.passes <= 3


@pytest.mark.parametrize("shape, rank", [((60, 900), 3), ((30, 600, 8), (3, None, None))], ids=str)
def test_a_start_without_a_sample_factor(shape, rank):
    assert excess(noisy(shape, 6), rank, seeds=1, init="hosvd")[0].max() < 0.01


@pytest.mark.parametrize("shape", [(2000, 600), (1500, 500, 2), (2000, 1, 600)], ids=str)
def test_a_sketch_with_few_fibres_gives_a_file_the_same_model(shape):
    X, rank = decaying(shape), tuple(min(20, n) for n in shape)
    expected = auto(rank).fit(X)
    assert expected.sketch_size_ != shape
    assert_same_model(auto(rank).fit(Spy(X, rows=7)), expected, atol=1e-7)


@pytest.mark.exhaustive
def test_a_sketch_with_many_fibres_gives_an_error_near_hoois():
    errors, model = excess(decaying((450, 20, 18, 16, 6)), (6, 6, 6, 6, 6), seeds=2)
    assert errors.max() < 0.01 and model.sketch_size_ == (48, 20, 18, 16, 6)

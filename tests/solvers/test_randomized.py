"""Randomized HOOI against exact HOOI."""

import itertools

import numpy as np
import pytest
from peak_memory import peak_bytes
from sklearn import clone, config_context
from sklearn.datasets import load_diabetes, load_digits, load_iris, load_sample_image, load_wine
from sklearn.preprocessing import StandardScaler
from support import (
    RANDOMIZED,
    each,
    model_error,
    noisy,
    projection_error,
)
from tensorly.decomposition import tucker

from sktucker import RandomizedTuckerHOOI, TuckerHOOI
from sktucker.datasets import make_tucker
from sktucker.embeddings import Embedding, GaussianEmbedding


@each(RANDOMIZED)
def test_dr_of_one_reaches_converged_tensorly(make):
    X = noisy(rank=8)
    expected = projection_error(X, tucker(X, [4] * 3, tol=1e-12)[1])
    model = make(4, dr=1).fit(X)
    assert model.sketch_size_ == X.shape
    assert model.reconstruction_error_ == pytest.approx(expected, rel=1e-5)


@pytest.mark.matrix("False-RE*")
@pytest.mark.parametrize("variant", ["RE", "RE*"])
@pytest.mark.parametrize("resample", [True, False])
def test_sketched_sweeps_with_a_dr_near_one_reach_converged_tensorly(variant, resample):
    X = noisy((200, 60, 50), 6)
    expected = projection_error(X, tucker(X, [4] * 3, tol=1e-12)[1])
    model = RandomizedTuckerHOOI(4, dr=0.98, variant=variant, resample=resample, random_state=0)
    assert model.set_params(init="random").fit(X).sketch_size_ == (196, 59, 49)
    assert model.reconstruction_error_ == pytest.approx(expected, rel=1e-3)


@pytest.mark.matrix
@each(RANDOMIZED)
@pytest.mark.parametrize("rank", [4, (None, 4, 4)])
@pytest.mark.parametrize("dr", [0.5, (0.3, 1, 1), (1, 0.6, 0.6), (1, 1, 0.6)])
def test_sketched_error_is_true_and_near_hooi(make, rank, dr):
    X = noisy((200, 40, 40))
    model, best = make(rank, dr=dr).fit(X), TuckerHOOI(rank).fit(X).reconstruction_error_
    assert model.reconstruction_error_ == pytest.approx(model_error(model, X), rel=1e-9)
    assert model.reconstruction_error_ < (1.1 if model.variant == "RE*" else 1.25) * best


@each(RANDOMIZED)
def test_refinement_closes_the_gap_to_hooi(make):
    X = noisy((100, 30, 30), 20, noise=0.5)
    rough, refined = (make(4, dr=0.3, n_refine=n).fit(X) for n in (0, 3))
    best = TuckerHOOI(4).fit(X).reconstruction_error_
    assert refined.reconstruction_error_ < 1.0005 * best < rough.reconstruction_error_
    assert rough.n_iter_ < refined.n_iter_ <= rough.n_iter_ + 3


def test_algorithm_one_returns_its_best_iterate():
    X = noisy((100, 30, 30), noise=0.5)
    models = [
        RandomizedTuckerHOOI(4, dr=0.3, variant="RE", init="hosvd", random_state=seed).fit(X)
        for seed in range(4)
    ]
    assert any(model.error_history_[-1] > min(model.error_history_) for model in models)
    for model in models:
        assert model.reconstruction_error_ == pytest.approx(min(model.error_history_))


@pytest.mark.matrix
@each(RANDOMIZED)
@pytest.mark.parametrize("rank", [(None, 4, 4), (16, 4, 4)], ids=str)
def test_sparse_factors_are_recovered_despite_collisions(make, rank):
    X = np.pad(np.random.default_rng(0).standard_normal((40, 4, 4)), ((0, 0), (10, 16), (5, 11)))
    assert max(make(rank, random_state=seed).fit(X).relative_error_ for seed in range(10)) < 1e-11


@pytest.mark.parametrize("variant", ["RE", "RE*"])
def test_every_dr_and_embedding_gives_a_model_of_its_own(variant):
    X, embeddings = load_digits().images, ["srht", "gaussian", "countsketch"]
    model = RandomizedTuckerHOOI((20, 6, 6), variant=variant, random_state=0)
    errors = [
        model.set_params(dr=dr, embedding=name).fit(X).relative_error_
        for dr, name in itertools.product([0.2, 0.5, 0.8], embeddings)
    ]
    assert np.diff(np.sort(errors)).min() > 1e-9


def test_a_higher_dr_gives_a_lower_error():
    X = make_tucker((300, 100, 90), 40, decay=1, noise=0.3, random_state=0)
    models = [
        [RandomizedTuckerHOOI(8, dr=dr, random_state=s) for s in range(5)] for dr in (0.2, 0.5, 0.8)
    ]
    errors = [np.mean([model.fit(X).relative_error_ for model in row]) for row in models]
    assert errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize("resample", [True, False])
def test_resample_decides_whether_each_sweep_draws_anew(resample):
    lengths = []

    class Counted(Embedding):
        def draw(self, n, m, rng):
            lengths.append(n)
            return GaussianEmbedding().draw(n, m, rng)

    X = load_sample_image("flower.jpg")[:199]
    model = RandomizedTuckerHOOI(20, dr=0.9, embedding=Counted(), resample=resample, random_state=0)
    assert model.fit(X).n_iter_ > 1 and (lengths.count(199) > 1) == resample


@pytest.mark.parametrize("load", [load_iris, load_wine, load_diabetes])
def test_narrow_tables_stay_near_their_svd(load):
    X = StandardScaler().fit_transform(load().data)
    least = np.linalg.norm(np.linalg.svd(X, compute_uv=False)[3:])
    for seed in range(40):
        assert (
            RandomizedTuckerHOOI(3, random_state=seed).fit(X).reconstruction_error_ < 1.03 * least
        )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("init", ["auto", "random"])
@pytest.mark.parametrize("max_iter", [1, 2, 3])
def test_max_iter_counts_the_reads_after_a_failed_check(init, max_iter):
    model = RandomizedTuckerHOOI(20, dr=0.2, init=init, max_iter=max_iter, random_state=0)
    assert model.fit(load_sample_image("flower.jpg")[:200]).n_iter_ == max_iter


@pytest.mark.parametrize("init", ["auto", "random"])
def test_re_warns_of_a_noisy_core(init):
    model = RandomizedTuckerHOOI(
        10, dr=0.1, variant="RE", oversample=1.3, init=init, random_state=0
    )
    with pytest.warns(UserWarning, match="too small for ranks"):
        model.fit(noisy((40, 40), 10, noise=0.01))
    assert min(
        model.error_history_[-1:] if init == "auto" else model.error_history_
    ) == pytest.approx(model.reconstruction_error_)


def test_a_short_axis_keeps_a_row_for_each_column():
    X = load_sample_image("china.jpg")[:200, :300]
    model = RandomizedTuckerHOOI((20, 20, 2), dr=0.2, random_state=0).fit(X)
    assert model.sketch_size_ == (40, 60, 3)
    assert model.relative_error_ < 1.05 * TuckerHOOI((20, 20, 2)).fit(X).relative_error_


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])
def test_a_sketch_beyond_the_working_memory_is_kept_out_of_it(layout):
    X, model = layout(noisy((300, 200, 200), 6)), RandomizedTuckerHOOI(3, dr=0.9, random_state=0)
    expected = clone(model).fit(X)
    with config_context(working_memory=24):  # The sketch takes 37 MiB.
        assert peak_bytes(lambda: model.fit(X)) < 24 * 2**20
    assert model.relative_error_ == pytest.approx(expected.relative_error_)


@pytest.mark.matrix("0-0.02-1", "1e+07-0.02-1", "0-0-1", "0-0.02-1e+60")
@pytest.mark.parametrize(
    "offset, noise, scale",
    [
        (0, 0.02, 1),
        (288, 0.02, 1),
        (1e7, 0.02, 1),
        (1e10, 0.02, 1),
        (0, 0, 1),
        (0, 0.02, 1e60),
        (0, 0.02, 1e-60),
    ],
    ids="{:g}".format,
)
def test_a_sketch_in_float32_does_not_limit_the_fit(offset, noise, scale):
    signal = make_tucker((150, 100, 90), 4, random_state=0)
    added = noise * np.random.default_rng(0).standard_normal(signal.shape)
    model = RandomizedTuckerHOOI(5, random_state=0).fit(scale * (offset + signal + added))
    assert model.reconstruction_error_ / scale <= 1.03 * np.linalg.norm(added) + 1e-10


@pytest.mark.exhaustive
def test_algorithm_one_gets_there_where_only_the_feature_factors_are_hard():
    X, rank = make_tucker((300, 70, 60), 20, noise=0.3, random_state=0), (20, 16, 16)
    best = TuckerHOOI(rank, init="hosvd", tol=1e-7).fit(X).relative_error_
    for seed in range(5):
        assert RandomizedTuckerHOOI(rank, random_state=seed).fit(X).relative_error_ < 1.005 * best
        assert RandomizedTuckerHOOI(rank, init="random", random_state=seed).fit(X).n_iter_ > 2

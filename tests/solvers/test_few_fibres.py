"""Photographs and wide tables, where a sketch has few fibres for each column of a factor."""

import functools

import numpy as np
import pytest
from sklearn.datasets import load_sample_image
from sklearn.exceptions import ConvergenceWarning
from support import Spy, model_error, noisy
from tensorly.datasets import load_indian_pines

from sktucker import MaxSize, RandomizedTuckerHOOI, TuckerHOOI
from sktucker.datasets import make_tucker

PHOTOGRAPHS = {
    "flower": (lambda: load_sample_image("flower.jpg"), 50),
    "china": (lambda: load_sample_image("china.jpg"), 80),
    "channels first": (lambda: load_sample_image("china.jpg").transpose(2, 0, 1), 50),
}
# What each DR promises.
LIMITS = {0.2: 1.05, 0.5: 1.03, 0.8: 1.03, 0.95: 1.03, "auto": 1.015}


@functools.cache
def photograph(name):
    load, rank = PHOTOGRAPHS[name]
    X = np.ascontiguousarray(load(), float)
    return X, rank, TuckerHOOI(rank).fit(X).reconstruction_error_


@pytest.mark.matrix
@pytest.mark.parametrize("name", PHOTOGRAPHS)
@pytest.mark.parametrize("dr", LIMITS)
@pytest.mark.parametrize("embedding", ["srht", "gaussian", "countsketch"])
@pytest.mark.parametrize("dtype, order", [("f8", "C"), ("f4", "F")])
def test_photographs(name, dr, embedding, dtype, order):
    X, rank, least = photograph(name)
    for seed in range(2):
        model = RandomizedTuckerHOOI(rank, dr=dr, embedding=embedding, random_state=seed)
        assert model_error(model.fit(X.astype(dtype, order)), X) < LIMITS[dr] * least


@pytest.mark.matrix("0.5-20-True", "auto-(15, None)-False")
@pytest.mark.parametrize("rank, center", [(20, True), ((15, None), False)], ids=str)
@pytest.mark.parametrize("dr", LIMITS)
def test_the_faces_as_a_table(faces, rank, center, dr):
    X = faces.reshape(len(faces), -1)
    values = np.linalg.eigvalsh((Z := X - center * X.mean(0)) @ Z.T)
    least = np.sqrt(values[: -(15 if rank == (15, None) else rank)].sum())
    for seed in range(3):
        model = RandomizedTuckerHOOI(rank, dr=dr, center=center, random_state=seed).fit(X)
        assert model.reconstruction_error_ < LIMITS[dr] * least


@pytest.mark.parametrize("dr", [0.5, "auto"])
@pytest.mark.parametrize("is_wide", [True, False])
def test_a_failed_check_on_a_narrow_matrix_ends_in_its_exact_svd(dr, is_wide):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12000, 100)) / np.arange(1, 101) ** 0.5
    X = X.T.copy() if is_wide else X
    least = np.linalg.norm(np.linalg.svd(X, compute_uv=False)[60:])
    model = RandomizedTuckerHOOI(60, dr=dr, random_state=0).fit(X)
    assert model.sketch_size_ != X.shape
    assert model_error(model, X) == pytest.approx(least, rel=1e-9)
    assert model.error_history_[-1] == pytest.approx(least, rel=1e-9)


@pytest.mark.matrix("0.5-120-auto", "0.2-80-random")
@pytest.mark.parametrize("init", ["auto", "random"])
@pytest.mark.parametrize("rank", [40, 80, 120, 160])
@pytest.mark.parametrize("dr", [0.2, 0.5, 0.8])
def test_many_spectra_at_a_high_rank(dr, rank, init):
    X = load_indian_pines().tensor.reshape(-1, 200)
    X = X - X.mean(0)
    least = np.sqrt(np.linalg.eigvalsh(X.T @ X)[:-rank].sum())
    model = RandomizedTuckerHOOI(rank, dr=dr, init=init, resample=False, random_state=0)
    assert model.fit(X).reconstruction_error_ < LIMITS[dr] * least


@pytest.mark.filterwarnings("error")
def test_re_does_not_warn_of_roundoff_on_many_exact_samples():
    X = 1000 + make_tucker((20000, 20, 16), 4, random_state=0)
    assert RandomizedTuckerHOOI(5, variant="RE", random_state=0).fit(X).relative_error_ < 1e-11


def test_the_faces_in_fortran_order(faces):
    X, rank = np.asfortranarray(faces), (60, 8, 8)
    model = RandomizedTuckerHOOI(rank, dr="auto", random_state=0).fit(X)
    assert model.relative_error_ < LIMITS["auto"] * TuckerHOOI(rank).fit(faces).relative_error_


def test_only_a_bad_sketch_is_followed_by_more_reads():
    X, rank, _ = photograph("flower")
    thin, ample = Spy(X), Spy(noisy((427, 64, 30), 8))
    RandomizedTuckerHOOI(rank, dr=0.2, random_state=0).fit(thin)
    RandomizedTuckerHOOI(5, dr=0.5, random_state=0).fit(ample)
    assert thin.passes > ample.passes == 2


def test_a_bad_sketch_that_may_not_be_refined_warns():
    X, rank, least = photograph("flower")
    with pytest.warns(ConvergenceWarning):
        model = RandomizedTuckerHOOI(rank, dr=0.2, max_iter=1, random_state=0).fit(X)
    assert model.reconstruction_error_ > 1.05 * least


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("init", ["auto", "random", "hosvd"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_re_warns_of_a_bad_sketch_and_not_of_a_good_one(init, dtype):
    X, rank, _ = photograph("flower")
    model = RandomizedTuckerHOOI(rank, dr=0.2, variant="RE", init=init, random_state=0)
    with pytest.warns(UserWarning, match=r"too small for ranks \(50, 50, 3\).*variant='RE\*'"):
        model.fit(X.astype(dtype))
    for noise in (0, 1):
        ample = make_tucker((427, 64, 30), 5, noise=noise, random_state=0).astype(dtype)
        model.set_params(rank=5, dr=0.5).fit(ample)


@pytest.mark.parametrize("rank", [MaxSize(0.01), 0.98], ids=str)
@pytest.mark.parametrize("dr, most", [("auto", 1.015), (0.5, 1.03), (0.2, 1.05)])
def test_a_fit_that_chooses_its_ranks_is_as_close_as_one_that_is_given_them(rank, dr, most):
    X = np.hstack([load_sample_image(name) for name in ("china.jpg", "flower.jpg")])
    model = RandomizedTuckerHOOI(rank, dr=dr, random_state=0).fit(X)
    assert model.relative_error_ <= most * TuckerHOOI(model.rank_).fit(X).relative_error_
    assert model.error_history_[-1] == pytest.approx(model.reconstruction_error_)


@pytest.mark.parametrize("seed", range(4))
def test_the_check_of_the_papers_sweeps_reaches_the_factors_of_both_halves(seed):
    X = make_tucker((1000, 12, 12), 8, decay=0.5, noise=0.3, random_state=0)
    model = RandomizedTuckerHOOI(6, dr=0.2, init="random", random_state=seed).fit(X)
    assert model.relative_error_ <= 1.005 * TuckerHOOI(6).fit(X).relative_error_
    assert model.error_history_[-1] == pytest.approx(model.reconstruction_error_)


def test_verbose_tells_the_error_on_the_data_from_that_on_the_sketch(capsys):
    X = make_tucker((200, 40, 30), 20, decay=1, noise=0.1, random_state=0)
    RandomizedTuckerHOOI(5, verbose=1, random_state=0).fit(X)
    *_, sweep, line = (each for each in capsys.readouterr().out.splitlines() if "error" in each)
    least = TuckerHOOI(5).fit(X).relative_error_
    assert "on the sketch" in line
    assert float(sweep.split()[-1]) < least <= float(line.split()[-1]) < 1.03 * least

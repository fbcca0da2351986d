"""Memory and threads."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl
from support import EXACT, MAIN, assert_same_model, each, noisy, peak_bytes

from sktucker import RandomizedTuckerHOOI, TuckerHOOI
from sktucker._kernels.threads import free_threads, own_threads


@pytest.fixture(autouse=True)
def two_threads():
    """Each thread has a piece in flight, so the bounds below assume few threads."""
    with threadpoolctl.threadpool_limits(2):
        yield


@pytest.fixture(scope="module")
def large():
    return noisy((1000, 100, 60, 4), 8)


FASTEST = RandomizedTuckerHOOI(embedding="countsketch", dr=(0.1, 1, 1, 1), random_state=0)
FORMS = {
    "clean": lambda X: X,
    "int16": lambda X: (100 * X).astype(np.int16),
    "fortran": np.asfortranarray,
    "fortran-int16": lambda X: np.asfortranarray(100 * X, np.int16),
    "reversed": lambda X: X[:, ::-1, :, ::-1],
}


@each(EXACT | {"once": FASTEST})
@pytest.mark.parametrize("form", FORMS)
def test_fit_makes_no_full_copy(make, form, large):
    X = FORMS[form](large)
    assert peak_bytes(lambda: make(8, center=form == "int16").fit(X)) < 0.35 * large.nbytes


def test_algorithm_one_needs_less_than_a_copy(large):
    assert peak_bytes(lambda: RandomizedTuckerHOOI(8, random_state=0).fit(large)) < large.nbytes


def test_score_and_reconstruct_build_no_full_tensor(large):
    model = TuckerHOOI(8, center=True).fit(large)
    assert peak_bytes(lambda: model.score(large)) < 0.1 * large.nbytes
    assert peak_bytes(lambda: model.reconstruct(np.s_[:, 3, 4])) < 0.01 * large.nbytes


@each(MAIN | {"gaussian": RandomizedTuckerHOOI(embedding="gaussian", dr=0.1, random_state=0)})
def test_nothing_is_quadratic_in_the_samples(make):
    X = noisy((50000, 12, 12))
    assert peak_bytes(lambda: make(3).fit(X)) < 5 * X.nbytes


@each({name: MAIN[name] for name in (*EXACT, "RE*-srht-redrawn")})
def test_few_huge_samples(make):
    X = noisy((3, 3, 1000, 1000), (3, 3, 100, 100))
    assert peak_bytes(lambda: make((3, 3, 100, 100)).fit(X)) < 2 * X.nbytes


def threads_used():
    with own_threads():
        return free_threads()


def blas_threads():
    return [each["num_threads"] for each in threadpoolctl.threadpool_info()]


def test_thread_limits_are_obeyed():
    with threadpoolctl.threadpool_limits(1):
        assert threads_used() == 1
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)(joblib.delayed(threads_used)() for _ in range(2)) == [1, 1]


def test_concurrent_fits_agree_and_restore_the_limit():
    X, before = noisy((400, 40, 30)), blas_threads()
    with ThreadPoolExecutor(4) as pool:
        models = list(pool.map(lambda _: TuckerHOOI(4).fit(X), range(8)))
    assert blas_threads() == before
    for model in models[1:]:
        assert_same_model(model, models[0], atol=0)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_fit_works_in_a_forked_child():
    script = """
import multiprocessing, sktucker
X = sktucker.datasets.make_tucker((400, 40, 30), 4, noise=0.1, random_state=0)
def fit(): return sktucker.TuckerHOOI(4).fit(X).relative_error_
expected = fit()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert abs(pool.apply_async(fit).get(60) - expected) < 1e-12
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@each(EXACT)
def test_fortran_order_of_moderate_size_is_not_copied(make):
    X = np.asfortranarray(noisy((145, 145, 200), 8))
    assert peak_bytes(lambda: make(5).fit(X)) < 0.5 * X.nbytes

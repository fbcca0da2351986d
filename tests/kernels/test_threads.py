"""Thread limits, concurrent fits and forks."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
import threadpoolctl
from support import assert_same_model, noisy

from sktucker import TuckerHOOI
from sktucker._kernels.threads import free_threads, own_threads


@pytest.fixture(autouse=True)
def two_threads():
    """Share work between threads, whatever limit the tests were started with."""
    with threadpoolctl.threadpool_limits(2):
        yield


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

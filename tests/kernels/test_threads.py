"""Thread limits, concurrent fits and forks."""

import operator
import os
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
import threadpoolctl
from sklearn.base import clone
from support import assert_same_model, noisy

from sktucker import RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD
from sktucker._kernels.threads import available_threads, parallel_reduce, single_threaded_blas


@pytest.fixture(autouse=True)
def two_threads():
    """Work in parallel, whatever limit the tests were started with."""
    with threadpoolctl.threadpool_limits(2):
        yield


def threads_used():
    with single_threaded_blas():
        return available_threads()


def blas_threads():
    return [each["num_threads"] for each in threadpoolctl.threadpool_info()]


def test_thread_limits_are_obeyed():
    with threadpoolctl.threadpool_limits(1):
        assert threads_used() == 1
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)(joblib.delayed(threads_used)() for _ in range(2)) == [1, 1]


@pytest.mark.parametrize(
    "model, atol",
    # The last runs on BLAS's threads, whose number, and so whose rounding, the other fits change.
    [
        (TuckerHOSVD(4), 0),
        (RandomizedTuckerHOOI(4, dr="auto", random_state=0), 0),
        (TuckerHOOI(4), 1e-10),
    ],
    ids=str,
)
def test_concurrent_fits_agree_and_restore_the_limit(model, atol):
    X, before = noisy((400, 40, 30)), blas_threads()
    with ThreadPoolExecutor(4) as pool:
        models = list(pool.map(lambda _: clone(model).fit(X), range(8)))
    assert blas_threads() == before
    for each in models[1:]:
        assert_same_model(each, models[0], atol=atol)


@pytest.mark.exhaustive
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


def run_script(script):
    preamble = """
import os, threading, time, sktucker, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from sktucker._kernels.threads import single_threaded_blas
blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
limits = lambda: {each["num_threads"] for each in blas.info()}
X = sktucker.datasets.make_tucker((400, 40, 30), 4, noise=0.1, random_state=0)
before = limits()
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", preamble + script], env=environment, capture_output=True, text=True
    )
    assert done.stdout.strip() == "done", done.stderr


@pytest.mark.exhaustive
def test_overlapping_fits_in_living_threads_leave_the_limits_as_they_were():
    run_script("""
first, second = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
holds = single_threaded_blas(), single_threaded_blas()
first.submit(holds[0].__enter__).result()
second.submit(holds[1].__enter__).result()
first.submit(holds[0].__exit__, None, None, None).result()
assert limits() == {1}
second.submit(holds[1].__exit__, None, None, None).result()
assert limits() == before
first.submit(sktucker.TuckerHOOI(4).fit, X).result()
with threadpoolctl.threadpool_limits(1):
    assert limits() == {1}
assert limits() == before

hold = single_threaded_blas()
first.submit(hold.__enter__).result()
if hasattr(os, "fork"):
    if (child := os.fork()) == 0:
        sktucker.TuckerHOOI(4).fit(X)
        os._exit(limits() != before)
    assert os.waitpid(child, 0)[1] == 0
print("done")
""")


@pytest.mark.exhaustive
def test_a_fit_outlives_the_main_thread():
    run_script("""
def late():
    threading.main_thread().join()
    sktucker.TuckerHOOI(4).fit(X).to_tensorly()
    print("done" if limits() == before else "changed")
threading.Thread(target=late).start()
""")


class Library:
    """A BLAS with a limit for each thread, or one for all, that can be interrupted."""

    def __init__(self, per_thread, interrupt_at=0):
        self.state = threading.local() if per_thread else types.SimpleNamespace()
        self.calls, self.interrupt_at = 0, interrupt_at

    @property
    def num_threads(self):
        return getattr(self.state, "limit", 3)

    def set_num_threads(self, count):
        self.calls += 1
        if self.calls == self.interrupt_at:
            raise KeyboardInterrupt
        self.state.limit = count


@pytest.mark.parametrize("per_thread", [False, True])
def test_helpers_are_limited_wherever_limits_apply(per_thread, monkeypatch):
    library, barrier = Library(per_thread), threading.Barrier(3, timeout=20)
    monkeypatch.setattr("sktucker._kernels.blas_limits._libraries", lambda: [library])
    seen = parallel_reduce(
        lambda _: [barrier.wait() * 0 + library.num_threads], range(3), operator.add
    )
    assert seen == [1, 1, 1] and library.num_threads == 3


@pytest.mark.parametrize("per_thread", [False, True])
@pytest.mark.parametrize("call", [1, 2, 3])
def test_an_interrupt_at_any_moment_restores_the_limits(per_thread, call, monkeypatch):
    libraries = [Library(per_thread), Library(per_thread, interrupt_at=call)]
    monkeypatch.setattr("sktucker._kernels.blas_limits._libraries", lambda: libraries)
    with pytest.raises(KeyboardInterrupt):
        threads_used()
    assert [each.num_threads for each in libraries] == [3, 3] and threads_used() == 3

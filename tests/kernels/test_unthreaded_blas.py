"""A BLAS that was built without threads sets no limit on ours."""

from types import SimpleNamespace
from unittest import mock

import pytest

from sktucker._kernels import blas_limits
from sktucker._kernels.threads import available_threads, single_threaded_blas


def library(threading_layer, count):
    blas = mock.Mock(["set_num_threads"], threading_layer=threading_layer, num_threads=count)
    blas.set_num_threads.side_effect = lambda count: setattr(blas, "num_threads", count)
    return blas


@pytest.mark.parametrize(
    ("loaded", "expected"),
    [
        ([("pthreads", 4), ("disabled", 1)], 4),
        ([("sequential", 1), ("openmp", 3)], 3),
        ([("pthreads", 4), ("pthreads", 1)], 1),
        ([("disabled", 1)], 1),
    ],
)
def test_only_a_blas_with_threads_counts(loaded, expected, monkeypatch):
    found = SimpleNamespace(lib_controllers=[library(*each) for each in loaded])
    monkeypatch.setattr("threadpoolctl.ThreadpoolController.select", lambda *_, **__: found)
    monkeypatch.setattr(blas_limits, "_libraries", blas_limits._libraries.__wrapped__)
    with single_threaded_blas():
        assert available_threads() == expected

"""A warning points at the line that the user wrote."""

import operator
import threading
import warnings

import numpy as np
import pytest
import threadpoolctl
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

from sktucker import RandomizedTuckerHOOI, TuckerHOOI
from sktucker._kernels.threads import available_threads, parallel_reduce, single_threaded_blas
from sktucker._warnings import warn

X = np.random.default_rng(0).normal(size=(20, 5, 4))
EMPTY = np.full((1, 5, 4), np.nan)
RISKY = RandomizedTuckerHOOI(2, variant="RE", oversample=0, random_state=0)
CALLS = {
    "transform": lambda model: model.transform(EMPTY),
    "set_output": lambda model: model.set_output(transform="pandas").transform(EMPTY),
    "pipeline": lambda model: make_pipeline(FunctionTransformer(), model).transform(EMPTY),
    "union": lambda model: make_union(model).transform(EMPTY),
    "fit_transform": lambda _: RISKY.fit_transform(X),
    "pipeline fit": lambda _: make_pipeline(RISKY, FunctionTransformer()).fit(X),
}


@pytest.fixture
def model():
    return TuckerHOOI(2, missing="impute").fit(X)


@pytest.mark.parametrize("name", CALLS)
def test_a_warning_points_at_the_call(name, model):
    if name == "set_output":
        pytest.importorskip("pandas")
    with pytest.warns(UserWarning, match="no observed entry|breaks down") as caught:
        CALLS[name](model)
    places = {(each.filename, each.lineno) for each in caught}
    assert places == {(__file__, CALLS[name].__code__.co_firstlineno)}


def test_each_line_is_warned_once(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(2):
            model.transform(EMPTY)
            model.transform(EMPTY)
    assert len(caught) == 2


def test_a_helper_thread_points_at_the_call_too():
    with threadpoolctl.threadpool_limits(2), single_threaded_blas():
        barrier = threading.Barrier(available_threads(), timeout=20)

        def work(_):
            barrier.wait()
            warn("careful")
            return 0

        with pytest.warns(UserWarning, match="careful") as caught:
            parallel_reduce(work, range(barrier.parties), operator.add)
    assert [each.filename for each in caught] == [__file__] * barrier.parties

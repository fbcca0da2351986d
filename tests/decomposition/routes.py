"""Tell the calls that sktucker serves from those that it passes to TensorLy."""

import types
from contextlib import ExitStack, contextmanager
from unittest import mock

import tensorly.decomposition

import sktucker.decomposition


@contextmanager
def recorded_routes():
    """Yield the names of TensorLy's functions that were called, and a count of our own fits."""
    routes = types.SimpleNamespace(theirs=[], ours=0)

    def noted(name):
        def call(*args, **kwargs):
            routes.theirs.append(name)
            return getattr(tensorly.decomposition, name)(*args, **kwargs)

        return call

    def counted(estimator, X):
        errors = sktucker.decomposition._results.fit_quietly(estimator, X)
        routes.ours += 1
        return errors

    spy = types.SimpleNamespace(**{name: noted(name) for name in sktucker.decomposition.__all__})
    with ExitStack() as stack:
        for module in (sktucker.decomposition._orthogonal, sktucker.decomposition._nonnegative):
            stack.enter_context(mock.patch.multiple(module, decomposition=spy, fit_quietly=counted))
        yield routes

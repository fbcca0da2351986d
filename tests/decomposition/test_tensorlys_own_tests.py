"""TensorLy's own tests of its Tucker functions, run on ours."""

import functools
import importlib.util
import inspect
from unittest import mock

import numpy as np
from routes import recorded_routes

from sktucker import decomposition

# The calls that each test must pass on, or that make the first sweep from a random or given start.
PASSED_ON = {
    "test_partial_tucker": ["partial_tucker"] * 2,
    "test_tucker": ["tucker", "partial_tucker"],  # `fixed_factors`, and a random start
    "test_tucker_runs_with_factors_only_init": ["partial_tucker"],
}


def reaching_our_code(name, test):
    @functools.wraps(test)
    def checked(*args, **kwargs):
        # Some of the tests draw their data from the global state.
        with (
            mock.patch("numpy.random.mtrand._rand", np.random.RandomState(0)),
            recorded_routes() as routes,
        ):
            test(*args, **kwargs)
        assert routes.ours and routes.theirs == PASSED_ON.get(name, [])

    return checked


def their_tests():
    spec = importlib.util.find_spec("tensorly.decomposition.tests.test_tucker")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    vars(module).update({name: getattr(decomposition, name) for name in decomposition.__all__})
    # This helper tests TensorLy's classes, which sktucker does not replace.
    module.assert_class_wrapper_correctly_passes_arguments = lambda *args, **kwargs: None
    for name, test in vars(module).items():
        if name.startswith("test_") and "initialize_tucker" not in inspect.getsource(test):
            yield name, reaching_our_code(name, test)


globals().update(their_tests())

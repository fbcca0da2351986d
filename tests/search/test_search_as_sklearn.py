"""scikit-learn's own tests of GridSearchCV, run on TuckerSearchCV behind a Tucker step."""

import copy
import importlib.util
import inspect
import sys
from unittest import mock

import pytest
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import _routing_enabled

from sktucker import TuckerHOSVD
from sktucker.model_selection import TuckerSearchCV

# Those tests use models that do not converge, and expect warnings to stay warnings.
pytestmark = pytest.mark.filterwarnings("default")

# These fail behind any first step of a Pipeline, with GridSearchCV too.
DIFFERENCES = {
    "test_grid_search_precomputed_kernel": "only a first step can take a kernel",
    "test_search_cv_pairwise_property_equivalence_of_precomputed": "the same",
    "test_gridsearch_no_predict": "its scorer looks for an attribute that a Pipeline lacks",
    "test_grid_search_failing_classifier": "a Pipeline takes its classifier for unfitted",
}


class Unchanged(TuckerHOSVD):
    """A Tucker step that hands on whatever it is given, so that the tests' figures hold."""

    def fit(self, X, y=None):
        return self

    def fit_transform(self, X, y=None):
        return X

    def transform(self, X):
        return X


class GridSearchCV(TuckerSearchCV):
    """Puts that step before the estimator in every fold."""

    def fit(self, X, y=None, **params):
        with mock.patch("sktucker._search.estimator.can_take_apart", return_value=True):
            return super().fit(X, y, **params)

    def _evaluate(self, grid, *data, fit_params, **options):
        def prefixed(params):
            return {f"model__{name}": value for name, value in params.items()}

        behind = copy.copy(self)
        behind.estimator = Pipeline([("tucker", Unchanged()), ("model", self.estimator)])
        options["fit_params"] = fit_params if _routing_enabled() else prefixed(fit_params)
        return TuckerSearchCV._evaluate(behind, list(map(prefixed, grid)), *data, **options)


def their_tests():
    path = importlib.util.find_spec("sklearn.model_selection.tests.test_search").origin
    spec = importlib.util.spec_from_file_location("tests_of_grid_search", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with mock.patch("sklearn.model_selection.GridSearchCV", GridSearchCV):
        spec.loader.exec_module(module)
    for name, test in vars(module).items():
        if name.startswith("test_") and "GridSearchCV" in inspect.getsource(test):
            if name in DIFFERENCES:
                test = pytest.mark.xfail(reason=DIFFERENCES[name])(test)
            yield name, test


globals().update(their_tests())

"""A view of a reader describes the entries that it hands out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktucker._passes import open_reader


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_an_unscaled_view_keeps_the_callers_entries_and_norm(size):
    X = (size * np.random.default_rng(0).normal(size=(6, 5, 4))).astype(np.float32)
    view = open_reader(X).unscaled()
    assert_allclose(view.to_array(), X)
    assert_allclose(view.norm, np.linalg.norm(X.astype(float)), rtol=1e-6)

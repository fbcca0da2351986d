"""PyTorch and JAX have no free identity matrix, so an export checks the memory first."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sktucker import NonNegativeTucker, TuckerHOSVD


@pytest.mark.matrix("TuckerHOSVD-torch", "NonNegativeTucker-torch")
@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
@pytest.mark.parametrize("kind", [TuckerHOSVD, NonNegativeTucker])
def test_an_identity_that_cannot_fit_is_refused(library, kind, monkeypatch):
    convert = pytest.importorskip(library).asarray
    X = np.ones((5000, 3, 3), np.float32)
    long, short = (kind((None, 1, 1)).fit(convert(each)) for each in (X, X[:7]))
    monkeypatch.setattr("sktucker._passes.memory._most_memory", lambda: 5000**2 * X.itemsize - 1)
    with pytest.raises(MemoryError, match=r"5000 x 5000.*give the long axis a rank"):
        long.to_tensorly()
    identity = short.to_tensorly().factors[0]
    assert identity.dtype == short.core_.dtype
    assert_array_equal(identity, np.eye(7))

"""Fitted models as TensorLy objects."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_array_equal
from peak_memory import peak_bytes
from support import noisy

from sktucker import TuckerHOOI, TuckerHOSVD


def test_long_sample_axis_exports_without_a_square_matrix():
    model = TuckerHOSVD((None, 2, 2)).fit(noisy((5000, 4, 4)))
    assert peak_bytes(model.to_tensorly) < 1e6
    assert_array_equal(model.to_tensorly().factors[0][1000:1003], np.eye(3, 5000, 1000))


@pytest.mark.parametrize("backend, module", [("pytorch", "torch"), ("numpy", "numpy")])
def test_export_to_a_named_backend(backend, module):
    pytest.importorskip(module)
    model = TuckerHOOI((None, 3, 3)).fit(noisy())
    with tl.backend_context(backend):
        rebuilt = tl.to_numpy(tl.tucker_to_tensor(model.to_tensorly(backend)))
    np.testing.assert_allclose(rebuilt, model.reconstruct(), atol=1e-12)
    with pytest.raises(ValueError, match="backend must be"):
        model.to_tensorly("torch")

"""Fitted models as TensorLy objects."""

import numpy as np
from numpy.testing import assert_array_equal
from support import (
    noisy,
    peak_bytes,
)

from sktucker import TuckerHOSVD


def test_long_sample_axis_exports_without_a_square_matrix():
    model = TuckerHOSVD((None, 2, 2)).fit(noisy((5000, 4, 4)))
    assert peak_bytes(model.to_tensorly) < 1e6
    assert_array_equal(model.to_tensorly().factors[0][1000:1003], np.eye(3, 5000, 1000))

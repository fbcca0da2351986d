"""The first fill of scattered holes must not take the place of a weak component."""

import numpy as np
import pytest

from sktucker import TuckerHOOI
from sktucker.datasets import make_tucker


@pytest.mark.parametrize(
    "shape, rank, fraction, center",
    [
        ((120, 40), 6, 0, False),
        ((120, 40), 6, 0.2, True),
        ((60, 20, 18), 6, 0.02, False),
        ((60, 20, 18), (None, 4, 5), 0.2, False),
    ],
    ids=str,
)
def test_a_steep_spectrum_is_fitted_down_to_the_noise(shape, rank, fraction, center):
    truth = make_tucker(shape, rank, decay=3, random_state=0) + 288 * center
    rng, noise = np.random.default_rng(0), 1e-4
    holes = rng.random(shape) < fraction
    holes.flat[777] = True
    holed = np.where(holes, np.nan, truth + rng.normal(0, noise, shape))
    model = TuckerHOOI(rank, missing="impute", center=center).fit(holed)
    assert np.sqrt(np.mean((model.reconstruct() - truth)[holes] ** 2)) < 2 * noise

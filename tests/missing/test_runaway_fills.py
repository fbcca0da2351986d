"""A spike whose peak lies in a hole must not drive the fills far outside the data."""

import numpy as np
import pytest
import tensorly as tl
from support import multiply

from sktucker import NonNegativeTucker, TuckerHOOI


@pytest.mark.matrix
@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(
    "model",
    [TuckerHOOI(6), TuckerHOOI(6, tol=1e-7), TuckerHOOI(6, center=True), NonNegativeTucker(8)],
    ids=repr,
)
def test_fills_of_the_kinetic_data_stay_near_its_range(model, seed):
    X = np.maximum(tl.datasets.load_kinetic().tensor, 0)
    hidden = np.random.default_rng(seed).random(X.shape) < 0.2
    holed = np.where(hidden, np.nan, X)
    model.set_params(missing="impute").fit(holed)
    for filled in (model.impute(holed), model.reconstruct()):
        assert -0.5 * X.max() < filled.min() and filled.max() < 1.5 * X.max()
        assert np.std((filled - X)[hidden]) < 2 * np.std((model.reconstruct() - X)[~hidden])


def test_a_hidden_peak_that_the_data_determines_is_filled_with_a_warning():
    profile = np.r_[4.0, np.linspace(0.5, 1, 19)][:, None]
    X = multiply(np.ones((1, 1, 1)), [profile] * 3)
    holed = X.copy()
    holed[0, 0, 0] = np.nan
    with pytest.warns(UserWarning, match="from 0.125 to 6[34].* between 0.125 and 16"):
        model = TuckerHOOI(1, missing="impute").fit(holed)
    assert model.impute(holed)[0, 0, 0] == pytest.approx(64, rel=1e-3)

"""`fit_transform` takes the coordinates from the fit, and must agree with `transform`."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Spy, each, noisy, only

from sktucker import TuckerHOOI

PROJECTING = only("hooi", "st-hosvd", "RE*-srht-once", "RE-srht-once")


@pytest.mark.matrix
@each(PROJECTING)
@pytest.mark.parametrize("shape", [(40, 12, 10), (300, 64, 60)], ids=str)
@pytest.mark.parametrize("rank", [4, (None, 4, 3), (40, 8, 8), 0.9], ids=str)
@pytest.mark.parametrize("center, flatten", [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("scale", [1, 1e200])
def test_it_agrees_with_transform(make, shape, rank, center, flatten, scale):
    X, model = scale * noisy(shape, 8, noise=0.5), make(rank, center=center, flatten=flatten)
    codes = model.fit_transform(X)
    assert_allclose(codes / scale, model.transform(X) / scale, atol=1e-10)
    assert codes.shape == model.transform(X).shape
    assert not np.shares_memory(codes, model.core_)
    assert vars(model).keys() == vars(make(rank).fit(X)).keys()


@pytest.mark.parametrize("rank", [4, (None, 4, 3)], ids=str)
@pytest.mark.parametrize("shape", [(40, 12, 10), (300, 64, 60)], ids=str)
def test_a_centred_array_is_not_transformed_again(rank, shape, monkeypatch):
    monkeypatch.setattr(TuckerHOOI, "transform", lambda *_: pytest.fail("transformed"))
    assert len(TuckerHOOI(rank, center=True).fit_transform(noisy(shape, 8))) == shape[0]


def test_the_cores_of_a_file_take_no_further_read():
    fitted, transformed = Spy(X := noisy()), Spy(X)
    TuckerHOOI((None, 4, 3)).fit(fitted)
    TuckerHOOI((None, 4, 3)).fit_transform(transformed)
    assert transformed.passes == fitted.passes


def test_dask_stays_lazy():
    assert isinstance(TuckerHOOI((None, 4, 3)).fit_transform(da.from_array(noisy(), 20)), da.Array)


def test_a_subclass_keeps_its_own_transform():
    class Doubled(TuckerHOOI):
        def transform(self, X):
            return 2 * super().transform(X)

    assert_allclose(Doubled(3).fit_transform(noisy()), 2 * TuckerHOOI(3).fit_transform(noisy()))


@pytest.mark.parametrize("n_samples", [7, 1000, 30000])
def test_the_mean_of_a_constant_feature_is_exact(n_samples):
    X = noisy((n_samples, 5, 4), 3)
    X[:, 0] = [0.1, 1e10 / 3, -7.7, 1e-30]
    mean = TuckerHOOI(2, center=True).fit(X).mean_
    assert np.array_equal(mean[0], X[0, 0])
    assert_allclose(mean[1:], X[:, 1:].mean(0), atol=1e-14)

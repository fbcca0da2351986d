"""pyttb's tensors work wherever data is taken."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from peak_memory import peak_bytes
from support import MAIN, each, noisy

from sktucker import IncrementalTucker, RobustTucker, TuckerCV, TuckerHOOI, TuckerHOSVD, plot
from sktucker.metrics import holdout_scorer, reconstruction_error, reconstruction_scorer
from sktucker.theory import distortion

ttb = pytest.importorskip("pyttb")

X = np.maximum(noisy(), 0)
FORMS = {"tensor": ttb.tensor, "sptensor": lambda array: ttb.tensor(array).to_sptensor()}


@pytest.mark.matrix
@each(MAIN)
@pytest.mark.parametrize("form", FORMS)
def test_a_fit_is_that_of_the_array(make, form):
    given = FORMS[form](X)
    if form == "sptensor" and isinstance(make(3), RobustTucker):
        with pytest.raises(ValueError, match="In sparse X"):
            make(3).fit(given)
        return
    model = make(3).fit(given)
    assert model.score(X) == pytest.approx(make(3).fit(X).score(X), rel=0.05)
    assert_allclose(model.transform(given), model.transform(X), atol=1e-10)
    assert_array_equal(given.full().data, X)


@pytest.mark.parametrize("form", FORMS)
def test_everything_takes_them(form):
    convert, model = FORMS[form], TuckerHOOI(3).fit(X)
    given, codes, samples = convert(X), model.transform(X), [convert(sample) for sample in X]
    column = np.fromiter(samples, object)
    for data in (given, samples, column):
        assert_allclose(model.score_samples(data), model.score_samples(X))
    assert_allclose(model.inverse_transform(convert(codes)), model.inverse_transform(codes))
    assert reconstruction_scorer(model, given) == pytest.approx(model.score(X))
    assert holdout_scorer()(model, given) == pytest.approx(holdout_scorer()(model, X))
    assert reconstruction_error(given, convert(2 * X), relative=True) == pytest.approx(1)
    assert_allclose(distortion(given, 0.5, random_state=0), distortion(X, 0.5, random_state=0))
    stream = IncrementalTucker(3).partial_fit(given).partial_fit(given)
    assert stream.score(X) == pytest.approx(IncrementalTucker(3).fit(X).score(X))
    assert TuckerCV(8, tolerance=0.5).fit(given).rank_ == TuckerCV(8, tolerance=0.5).fit(X).rank_
    shown = plot.plot_reconstruction(model, given, 2)[0]
    assert_array_equal(shown.images[0].get_array(), X[2])
    plt.close(shown.figure)


def test_an_sptensor_stays_sparse():
    places = np.array([[0, 1, 2], [1999, 5, 7], [40, 1999, 1999]])
    given, model = ttb.sptensor(places, np.array([[3.0], [2], [1]]), (2000,) * 3), TuckerHOSVD(2)
    assert peak_bytes(lambda: model.fit(given)) < 2**27
    assert model.reconstruction_error_ == pytest.approx(1)


def test_empty_tensors():
    nothing = ttb.sptensor(shape=X.shape)
    assert not TuckerHOSVD(2).fit(nothing).core_.any()
    assert_array_equal(TuckerHOSVD(2).fit(X).transform(nothing), np.zeros((len(X), 2)))
    for shapeless in (ttb.tensor(), ttb.sptensor()):
        with pytest.raises(ValueError, match="Expected an array of shape"):
            TuckerHOSVD(2).fit(shapeless)


def test_factored_and_unfolded_tensors():
    model = TuckerHOSVD(3).fit(X)
    tucker = ttb.ttensor(ttb.tensor(model.core_), [np.asfortranarray(f) for f in model.factors_])
    assert reconstruction_error(ttb.tensor(X), tucker) == pytest.approx(model.reconstruction_error_)
    kruskal = ttb.ktensor(model.factors_)
    expected = np.einsum("ir,jr,kr->ijk", *model.factors_)
    assert reconstruction_error(expected, kruskal) < 1e-12
    assert reconstruction_error(expected + X, ttb.sumtensor([kruskal, ttb.tensor(X)])) < 1e-12
    rows, first = X.reshape(len(X), -1, order="F"), np.array([0])
    assert reconstruction_error(rows, ttb.tensor(X).to_tenmat(first)) == 0
    assert reconstruction_error(rows, FORMS["sptensor"](X).to_sptenmat(first)) == 0
    with pytest.raises(MemoryError, match=r"pyttb ktensor.*Pass the data"):
        TuckerHOSVD(1).fit(ttb.ktensor([np.ones((10**5, 1))] * 3))

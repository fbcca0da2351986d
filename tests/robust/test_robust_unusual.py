"""Data that fits no low rank well, or that misleads the measure of the noise."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import NotFittedError

from sktucker import RobustTucker, TuckerHOOI
from sktucker.datasets import make_tucker

X = make_tucker((30, 12, 10), 3, noise=0.1, random_state=0)
X /= X.std()


CLEAN = {
    "skewed": lambda: (np.exp(X / 2), 3),
    "mixed units": lambda: (load_breast_cancer().data, 3),
    "repeats": lambda: (np.concatenate([X[:1]] * 20 + [X[:10]]), 3),
    "own cores": lambda: (X, (None, 3, 2)),
}


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("kind", CLEAN)
def test_clean_data_keeps_the_plain_error(kind, center):
    data, rank = CLEAN[kind]()
    plain = TuckerHOOI(rank, center=center).fit(data).reconstruction_error_
    model = RobustTucker(rank, center=center).fit(data)
    for rebuilt in (model.reconstruct(), model.inverse_transform(model.transform(data))):
        assert np.linalg.norm(rebuilt - data) <= 1.1 * plain
    assert model.outlier_mask(data).mean() == pytest.approx(model.outlier_fraction_, abs=0.002)


@pytest.mark.parametrize("n_spikes", [1, 5, 100])
def test_spikes_in_skewed_data_are_still_found(n_spikes):
    data = np.exp(X / 2)
    places = np.random.default_rng(0).choice(data.size, n_spikes, replace=False)
    data.flat[places] = 20 * data.max()
    assert RobustTucker(3).fit(data).outlier_mask(data).flat[places].all()


@pytest.mark.parametrize("fill", [0, -9999])
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_padding_does_not_make_data_count_as_integers(unit, fill):
    is_spike = np.random.default_rng(0).random(X.shape) < 0.03
    is_spike[:, :7] = False
    data = (X + 20 * is_spike) * unit
    data[:, :7], data[:3, 8, 0] = 0, fill
    assert RobustTucker(3).fit(data).outlier_mask(data)[is_spike].all()


@pytest.mark.parametrize("center", [False, True])
def test_a_huge_fill_value_does_not_round_tiny_float32_data_away(center):
    clean = (X * 1e-9).astype(np.float32)
    data = clean.copy()
    data[0, 0, 0] = 9.97e36
    model = RobustTucker(3, center=center).fit(data)
    assert np.argwhere(model.outlier_mask(data)).tolist() == [[0, 0, 0]]
    np.testing.assert_allclose(model.transform(data)[1:], model.transform(clean)[1:], rtol=1e-3)
    np.testing.assert_allclose(model.impute(data), clean, atol=5e-10)


def test_a_sample_of_garbage_gets_a_warning_though_some_of_it_fits():
    data = X.copy()
    data[0] = 50 * np.random.default_rng(0).standard_normal(X.shape[1:])
    with pytest.warns(UserWarning, match="nearly all outliers"):
        RobustTucker(3).fit(data)


@pytest.mark.parametrize("method", ["outlier_mask", "impute"])
def test_an_unfitted_model_says_so(method):
    with pytest.raises(NotFittedError):
        getattr(RobustTucker(), method)(X)

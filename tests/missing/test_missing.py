import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils import get_tags
from support import assert_same_model, noisy, tiny_pieces, unfold
from tensorly.decomposition import tucker

from sktucker import TuckerHOOI
from sktucker.datasets import make_tucker


def hide(X, fraction, seed=0):
    hidden = np.random.default_rng(seed).random(X.shape) < fraction
    return np.where(hidden, np.nan, X), hidden


def error_on(hidden, X, rebuilt):
    return np.linalg.norm((X - rebuilt)[hidden]) / np.linalg.norm(X[hidden])


def imputer(rank, **params):
    return TuckerHOOI(rank, missing="impute", **params)


@pytest.mark.matrix("0-0-0.5", "1-0-0.8")
@pytest.mark.parametrize("fraction", [0.5, 0.8])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("decay", [0, 1])
def test_noiseless_tensor_is_recovered(fraction, seed, decay):
    X = make_tucker((60, 50, 40), (5, 4, 3), decay=decay, random_state=seed)
    holed, hidden = hide(X, fraction, seed + 10)
    model = imputer((5, 4, 3), tol=1e-10, max_iter=1000).fit(holed)
    assert error_on(hidden, X, model.reconstruct()) < 1e-4
    assert error_on(hidden, X, model.impute(holed)) < 1e-4
    assert np.all(np.diff(model.error_history_) <= 0)


@pytest.mark.exhaustive
def test_kinetic_data_against_masked_tensorly():
    data = tl.datasets.load_kinetic()
    X, absent = data.tensor, data.missing_values_position
    hidden = hide(X, 0.3)[1] & ~absent
    seen = ~(hidden | absent)
    theirs = tl.tucker_to_tensor(tucker(X * seen, [4] * 4, mask=seen, tol=1e-5, random_state=0))
    masked = np.ma.array(X, mask=~seen)
    assert error_on(hidden, X, imputer(4).fit(masked).impute(masked)) <= error_on(hidden, X, theirs)


@pytest.mark.matrix("262144-True-4", "262144-False-(4, None, None)", "256-True-(None, 4, 3)")
@pytest.mark.parametrize("rank", [4, (None, 4, 3), (4, None, None)], ids=str)
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("piece_size", [2**18, 256])
def test_everything_uses_observed_entries_only(rank, center, piece_size):
    holed, hidden = hide(noisy() + center, 0.3)
    with tiny_pieces(piece_size):
        model = imputer(rank, center=center).fit(holed)
        codes, filled = model.transform(holed), model.impute(holed)
    mean = model.mean_ if center else 0
    if center:
        refilled = np.where(hidden, model.reconstruct(), holed)
        assert_allclose(mean, refilled.mean(0), atol=5e-3)
    basis = unfold(model.inverse_transform(np.eye(codes.shape[1])) - mean, 0).T
    training = unfold(model.reconstruct() - mean, 0) @ basis
    spread = training.T @ training / len(training)
    weight = len(spread) / (len(spread) + len(training))
    spread = basis @ ((1 - weight) * spread + weight * np.diag(np.diag(spread))) @ basis.T
    noise = model.reconstruction_error_**2 / ((~hidden).sum() - codes.size)
    for code, sample, seen in zip(codes, unfold(holed - mean, 0), ~unfold(hidden, 0), strict=True):
        covariance = spread[seen][:, seen] + noise * np.eye(seen.sum())
        expected = spread[:, seen] @ np.linalg.solve(covariance, sample[seen])
        # The model reads the observed fraction off its norms, so its noise differs a little.
        assert_allclose(code, np.where(seen, sample, expected) @ basis, atol=1e-3)
    rebuilt = model.inverse_transform(codes)
    assert_array_equal(filled[~hidden], holed[~hidden])
    assert_allclose(filled[hidden], rebuilt[hidden])
    assert model.score(holed) == pytest.approx(-error_on(~hidden, holed, rebuilt))
    squares = np.nansum((holed - rebuilt) ** 2, axis=(1, 2))
    assert_allclose(model.score_samples(holed), -np.sqrt(squares))
    error = np.linalg.norm((holed - model.reconstruct())[~hidden])
    assert model.reconstruction_error_ == pytest.approx(error)
    assert model.relative_error_ == pytest.approx(error / np.linalg.norm((holed - mean)[~hidden]))


@pytest.mark.matrix
@pytest.mark.parametrize("junk", [1e300, np.inf, 0])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_values_under_a_mask_have_no_effect(junk, dtype):
    holed, hidden = hide(noisy(dtype=dtype), 0.3)
    junk = min(junk, 1e38) if dtype == "f4" and np.isfinite(junk) else junk
    masked = np.ma.array(np.where(hidden, junk, holed).astype(dtype), mask=hidden)
    model, expected = imputer(4, center=True).fit(masked), imputer(4, center=True).fit(holed)
    assert_same_model(model, expected, atol=0)
    assert_array_equal(model.impute(masked), expected.impute(holed))
    assert model.impute(masked).dtype == dtype
    assert np.all(masked.data[hidden] == np.dtype(dtype).type(junk))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    holed, _ = hide(noisy(), 0.3)
    scaled = imputer(4, center=True).fit(holed * scale).impute(holed * scale)
    assert_allclose(scaled / scale, imputer(4, center=True).fit(holed).impute(holed), atol=1e-7)


@pytest.mark.parametrize("center", [False, True])
def test_empty_samples_and_slices(center):
    holed = noisy() + 1
    holed[7], holed[:, 2] = np.nan, np.nan
    with pytest.warns(UserWarning, match=r"axis 0 \(first: 7\), 1 on axis 1 \(first: 2\)"):
        model = imputer(4, center=center).fit(holed)
    with pytest.warns(UserWarning, match="1 sample"):
        filled = model.impute(holed)
    for rebuilt in (filled, model.reconstruct()):
        assert_allclose(rebuilt[7], model.mean_ if center else 0, atol=1e-9)
        assert_allclose(rebuilt[:, 2], 0, atol=1e-9)
    with pytest.raises(ValueError, match="no observed entry"):
        imputer(4, center=center).fit(holed * np.nan)


def test_share_flat_input_and_matrices():
    holed, _ = hide(noisy(), 0.2)
    model = imputer(0.9).fit(holed)
    assert model.relative_error_**2 <= 0.1 and max(model.rank_) <= 4
    flat = holed.reshape(40, -1)
    filled = imputer(4, sample_shape=(12, 10)).fit(flat).impute(flat)
    assert_allclose(filled, imputer(4).fit(holed).impute(holed).reshape(40, -1))
    matrix = make_tucker((80, 40), 3, random_state=0)
    holed, hidden = hide(matrix, 0.3)
    assert error_on(hidden, matrix, imputer(3).fit(holed).impute(holed)) < 1e-6


def test_complete_data_infinity_and_tags():
    assert_same_model(imputer(4).fit(noisy()), TuckerHOOI(4).fit(noisy()), atol=0)
    with pytest.raises(ValueError, match="infinity"):
        imputer(4).fit(hide(noisy(), 0.2)[0] * np.inf)
    assert get_tags(imputer(4)).input_tags.allow_nan
    assert not get_tags(TuckerHOOI()).input_tags.allow_nan


@pytest.mark.parametrize("share", [0.95, 0.98, 0.995])
@pytest.mark.parametrize("fraction", [0.3, 0.7])
def test_share_finds_the_rank_of_the_complete_data(share, fraction):
    X = make_tucker((60, 20, 15), 3, noise=0.05, random_state=0)
    holed, hidden = hide(X, fraction)
    model = imputer(share).fit(holed)
    assert model.rank_ == (3, 3, 3) and error_on(hidden, X, model.impute(holed)) < 0.06

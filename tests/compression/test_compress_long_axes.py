"""A long axis is never decomposed whole, and its file is no larger for that."""

import copy
import json
import pickle

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
from numpy.testing import assert_allclose
from sklearn import config_context
from support import Spy, assert_orthonormal, multiply

import sktucker
from sktucker import compress, decompress
from sktucker._compression.rotation import Rotation
from sktucker._tensors.unfoldings import ReaderUnfolding
from sktucker.datasets import make_tucker


@pytest.fixture
def path(tmp_path):
    return tmp_path / "small.npz"


def of_rank(rank, noise, shape=(600, 640)):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    return X / X.std() + noise * rng.standard_normal(shape)


def size_of(path, X, error=0.01, given=None):
    model = compress(X if given is None else given, path, error=error)
    reached = np.sqrt(np.mean((decompress(path) - X) ** 2)) / X.std()
    assert 0.9 * error <= reached <= error
    assert model.relative_error_ == pytest.approx(reached, rel=1e-3)
    return np.load(path)["values"].size


@pytest.mark.parametrize("is_cosine", [False, True])
@pytest.mark.parametrize("axis", range(3))
def test_a_rotation_is_the_product_of_its_reflections(axis, is_cosine):
    rng = np.random.default_rng(0)
    core, vectors = rng.standard_normal((9, 9, 9)), np.tril(rng.standard_normal((9, 4)), -1)
    matrix = np.eye(9)
    for v in (vectors + np.eye(9, 4)).T:
        matrix = matrix @ (np.eye(9) - 2 * np.outer(v, v) / (v @ v))
    matrix = scipy.fft.idct(matrix, axis=0, norm="ortho") if is_cosine else matrix
    rotation, maps = Rotation(vectors, is_cosine), [None] * axis + [matrix.T]
    assert_allclose(rotation.apply(core, axis), multiply(core, maps), atol=1e-12)
    assert_allclose(rotation.undo(multiply(core, maps), axis), core, atol=1e-12)


@pytest.mark.parametrize("axis", range(3))
def test_a_noisy_long_axis_is_not_decomposed(path, monkeypatch, axis):
    X = np.moveaxis(make_tucker((700, 26, 25), 6, noise=0.1, random_state=0), 0, axis)
    lengths, gram = [], ReaderUnfolding.gram
    monkeypatch.setattr(ReaderUnfolding, "gram", lambda M: lengths.append(M.length) or gram(M))
    size_of(path, X)
    assert sktucker.load(path).rank_[axis] == 650
    assert lengths and max(lengths) < 64


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "kind, error",
    [
        ("noise above the request", 0.01),
        ("noise below the request", 0.01),
        ("exact", 1e-9),
        ("high rank", 0.01),
        ("smooth", 0.01),
    ],
)
def test_the_file_is_no_larger_than_from_a_whole_decomposition(path, monkeypatch, kind, error):
    X = {
        "noise above the request": lambda: of_rank(20, 0.03),
        "noise below the request": lambda: of_rank(20, 0.007),
        "exact": lambda: of_rank(20, 0) * np.logspace(0, -7, 640),
        "high rank": lambda: of_rank(300, 0, (1000, 1100)),
        "smooth": lambda: scipy.ndimage.gaussian_filter(of_rank(1, 100), 1.5),
    }[kind]()
    size = size_of(path, X, error)
    monkeypatch.setattr("sktucker._compression.long_axes.LONGEST_WHOLE", 10**6)
    assert size < 1.02 * size_of(path, X, error)


def test_a_rotated_file_from_a_store_in_parts_and_as_a_model(path):
    X = of_rank(5, 0.03, (540, 576)).reshape(540, 24, 24)
    with config_context(working_memory=1):
        size_of(path, X, given=Spy(X, 50))
    assert json.loads(np.load(path)["sktucker"].item())["n_reflections"]["tuple"][0] >= 5
    whole, model = decompress(path), sktucker.load(path)
    assert_allclose(decompress(path, np.s_[7:90:4, 3]), whole[7:90:4, 3], atol=1e-10)
    assert_allclose(model.reconstruct().clip(X.min(), X.max()), whole, atol=1e-9)
    assert [factor.shape for factor in model.factors_] == [(540, 540), (24, 24), (24, 24)]
    assert_orthonormal(model)


def test_the_model_is_whole_however_it_is_first_used(path):
    X = make_tucker((30, 12, 10), 4, noise=0.1, random_state=0)
    expected = compress(X, path).core_
    for use in (copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))):
        twin = use(sktucker.load(path))
        assert_allclose(vars(twin)["core_"], expected, atol=1e-10)
        assert b"sktucker._" not in pickle.dumps(twin)
    assert {"core_", "factors_", "singular_values_"} <= set(dir(sktucker.load(path)))
    refitted = pickle.loads(pickle.dumps(sktucker.load(path).set_params(rank=2).fit(X)))
    assert refitted.core_.shape == (2, 2, 2)
    assert not hasattr(sktucker.TuckerHOSVD(), "core_")

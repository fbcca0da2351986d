import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose
from support import multiply, noisy, unfold

from sktucker import IncrementalTucker, NonNegativeTucker, TuckerHOOI
from sktucker.inspection import varimax


def varimax_by_svd(loadings):
    rotation = np.eye(loadings.shape[1])
    for _ in range(3000):
        turned = loadings @ rotation
        gradient = loadings.T @ (turned**3 - turned * (turned**2).mean(0))
        left, _, right = np.linalg.svd(gradient + 0.1 * rotation)  # damped, or it can cycle
        rotation = left @ right
    return loadings @ rotation


def assert_same_columns(ours, theirs, atol):
    assert_allclose(abs(ours.T @ theirs).max(0), 1, atol=atol)


@pytest.mark.parametrize("axes", [None, 1, (0, -1)], ids=str)
def test_rotation_keeps_the_tensor_and_agrees_with_another_method(axes):
    model = TuckerHOOI((3, 4, 3)).fit(noisy())
    before, rotated = model.reconstruct(), varimax(model, axes)
    assert_allclose(tl.tucker_to_tensor(rotated), before, atol=1e-12)
    assert_allclose(model.reconstruct(), before, rtol=0)
    for axis, (ours, given) in enumerate(zip(rotated.factors, model.factors_, strict=True)):
        if axes is None or axis in np.mod(axes, 3).ravel():
            assert_same_columns(ours, varimax_by_svd(given), 1e-8)
            assert np.all(np.diff(np.linalg.norm(unfold(rotated.core, axis), axis=1)) <= 0)
            assert np.all(ours.max(0) >= -ours.min(0))
        else:
            assert_allclose(ours, given)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_planted_blocks_are_found_even_from_a_saddle(dtype):
    blocks = [
        None,
        np.kron(np.eye(4), np.ones((5, 1))) / 5**0.5,
        np.kron(np.eye(2), np.ones((4, 1))) / 2,
    ]
    half = np.random.default_rng(0).standard_normal((20, 4, 2))
    X = multiply(np.concatenate([half, half[:, :, ::-1]]), blocks)  # both blocks are alike
    model = TuckerHOOI((None, 4, 2)).fit(X.astype(dtype))
    assert_allclose(abs(model.factors_[2]), 8**-0.5, rtol=1e-3)
    core, factors = varimax(model)
    assert core.dtype == factors[1].dtype == dtype
    for axis in (1, 2):
        assert_same_columns(factors[axis], blocks[axis], 1e-5)


def test_refusals():
    for model in (IncrementalTucker(2), NonNegativeTucker(2)):
        with pytest.raises(TypeError, match="core and orthonormal factors"):
            varimax(model.fit(noisy()))
    for axes in (0, 3, "a", [1.0]):
        with pytest.raises(ValueError, match=r"among those with a factor, \[1, 2\]"):
            varimax(TuckerHOOI((None, 2, 2)).fit(noisy()), axes)

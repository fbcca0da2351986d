import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import noisy

from sktucker import RandomizedTuckerHOOI, TensorSketchTucker, TuckerHOOI
from sktucker._tensorsketch.design import CoreOperator
from sktucker._tensorsketch.sketch import TensorSketch


def explicit(sketch, axes):
    """Build the matrix from the definition, one multi-index at a time."""
    hashes = [sketch.hashes[axis] for axis in axes]
    indices = list(np.ndindex(*(len(hashing.signs) for hashing in hashes)))
    matrix = np.zeros((sketch.size, len(indices)))
    for column, index in enumerate(indices):
        pairs = list(zip(hashes, index, strict=True))
        row = sum(hashing.buckets[at] for hashing, at in pairs) % sketch.size
        matrix[row, column] = np.prod([hashing.signs[at] for hashing, at in pairs])
    return matrix


@pytest.mark.parametrize("size", [17, 24])
def test_fft_forms_equal_the_explicit_sketch(size):
    rng, shape, ranks = np.random.default_rng(0), (6, 5, 4), (3, 2, 4)
    sketch = TensorSketch.draw(shape, size, rng)
    factors = [rng.standard_normal(pair) for pair in zip(shape, ranks, strict=True)]
    partial = explicit(sketch, [0, 2]) @ np.kron(factors[0], factors[2])
    assert_allclose(sketch.kronecker(factors, skip=1).T, partial, atol=1e-12)
    design = explicit(sketch, [0, 1, 2]) @ functools.reduce(np.kron, factors)
    operator = CoreOperator(sketch, sketch.joint(skip=0), factors)
    core, vector = rng.standard_normal(ranks), rng.standard_normal(size)
    assert_allclose(operator.forward(core), design @ core.ravel(), atol=1e-12)
    assert_allclose(operator.adjoint(vector).ravel(), design.T @ vector, atol=1e-12)


@pytest.mark.parametrize("method", ["ts", "ttmts"])
@pytest.mark.parametrize("rank", [(6, 4, 2), (2, 3, 5), (3, 2, 4, 2)], ids=str)
def test_unequal_ranks_approach_hooi_as_the_sketch_grows(method, rank):
    X = noisy((60, 40, 30, 6)[: len(rank)], rank, noise=0.5)
    small, large = (
        TensorSketchTucker(rank, method=method, sketch_factor=factor, random_state=0).fit(X)
        for factor in (10, 400)
    )
    best = TuckerHOOI(rank).fit(X).relative_error_
    assert small.sketch_size_ == (10 * np.prod(rank) // min(rank), 10 * np.prod(rank))
    assert best < large.relative_error_ < min(small.relative_error_, 1.1 * best)


def test_a_fit_that_is_worse_than_zeros_warns():
    X = (np.random.default_rng(0).random((60, 30, 30)) < 0.002) * 1.0
    with pytest.warns(UserWarning, match="worse than a model of zeros.*Raise sketch_factor"):
        model = TensorSketchTucker(4, random_state=0).fit(X)
    assert model.relative_error_ > 1
    literal = RandomizedTuckerHOOI(
        6, dr=0.2, variant="RE", oversample=0, center=True, random_state=1
    )
    with pytest.warns(UserWarning) as caught:
        assert literal.fit(X).relative_error_ > 1
    assert any("worse than the mean alone" in str(each.message) for each in caught)


@pytest.mark.parametrize("method", ["ts", "ttmts"])
def test_hashes_go_to_the_device_once(method):
    torch = pytest.importorskip("torch")
    X, uploads = noisy((60, 50, 40), 3), []

    class Counting(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            for arg in args:
                parts = arg if isinstance(arg, tuple) else [arg]
                uploads.extend(part.size for part in parts if isinstance(part, np.ndarray))
            return function(*args, **(kwargs or {}))

    data, model = torch.tensor(X), TensorSketchTucker(3, method=method, random_state=0)
    expected = model.fit(X).reconstruct()
    with Counting():
        model.fit(data)
    # Each of the two sketches has buckets and signs. The rest are a few numbers for each factor.
    assert sum(size > max(X.shape) for size in uploads) == 4
    assert sum(uploads) < X.size / 100
    assert_allclose(model.reconstruct(), expected, atol=1e-8)

"""A sparse tensor and its products answer each operation as naive code does on the dense copy."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from support import leading, multiply, projection_error, tiny_branches, transposed, unfold

from sktucker._tensors.ranks import ErrorBudget
from sktucker._tensors.sparse import Entries, SparseTensor
from sktucker._tensorsketch.design import CoreOperator, FrequencyOperator
from sktucker._tensorsketch.sketch import TensorSketch
from sktucker._tensorsketch.sketching import take_sketches
from sktucker.embeddings import CountSketchEmbedding, GaussianEmbedding
from sktucker.embeddings._base import draw_map


def random_case(seed):
    """Draw a shape, skewed entries with repeats, centring, and a kind of map for each axis."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([1, 3, 6, 11, 20], rng.integers(2, 5)).tolist())
    shape = (shape[0], 150, *shape[2:3]) if seed % 7 == 0 else shape
    count = int(rng.integers(1, np.prod(shape) // 2 + 2))
    coords = [rng.permutation(n)[(n * 0.9 * rng.random(count) ** 2).astype(int)] for n in shape]
    values, dense = rng.standard_normal(count) + 1, np.zeros(shape)
    np.add.at(dense, tuple(coords), values)
    X = SparseTensor.open(Entries(shape, coords, values))
    if seed % 2:
        assert_allclose(X.mean(), dense.mean(0), atol=1e-12)
        mean = dense.mean(0) + (seed % 4 == 1) * rng.standard_normal(shape[1:])
        X, dense = X.centered(mean), dense - mean
    for _ in range(seed % 3):
        kinds = rng.choice([None, None, GaussianEmbedding(), CountSketchEmbedding()], len(shape))
        pairs = zip(kinds, X.shape, strict=True)
        maps = [kind and draw_map(kind, n, (n + 1) // 2, rng) for kind, n in pairs]
        X, dense = X.times(maps), multiply(dense, [A and A.transposed().T for A in maps])
    return X, dense, rng


@pytest.fixture(params=range(60))
def case(request):
    small = tiny_branches() if request.param % 5 else contextlib.nullcontext()
    with small, config_context(working_memory=0.01 if request.param % 4 < 2 else 100):
        yield random_case(request.param)


def test_values_norms_cross_products_and_sketches(case):
    X, dense, rng = case
    assert X.shape == dense.shape
    assert X.squared_norm == pytest.approx(np.sum(dense**2), abs=1e-10)
    assert_allclose(X.to_array(), dense, atol=1e-10)
    sketch = TensorSketch.draw(X.shape, 7, rng)
    for axis in range(dense.ndim):
        other = rng.standard_normal(dense.shape).take([0, 0], axis)
        wanted = unfold(dense, axis) @ unfold(other, axis).T
        assert_allclose(X.cross(other, axis), wanted, atol=1e-9)
        one, whole = take_sketches(X, [(sketch, axis), (sketch, None)])
        assert_allclose(one, sketch.joint(axis).apply(unfold(dense, axis), 1), atol=1e-9)
        assert_allclose(whole, sketch.joint(None).apply(dense.ravel(), 0), atol=1e-9)


def test_leading_vectors_and_residuals(case):
    X, dense, _ = case
    slack = 1e-8 * np.sum(dense**2) + 1e-20
    for axis, length in enumerate(dense.shape):
        energies = np.linalg.svd(unfold(dense, axis), compute_uv=False) ** 2
        for rank in (min(2, length), length, ErrorBudget(energies[2:].sum() + slack)):
            vectors = X.leading_vectors(axis, rank).vectors
            width = vectors.shape[1]
            assert width <= 2 if isinstance(rank, ErrorBudget) else width == rank
            assert_allclose(vectors.T @ vectors, np.eye(width), atol=1e-9)
            kept = np.sum((vectors.T @ unfold(dense, axis)) ** 2)
            assert kept == pytest.approx(energies[:width].sum(), abs=slack)
    factors = [leading(dense, axis, 2 if axis != 2 else None) for axis in range(dense.ndim)]
    core = multiply(dense, transposed(factors))
    assert X.split(factors)[1] == pytest.approx(projection_error(dense, factors), abs=1e-10)
    distance = np.linalg.norm(dense - multiply(0.9 * core, factors))
    assert X.residual(0.9 * core, factors) == pytest.approx(distance, abs=1e-10)


@pytest.mark.parametrize("size", [16, 17])
def test_both_ways_to_sketch_a_core_agree(size):
    rng = np.random.default_rng(0)
    shape, ranks = (7, 6, 5, 4), (2, 3, 2, 2)
    sketch = TensorSketch.draw(shape, size, rng)
    factors = [rng.standard_normal(pair) for pair in zip(shape, ranks, strict=True)]
    core, sketched = rng.standard_normal(ranks), rng.standard_normal(size)
    wanted = sketch.joint(None).apply(multiply(core, factors).ravel(), 0)
    ours, theirs = (
        FrequencyOperator(sketch, factors),
        CoreOperator(sketch, sketch.joint(0), factors),
    )
    assert_allclose(ours.forward(core), wanted, atol=1e-10)
    assert_allclose(ours.adjoint(sketched), theirs.adjoint(sketched), atol=1e-10)

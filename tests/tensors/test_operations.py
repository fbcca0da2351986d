"""Every kind of tensor answers each operation as naive code does on the full array."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from support import leading, multiply, projection_error, tiny_pieces, transposed, unfold

from sktucker._kernels.maps import DenseMap
from sktucker._passes import open_reader
from sktucker._solvers.hosvd import hosvd
from sktucker._solvers.pipeline import Settings, fit_converged
from sktucker._solvers.stopping import StoppingRule
from sktucker._tensors import ArrayTensor, DenseTensor, TuckerForm, tensor_of
from sktucker._tensors.ranks import ErrorBudget
from sktucker._tensorsketch.sketch import TensorSketch
from sktucker._tensorsketch.sketching import take_sketches
from sktucker.embeddings import CountSketchEmbedding, SRHTEmbedding
from sktucker.embeddings._base import draw_map

SHAPE, RANKS = (14, 9, 5, 8), (3, 3, 2, 4)
AXES = range(len(SHAPE))


def orthonormal(ranks, seed):
    rng = np.random.default_rng(seed)
    pairs = zip(SHAPE, ranks, strict=True)
    return [rank and np.linalg.qr(rng.standard_normal((n, rank)))[0] for n, rank in pairs]


CORE, FACTORS = (
    np.random.default_rng(0).standard_normal((6, 5, 5, 6)),
    orthonormal((6, 5, None, 6), 1),
)
FULL = multiply(CORE, FACTORS)


@pytest.fixture(params=["array", "whole", "blocks", "file", "dask", "tucker form"])
def X(request, tmp_path):
    np.save(tmp_path / "X.npy", FULL)
    forms = {"file": np.load(tmp_path / "X.npy", "r"), "dask": da.from_array(FULL, 5)}
    with (
        tiny_pieces(2**18 if request.param == "whole" else 400),
        config_context(working_memory=0.05),
    ):
        if request.param == "tucker form":
            yield TuckerForm(tensor_of(CORE), FACTORS)
        elif request.param == "array":
            yield ArrayTensor(FULL)
        else:
            yield DenseTensor(open_reader(forms.get(request.param, FULL)))


@pytest.mark.parametrize("embedding", [SRHTEmbedding(), CountSketchEmbedding()], ids=repr)
@pytest.mark.parametrize(
    "sizes", [(8, 3, None, 7), (None, 7, 2, None), (2, None, None, None)], ids=str
)
def test_products_and_norms(X, embedding, sizes):
    rng = np.random.default_rng(0)
    maps = [m and draw_map(embedding, n, m, rng) for n, m in zip(SHAPE, sizes, strict=True)]
    expected = multiply(FULL, [each and each.adjoint(np.eye(each.shape[0])).T for each in maps])
    product = X.times(maps)
    assert product.shape == expected.shape
    assert product.squared_norm == pytest.approx(np.sum(expected**2))
    assert_allclose(product.to_array(), expected, atol=1e-12)
    assert_allclose(X.to_array(), FULL, atol=1e-12)


@pytest.mark.parametrize("axis", AXES)
def test_leading_vectors_and_cross_products(X, axis):
    values, wanted = np.linalg.svd(unfold(FULL, axis))[1], leading(FULL, axis, 3)
    for rank in (3, ErrorBudget(1.001 * np.sum(values[3:] ** 2))):
        found = X.leading_vectors(axis, rank, orthonormal((3,) * 4, 2)[axis])
        assert_allclose(found.vectors @ found.vectors.T, wanted @ wanted.T, atol=1e-9)
        assert_allclose(found.energies, values[:3] ** 2)
    every = X.leading_vectors(axis, SHAPE[axis]).vectors
    assert_allclose(every.T @ every, np.eye(SHAPE[axis]), atol=1e-9)
    other = np.random.default_rng(3).standard_normal(SHAPE).take([0, 1], axis)
    assert_allclose(X.cross(other, axis), unfold(FULL, axis) @ unfold(other, axis).T, atol=1e-12)


def test_partial_products_see_each_update(X):
    factors, updates, seen = orthonormal(RANKS, 2), orthonormal(RANKS, 3), []
    for axis, partial in X.projected_on_all_but_each(factors, RANKS):
        others = [None if at == axis else factor.T for at, factor in enumerate(factors)]
        assert_allclose(partial.to_array(), multiply(FULL, others), atol=1e-12)
        factors[axis] = updates[axis]
        seen.append(axis)
    assert seen == list(AXES)


@pytest.mark.parametrize("ranks", [RANKS, (None, 3, 2, None)], ids=str)
@pytest.mark.parametrize("estimate", [0, 10])
def test_residuals_whatever_the_estimate(X, ranks, estimate):
    for factors in (orthonormal(ranks, 2), FACTORS):
        core = multiply(FULL, transposed(factors))
        projected, error = X.split(factors, estimate)
        assert_allclose(projected.to_array(), core, atol=1e-12)
        assert error == pytest.approx(projection_error(FULL, factors), abs=1e-12)
        for other in (core, 0.9 * core):
            distance = np.linalg.norm(FULL - multiply(other, factors))
            assert X.residual(other, factors, estimate) == pytest.approx(distance, abs=1e-12)


def test_several_products_and_sketches_at_once(X):
    rng = np.random.default_rng(0)
    A, sketch = rng.standard_normal((2, 9)), TensorSketch.draw(SHAPE, 11, rng)
    products = X.times_each([[None, DenseMap(sign * A), None, None] for sign in (1, -1)])
    for sign, product in zip((1, -1), products, strict=True):
        assert_allclose(product.to_array(), sign * multiply(FULL, [None, A]), atol=1e-12)
    *unfoldings, whole = take_sketches(X, [(sketch, axis) for axis in (*AXES, None)])
    assert_allclose(whole, sketch.joint(None).apply(FULL.ravel(), 0), atol=1e-12)
    for axis, got in enumerate(unfoldings):
        assert_allclose(got, sketch.joint(axis).apply(unfold(FULL, axis), 1), atol=1e-12)


def test_solvers_do_not_depend_on_the_kind(X):
    for solve in (
        lambda tensor: hosvd(tensor, RANKS, sequential=False),
        lambda tensor: hosvd(tensor, RANKS, sequential=True),
        lambda tensor: fit_converged(
            tensor, RANKS, Settings("hosvd", StoppingRule(1e-3, 50), None)
        ),
    ):
        result = solve(X)
        assert result.error == pytest.approx(solve(tensor_of(FULL)).error)
        assert result.error == pytest.approx(
            np.linalg.norm(FULL - multiply(result.core, result.factors))
        )

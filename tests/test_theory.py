"""The paper's lemma, propositions and bounds, checked numerically."""

import itertools
import math

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import multiply, noisy, unfold

from sktucker import TuckerHOOI, theory
from sktucker.embeddings import CountSketchEmbedding, GaussianEmbedding, SRHTEmbedding

SHAPE, RANKS = (700, 600, 500), (3, 2, 3)


@pytest.fixture(params=[SRHTEmbedding(), GaussianEmbedding(), CountSketchEmbedding()], ids=repr)
def embedding(request):
    return request.param


@pytest.fixture(params=range(5))
def rng(request):
    return np.random.default_rng(request.param)


def draw(embedding, n, m, rng):
    A = embedding.draw(n, m, rng)
    return A.toarray() if scipy.sparse.issparse(A) else A


def tucker_parts(rng, shape):
    factors = [
        np.linalg.qr(rng.standard_normal(pair))[0] for pair in zip(shape, RANKS, strict=True)
    ]
    return rng.standard_normal(RANKS), factors


def jl_epsilon(A, factor):
    """The least epsilon for which A embeds the columns, their sums and differences."""
    pairs = itertools.combinations(factor.T, 2)
    vectors = [*factor.T, *(a + sign * b for a, b in pairs for sign in (1, -1))]
    return max(abs(np.sum((A @ x) ** 2) / np.sum(x**2) - 1) for x in vectors)


def test_lemma_on_mode_products(embedding, rng):
    core, factors = tucker_parts(rng, (12, 10, 8))
    B = draw(embedding, 12, 7, rng)
    product = multiply(multiply(core, factors), [B])
    norms = np.linalg.norm(B @ factors[0], axis=0)
    # As printed, the new factor lacks the B, and so has the wrong number of rows.
    new_factors = [B @ factors[0] / norms, *factors[1:]]
    assert_allclose(multiply(core * norms[:, None, None], new_factors), product, atol=1e-12)
    inner = (B @ factors[0]).T @ (B @ factors[0])
    cosine = max(abs(inner[r, s]) / (norms[r] * norms[s]) for r, s in [(0, 1), (0, 2), (1, 2)])
    assert_allclose(theory.modewise_coherence(new_factors), [cosine, 0, 0], atol=1e-12)
    psi = unfold(core, 0) @ np.kron(factors[1], factors[2]).T
    assert np.sum(product**2) == pytest.approx(np.sum(psi @ psi.T * inner))


@pytest.mark.parametrize("orthogonal", [True, False])
def test_proposition_on_one_embedding(embedding, rng, orthogonal):
    core, factors = tucker_parts(rng, (700, 10, 8))
    if not orthogonal:
        factors[0] = factors[0] @ np.array([[1, 0.8, 0], [0, 0.6, 0], [0, 0, 1]])
    A = draw(embedding, 700, 400, rng)
    epsilon, embedded = jl_epsilon(A, factors[0]), A @ factors[0]
    assert np.all(np.abs(np.linalg.norm(embedded, axis=0) - 1) <= epsilon)
    before, after = theory.coherence(factors), theory.coherence([embedded, *factors[1:]])
    assert after <= (before + epsilon) / (1 - epsilon)
    assert (after <= epsilon / (1 - epsilon)) == orthogonal  # the bound as printed
    errors = embedded.T @ embedded - factors[0].T @ factors[0]
    Y, psi = multiply(core, factors), unfold(core, 0) @ np.kron(factors[1], factors[2]).T
    change = np.sum(multiply(Y, [A]) ** 2) - np.sum(Y**2)
    assert np.abs(errors).max() <= epsilon * (1 + 1e-12)
    assert change == pytest.approx(np.sum(errors * (psi @ psi.T)))


def test_proposition_on_all_embeddings(embedding, rng):
    core, factors = tucker_parts(rng, SHAPE)
    maps = [draw(embedding, n, n - 50, rng) for n in SHAPE]
    epsilon = 3 * max(jl_epsilon(A, factor) for A, factor in zip(maps, factors, strict=True))
    assert epsilon < 1
    bound = 3 * epsilon * math.exp(epsilon * (2 + 3 + 2 / 3)) / (1 + epsilon / 6)
    # The triangular part of A G has the same effect on norms.
    roots = [np.linalg.qr(A @ factor)[1] for A, factor in zip(maps, factors, strict=True)]
    norm, embedded = np.linalg.norm(core), np.linalg.norm(multiply(core, roots))
    assert abs(norm**2 - embedded**2) <= bound * norm**2
    tiny = 1e-4  # as printed, the second norm is not squared, which fails at small scale
    assert abs((tiny * norm) ** 2 - tiny * embedded) > bound * (tiny * norm) ** 2


def test_bounds_follow_the_formulas():
    # 2 * 5**2 * 2**2 / 0.5**2 = 800, times ln(500) = 6.2146 and ln(80) = 4.3820
    assert theory.exact_embedding_dims((5, 2), 0.5, 0.1, constant=2) == (4972, 3506)
    # p = 20 and 4 * 20 / 0.25 = 320, times ln(2 * 41 * 8 / 0.1) and ln(2 * 41 * 2813 / 0.1)
    arguments = (10, 8), (2, 2), 0.5, 0.1
    assert theory.inexact_embedding_dims(*arguments, constant=1) == (2813, 4689)
    # 27 * 20 / 0.25 = 2160, times ln(40 / 0.1 ** (1 / 3)) = 4.4564
    assert theory.inexact_embedding_dims(*arguments, constant=1, simplified=True) == (9626, 9626)


def test_admissible_ranges():
    assert theory.max_epsilon((1, 1)) == pytest.approx(math.log(2) / 2)
    assert theory.max_epsilon((1, 1), exact=False) == pytest.approx(math.log(2))
    for epsilon, eta, constant, message in [
        (0.35, 0.1, 1, "epsilon <= 0.3466"),
        (0, 0.1, 1, "epsilon"),
        (0.3, 1, 1, "eta"),
        (0.3, 0.1, 0, "constant"),
    ]:
        with pytest.raises(ValueError, match=message):
            theory.exact_embedding_dims((1, 1), epsilon, eta, constant=constant)
    with pytest.raises(ValueError, match=r"2 \* rank"):
        theory.inexact_embedding_dims((4, 8), (2, 2), 0.5, 0.1, constant=1, simplified=True)


def test_distortion_of_a_tensor_and_of_a_model(embedding):
    X, rng = noisy(noise=0), np.random.default_rng(0)
    maps = [draw(embedding, n, n // 2, rng) for n in X.shape]
    expected = abs(np.sum(multiply(X, maps) ** 2) / np.sum(X**2) - 1)
    for subject in (X, X * 1e200, TuckerHOOI(4).fit(X)):
        measured = theory.distortion(subject, 0.5, embedding=embedding, n_draws=3, random_state=0)
        assert measured.shape == (3,) and measured[0] == pytest.approx(expected)
    assert theory.distortion(X, 1, embedding=embedding).max() < 1e-12

import itertools

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from numpy.testing import assert_allclose
from peak_memory import peak_bytes
from sklearn.model_selection import GridSearchCV
from support import assert_same_model, multiply, noisy

from sktucker import RandomizedTuckerHOOI
from sktucker._kernels.products import along
from sktucker.embeddings import CountSketchEmbedding, Embedding, GaussianEmbedding, SRHTEmbedding
from sktucker.embeddings._base import draw_batched_map, draw_map

FAMILIES = [SRHTEmbedding(), GaussianEmbedding(), CountSketchEmbedding()]


class SparseSigns(Embedding):
    def __init__(self, density=0.5):
        self.density = density

    def draw(self, n, m, rng):
        kept = rng.random((m, n)) < self.density
        return kept * rng.choice([-1, 1], (m, n)) / np.sqrt(m * self.density)


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.mark.matrix("GaussianEmbedding()", "CountSketchEmbedding()")
@pytest.mark.parametrize("embedding", FAMILIES, ids=repr)
def test_squared_norms_are_kept_on_average(embedding):
    rng = np.random.default_rng(0)
    draws = [dense(embedding.draw(9, 4, rng)) for _ in range(4000)]
    assert_allclose(np.mean([A.T @ A for A in draws], axis=0), np.eye(9), atol=0.05)


@pytest.mark.parametrize("embedding", FAMILIES, ids=repr)
def test_fast_form_equals_the_drawn_matrix(embedding):
    A = dense(embedding.draw(12, 5, np.random.default_rng(0)))
    fast = draw_map(embedding, 12, 5, np.random.default_rng(0))
    X = noisy((7, 12, 3))
    assert_allclose(fast.apply(X, 1), multiply(X, [None, A]), atol=1e-12)
    assert_allclose(fast.adjoint(np.eye(5)), A.T, atol=1e-12)
    assert_allclose(fast.columns(slice(3, 8)).apply(np.eye(5), 0), A[:, 3:8], atol=1e-12)


@pytest.mark.parametrize("embedding", FAMILIES, ids=repr)
def test_long_axis_is_embedded_in_segments_that_keep_norms(embedding):
    rng = np.random.default_rng(0)
    axis_map, vectors = draw_map(embedding, 5000, 2001, rng), rng.standard_normal((5000, 50))
    embedded = axis_map.apply(vectors, 0)
    assert len(axis_map.segments()) == 4 and embedded.shape == (2001, 50)
    assert np.sum(embedded**2) == pytest.approx(np.sum(vectors**2), rel=0.02)
    assert np.sum(axis_map.adjoint(embedded) * vectors) == pytest.approx(np.sum(embedded**2))


def test_srht_is_distinct_rows_of_a_signed_dct():
    A = SRHTEmbedding().draw(16, 4, np.random.default_rng(0)) / 2
    cosines = np.abs(scipy.fft.dct(np.eye(16), axis=0, norm="ortho"))
    assert all(np.isclose(cosines, np.abs(row)).all(axis=1).any() for row in A)
    assert_allclose(A @ A.T, np.eye(4), atol=1e-12)


@pytest.mark.parametrize("resample", [True, False])
@pytest.mark.parametrize("name", ["srht", "countsketch"])
def test_structured_embeddings_are_never_dense(name, resample):
    X = noisy((40000, 5, 5), 2)
    model = RandomizedTuckerHOOI(2, dr=0.6, embedding=name, resample=resample, random_state=0)
    assert peak_bytes(lambda: model.fit(X)) < 4 * X.nbytes


@pytest.mark.parametrize("name", ["SRHT", "Gaussian", "CountSketch"])
def test_names_and_objects_agree(name):
    (embedding,) = [each for each in FAMILIES if type(each).__name__.startswith(name)]
    by_name, by_object = (
        RandomizedTuckerHOOI(3, embedding=choice, variant="re*", random_state=0).fit(noisy())
        for choice in (name, embedding)
    )
    assert_same_model(by_name, by_object, atol=0)


@pytest.mark.parametrize("variant", ["RE", "RE*"])
@pytest.mark.parametrize("resample", [True, False, "auto"])
def test_own_embedding_recovers_exact_rank(variant, resample):
    model = RandomizedTuckerHOOI(
        3, embedding=SparseSigns(), variant=variant, resample=resample, random_state=0
    )
    assert model.fit(noisy((40, 20, 20), 3, noise=0)).relative_error_ < 1e-12


def test_embedding_parameters_work_in_a_grid():
    model = RandomizedTuckerHOOI(3, embedding=SparseSigns(), random_state=0)
    search = GridSearchCV(model, {"embedding__density": [0.3, 1.0]}, cv=2).fit(noisy())
    assert len(set(search.cv_results_["mean_test_score"])) == 2


@pytest.mark.parametrize("parent", [SRHTEmbedding, CountSketchEmbedding, Embedding])
@pytest.mark.parametrize("resample", [True, False])
def test_bad_draw_is_refused_before_any_pass(parent, resample, capsys):
    class Transposed(parent):
        def draw(self, n, m, rng):
            return np.ones((n, m))

    model = RandomizedTuckerHOOI(3, embedding=Transposed(), resample=resample, verbose=1)
    with pytest.raises(ValueError, match=r"returned shape \(40, 20\).*\(20, 40\)"):
        model.fit(noisy())
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("embedding", FAMILIES, ids=repr)
@pytest.mark.parametrize("n, m", [(40, 20), (101, 37), (250, 199), (500, 9)])
def test_a_batched_map_is_its_matrix_and_keeps_norms(embedding, n, m):
    rng = np.random.default_rng(0)
    axis_map = draw_batched_map(embedding, n, m, rng)
    A = axis_map.transposed().T
    assert A.shape == axis_map.shape == (m, n)
    for axis, layout in itertools.product(range(3), (np.ascontiguousarray, np.asfortranarray)):
        X = layout(np.moveaxis(rng.standard_normal((n, 3, 4)), 0, axis))
        assert_allclose(axis_map.apply(X, axis), multiply(X, along(axis, A, 3)), atol=1e-12)
    vector = np.ones(n) / np.sqrt(n)
    norms = [
        np.sum(draw_batched_map(embedding, n, m, rng).apply(vector, 0) ** 2) for _ in range(300)
    ]
    assert np.mean(norms) == pytest.approx(1, abs=0.1)

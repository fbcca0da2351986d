"""NonNegativeTucker against planted models, SciPy's NNLS, scikit-learn's NMF and TensorLy."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy.optimize import linear_sum_assignment, nnls
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from support import Spy, model_error, multiply, tiny_pieces, unfold
from tensorly.decomposition import non_negative_tucker_hals

import sktucker
from sktucker import NonNegativeTucker
from sktucker.metrics import holdout_scorer
from sktucker.theory import distortion

RANKS = [3, (4, 3, 2), (None, 3, 2), (3, None, 2), (None, None, 3), (None,) * 3, (3, 20, 16)]


def planted(shape=(30, 20, 16), ranks=(4, 3, 3), seed=0, noise=0.0, density=0.4):
    rng = np.random.default_rng(seed)
    pairs = zip(shape, ranks, strict=True)
    factors = [rng.random(pair) * (rng.random(pair) < density) for pair in pairs]
    core = np.zeros(ranks)
    while any(np.linalg.matrix_rank(unfold(core, axis)) < r for axis, r in enumerate(ranks)):
        core = rng.uniform(0.2, 1, ranks) * (rng.random(ranks) < 0.3)
    X = multiply(core, factors)
    return X + noise * X.std() * rng.standard_normal(shape), factors


def noisy(**options):
    return planted(noise=0.3, **options)[0]


@pytest.mark.matrix(
    "0-3", "0-(None, None, 3)", "0-(3, 20, 16)", "0.01-(None, 3, 2)", "0.01-(3, None, 2)"
)
@pytest.mark.parametrize("rank", RANKS, ids=str)
@pytest.mark.parametrize("alpha", [0, 0.01])
def test_attributes_and_coordinates(rank, alpha):
    X, new = np.split(noisy(shape=(34, 20, 16)), [30])
    model = NonNegativeTucker(rank, alpha=alpha).fit(X)
    assert X.min() < 0 <= model.core_.min()
    for axis, factor in enumerate(model.factors_):
        assert (factor is None) == (model.rank_[axis] is None)
        if factor is not None:
            assert factor.min() >= 0
            assert_allclose(np.linalg.norm(factor, axis=0), 1)
            assert np.all(np.diff(np.linalg.norm(unfold(model.core_, axis), axis=1)) <= 0)
    error, norm = model_error(model, X), np.linalg.norm(X)
    assert model.reconstruction_error_ == pytest.approx(error)
    alone = np.prod([n for n, r in zip(X.shape, model.rank_, strict=True) if r is None])
    objective = error**2 / 2 + alpha * norm * model.core_.sum() / np.sqrt(alone)
    assert model.error_history_[-1] ** 2 / 2 == pytest.approx(objective)
    assert np.all(np.diff(model.error_history_) <= 0) and model.n_iter_ == len(model.error_history_)
    assert_allclose(model.reconstruct(), tl.tucker_to_tensor(model.to_tensorly()), atol=1e-12)

    width = model.transform(new).shape[1]
    basis = unfold(model.inverse_transform(np.eye(width)), 0)
    assert basis.min() >= 0
    assert_allclose(np.linalg.norm(basis[basis.any(axis=1)], axis=1), 1)
    codes, residuals = zip(*(nnls(basis.T, sample.ravel()) for sample in new), strict=True)
    assert_allclose(model.transform(new) @ basis, codes @ basis, atol=1e-8)
    assert model.transform(new).min() >= 0
    assert_allclose(model.score_samples(new), np.negative(residuals))
    assert -model.score(X) <= model.relative_error_ + 1e-12
    assert_array_equal(NonNegativeTucker(rank, alpha=alpha).fit_transform(X), model.transform(X))


@pytest.mark.matrix("(40, 30, 25)-(3, 3, 3)-0.5")
@pytest.mark.parametrize(
    "shape, ranks, density",
    [
        ((60, 50, 40), (6, 5, 4), 0.4),
        ((40, 30, 25), (3, 3, 3), 0.5),
        ((30, 25, 20, 20), (3, 4, 2, 3), 0.3),
    ],
    ids=str,
)
def test_planted_factors_are_found(shape, ranks, density):
    def is_found(seed):
        X, truth = planted(shape, ranks, seed, density=density)
        model, cosines = NonNegativeTucker(ranks).fit(X), []
        for ours, theirs in zip(model.factors_, truth, strict=True):
            pairs = ours.T @ theirs / np.linalg.norm(theirs, axis=0)
            cosines.extend(pairs[linear_sum_assignment(-pairs)])
        return model.relative_error_ < 1e-3 and min(cosines) > 0.99

    assert sum(map(is_found, range(10))) >= 9


@pytest.mark.matrix("digits-3", "spiky-10")
@pytest.mark.parametrize("rank", [3, 10])
@pytest.mark.parametrize("data", ["digits", "spiky"])
def test_matrices_are_fitted_as_well_as_by_nmf(data, rank):
    X = load_digits().data if data == "digits" else np.random.default_rng(0).pareto(3, (300, 200))
    theirs = NMF(rank, tol=1e-5, max_iter=5000, random_state=0).fit(X).reconstruction_err_
    assert NonNegativeTucker(rank).fit(X).reconstruction_error_ < 1.01 * theirs


@pytest.mark.parametrize("seed", range(3))
def test_close_fits_of_matrices_do_not_stop_early(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((100, 5)) @ rng.random((5, 80)) + 0.01 * rng.random((100, 80))
    noise_floor = np.linalg.norm(np.linalg.svd(X, compute_uv=False)[5:])
    assert NonNegativeTucker(5).fit(X).reconstruction_error_ < 1.01 * noise_floor


@pytest.mark.exhaustive
def test_no_column_of_a_matrix_is_wasted():
    model = NonNegativeTucker(30).fit(load_digits().data)
    assert np.linalg.cond(model.core_) < 100 and np.count_nonzero(model.core_) == 30


@pytest.mark.exhaustive
def test_faces_are_fitted_as_well_as_by_tensorly(faces):
    X = faces[:100, ::3, ::3].copy()
    theirs = tl.tucker_to_tensor(non_negative_tucker_hals(X, [5] * 3, 100, random_state=0))
    assert NonNegativeTucker(5).fit(X).reconstruction_error_ <= np.linalg.norm(X - theirs)


@pytest.mark.exhaustive
def test_the_compression_does_not_limit_the_fit(faces, monkeypatch):
    X = unfold(faces, 0)[:, ::8]
    ours = NonNegativeTucker(10).fit(X).relative_error_
    whole = lambda X, *_: sktucker._tensors.TuckerForm.of(X, [None, None])  # noqa: E731
    monkeypatch.setattr("sktucker._nonnegative.solver._oversampled_form", whole)
    assert ours < 1.005 * NonNegativeTucker(10).fit(X).relative_error_


@pytest.mark.matrix("1e-200")
@pytest.mark.parametrize("scale", [1e-200, 1e3, 1e200])
def test_alpha_empties_the_core_whatever_the_scale(scale):
    X = noisy()
    plain, sparser = (NonNegativeTucker(4, alpha=alpha).fit(X) for alpha in (0, 0.03))
    assert np.count_nonzero(sparser.core_) < 0.6 * np.count_nonzero(plain.core_)
    scaled = NonNegativeTucker(4, alpha=0.03).fit(X * scale)
    assert_allclose(scaled.reconstruct() / scale, sparser.reconstruct(), atol=1e-6)
    assert_allclose(scaled.transform(X * scale) / scale, sparser.transform(X), atol=1e-5)


def test_dead_columns_are_revived():
    X, truth = planted()
    X[:, -1], start = 0, [factor.copy() for factor in truth]
    start[1][:, 1:] = np.eye(20)[:, -1:]  # these see nothing of the data
    assert NonNegativeTucker((4, 3, 3), init=start).fit(X).relative_error_ < 1e-3


def test_fits_that_cannot_be_had_warn():
    X = noisy()
    for model, data in ((NonNegativeTucker(3, alpha=1.0), X), (NonNegativeTucker(3), -abs(X))):
        with pytest.warns(UserWarning, match="empty core"):
            assert not model.fit_transform(data).any()
    assert not NonNegativeTucker(3).fit_transform(X * 0).any()
    with pytest.warns(UserWarning, match="short of rank=0.99"):
        NonNegativeTucker(0.99).fit(X[:8, :6, :5] - X.mean())
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        assert NonNegativeTucker(3, max_iter=3).fit(X).n_iter_ == 3
    with pytest.raises(ValueError, match="alpha must be"):
        NonNegativeTucker(alpha=-1).fit(X)


def test_a_share_is_kept_with_small_ranks():
    model = NonNegativeTucker(0.98).fit(planted(noise=0.05)[0])
    assert model.relative_error_**2 <= 0.02 and max(model.rank_) <= 5


@pytest.mark.parametrize("seed", range(4))
def test_the_ranks_for_a_share_are_those_of_the_core(seed):
    model = NonNegativeTucker(0.8).fit(np.random.default_rng(seed).random((30, 20, 3)))
    assert model.rank_ == model.core_.shape


def test_seeds_repeat():
    fits = [NonNegativeTucker(3, init="random", random_state=s).fit(noisy()) for s in (1, 1, 2)]
    assert_array_equal(fits[0].core_, fits[1].core_)
    assert not np.array_equal(fits[0].core_, fits[2].core_)


@pytest.mark.matrix("file-3", "dask-(None, 3, 3)", "sparse-3", "float32-(None, 3, 3)")
@pytest.mark.parametrize("rank", [3, (None, 3, 3)], ids=str)
@pytest.mark.parametrize(
    "kind",
    [
        "file",
        "dask",
        "sparse",
        "float32",
        "torch",
        pytest.param("jax", marks=pytest.mark.exhaustive),
    ],
)
def test_input_types(kind, rank):
    X = noisy().clip(0)
    expected = NonNegativeTucker(rank).fit(X)
    data = {
        "file": lambda: Spy(X),
        "dask": lambda: da.from_array(X, 10),
        "sparse": lambda: [scipy.sparse.csr_matrix(sample) for sample in X],
        "float32": lambda: X.astype("f4"),
        "torch": lambda: pytest.importorskip("torch").from_numpy(X),
        "jax": lambda: pytest.importorskip("jax.numpy").asarray(X),
    }[kind]()
    with tiny_pieces(2000):
        model = NonNegativeTucker(rank).fit(data)
        codes = model.transform(data)
        assert model.score(data) == pytest.approx(expected.score(X), rel=1e-3)
    assert model.relative_error_ == pytest.approx(expected.relative_error_, rel=1e-3)
    assert_allclose(np.asarray(codes), model.transform(X), atol=1e-3)
    if kind in ("float32", "torch", "jax"):
        for result in (codes, model.core_, model.factors_[1], model.inverse_transform(codes)):
            assert type(result) is type(data) and result.dtype == data.dtype


def test_a_file_is_read_a_few_times_however_many_sweeps():
    store = Spy(planted((600, 60, 50), noise=0.1)[0], rows=50)
    assert NonNegativeTucker((4, 3, 3), tol=1e-7).fit(store).n_iter_ > 10
    assert store.passes <= 4


def test_large_sparse_counts():
    rng = np.random.default_rng(0)
    groups = np.repeat([0, 1, 2], [3000, 2000, 1000])
    first, second, third = 100 * groups + rng.integers(0, 8, (3, len(groups)))
    X = scipy.sparse.coo_array((np.ones(6000), (first, 10**4 * second + third)), (10**4, 10**8))
    model = NonNegativeTucker(3, sample_shape=(10**4, 10**4)).fit(X)
    for factor in model.factors_:
        assert [set(np.flatnonzero(column > 0.01) // 100) for column in factor.T] == [{0}, {1}, {2}]
    assert -model.score(X) == pytest.approx(model.relative_error_, rel=1e-3)


def test_holdout_scorer_finds_the_planted_rank():
    X = planted((60, 20, 16), (4, 3, 3), noise=0.5)[0]
    grid = {"rank": [(None, r, r) for r in (2, 3, 6)]}
    search = GridSearchCV(NonNegativeTucker(), grid, scoring=holdout_scorer(), cv=2).fit(X)
    assert search.best_params_["rank"] == (None, 3, 3)


def test_saving_checks_what_holds_for_this_model(tmp_path):
    X, path = noisy(), tmp_path / "model.npz"
    model = NonNegativeTucker((3, None, 2)).fit(X)
    sktucker.save(model, path)
    assert_equal(vars(sktucker.load(path)), vars(model))
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(X), model.transform(X))
    with np.load(path) as file:
        arrays = dict(file)
    for name, factor, message in (("core_", -1, "negative"), ("factors_.2", 2, "unit norm")):
        np.savez(path, **arrays | {name: factor * arrays[name]})
        with pytest.raises(ValueError, match=message):
            sktucker.load(path)


def test_nothing_assumes_orthonormal_factors():
    model = NonNegativeTucker(3).fit(X := noisy())
    for name in ("singular_values_", "explained_variance_ratio_", "truncate"):
        assert not hasattr(model, name)
    with pytest.raises(ValueError, match="no singular values"):
        sktucker.plot.plot_spectra(model)
    options = {"n_draws": 3, "random_state": 0}
    assert_allclose(distortion(model, **options), distortion(model.reconstruct(), **options))
    assert len(sktucker.plot.plot_factors(model)) == 3
    rebuilt = sktucker.plot.plot_reconstruction(model, X)[1].images[0].get_array()
    assert_allclose(rebuilt, model.inverse_transform(model.transform(X[:1]))[0])

"""Sparse input gives what its dense copy gives, in memory that follows the nonzeros."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.sparse
import sparse
from numpy.testing import assert_allclose, assert_array_equal
from peak_memory import peak_bytes
from sklearn.base import clone
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sparse_tensors import flights
from support import (
    EVERY,
    EXACT,
    MAIN,
    assert_orthonormal,
    assert_same_model,
    assert_valid_factors,
    but,
    each,
    model_error,
    tiny_branches,
)

import sktucker
from sktucker import (
    RandomizedTuckerHOOI,
    RobustTucker,
    TensorSketchTucker,
    TuckerCV,
    TuckerHOOI,
    TuckerHOSVD,
)
from sktucker.metrics import holdout_scorer, reconstruction_error, reconstruction_scorer
from sktucker.theory import distortion

AUTO = {"auto": RandomizedTuckerHOOI(dr="auto", random_state=0)}


def clusters(shape, n_clusters=4, background=300, seed=0):
    """Return the coordinates of records that fall into a few blocks, or anywhere."""
    rng = np.random.default_rng(seed)
    blocks = [
        [rng.choice(rng.integers(0, n, 4), 400 // (1 + number)) for n in shape]
        for number in range(n_clusters)
    ]
    return np.hstack([*blocks, [rng.integers(0, n, background) for n in shape]])


def counts(shape=(40, 12, 10), **options):
    dense = np.zeros(shape)
    np.add.at(dense, tuple(clusters(shape, **options)), 1)
    return dense


def flat(dense):
    return scipy.sparse.csr_array(dense.reshape(len(dense), -1))


def flat_records(shape, **options):
    first, *rest = clusters(shape, **options)
    places = first, np.ravel_multi_index(rest, shape[1:])
    return scipy.sparse.coo_array((np.ones(len(first)), places), (shape[0], np.prod(shape[1:])))


@pytest.mark.matrix(
    "False-3-RE-countsketch-once",
    "False-0.8-incremental",
    "True-3-st-hosvd",
    "True-(None, 3, 2)-hosvd",
    "True-(None, 3, 2)-ts",
    "True-(3, None, 2)-hooi",
    "True-(3, None, 2)-RE*-srht-redrawn",
    "True-0.8-cv",
)
@each(but(EVERY, "robust") | AUTO)
@pytest.mark.parametrize("rank", [3, (None, 3, 2), (3, None, 2), 0.8], ids=str)
@pytest.mark.parametrize("center", [False, True])
def test_equals_the_dense_copy(make, rank, center):
    X, new = counts(), counts(seed=1)[:7]
    dense = make(rank, center=center).fit(X)
    with tiny_branches():
        model = make(rank, center=center, sample_shape=X.shape[1:]).fit(flat(X))
        assert_same_model(model, dense, atol=1e-5)
        assert_allclose(model.transform(flat(new)), model.transform(new), atol=1e-10)
        assert_allclose(model.score_samples(flat(new)), model.score_samples(new), atol=1e-10)
        assert model.score(flat(new)) == pytest.approx(model.score(new))


@pytest.mark.matrix(
    "False-3-hooi",
    "True-(None, 3, 3)-hosvd",
    "True-3-auto",
    "False-3-RE*-srht-redrawn",
    "True-3-ts",
    "False-(None, 3, 3)-incremental",
)
@each(but(EVERY, "robust") | AUTO)
@pytest.mark.parametrize("rank", [3, (None, 3, 3)], ids=str)
@pytest.mark.parametrize("center", [False, True])
def test_larger_tensors_reach_the_dense_error(make, rank, center):
    X = counts((60, 200, 100))
    model = make(rank, center=center, sample_shape=X.shape[1:]).fit(flat(X))
    dense = make(rank, center=center).fit(X)
    is_exact = isinstance(model, (TuckerHOOI, TuckerHOSVD))
    assert -model.score(flat(X)) <= -dense.score(X) * (1.0001 if is_exact else 1.05)
    assert_valid_factors(model)
    if hasattr(model, "core_"):
        assert model.reconstruction_error_ == pytest.approx(model_error(model, X))


FORMS = {
    **{
        f"{layout}_{kind}": getattr(scipy.sparse, f"{layout}_{kind}")
        for layout in ("csr", "csc", "coo", "bsr", "lil", "dok", "dia")
        for kind in ("matrix", "array")
    },
    **{form.__name__: form.from_numpy for form in (sparse.COO, sparse.DOK, sparse.GCXS)},
    "table": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_on_a_matrix(form):
    X = counts((30, 20))
    assert_same_model(TuckerHOOI(3).fit(FORMS[form](X)), TuckerHOOI(3).fit(X))


@pytest.mark.parametrize("form", ["csr_array", "COO", "table"])
def test_a_robust_model_refuses_sparse_data(form):
    X = counts((30, 20))
    model = RobustTucker(2).fit(X + np.random.default_rng(0).random(X.shape))
    for method in (model.fit, model.transform, model.score):
        with pytest.raises(ValueError, match=r"In sparse X.*pass a dense array"):
            method(FORMS[form](X))


def test_tensors_from_scipy_pydata_xarray_and_lists():
    import xarray as xr

    X = counts()
    forms = [sparse.COO.from_numpy(X), [scipy.sparse.csr_matrix(sample) for sample in X]]
    forms.append(xr.DataArray(forms[0], dims=("a", "b", "c")))
    if hasattr(scipy.sparse.coo_array, "tensordot"):  # it has any number of axes
        forms.insert(0, scipy.sparse.coo_array(X))
    for form in forms:
        model = TuckerHOOI(3).fit(form)
        assert_same_model(model, TuckerHOOI(3).fit(X))
    assert_allclose(model.transform(form.transpose("a", "c", "b")), model.transform(X), atol=1e-10)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i1", "u2", "?"])
def test_duplicates_disorder_and_stored_zeros_in_an_unchanged_input(dtype):
    rows, columns = np.array([[3, 0, 3, 1, 3, 0, 5], [2, 4, 2, 1, 0, 0, 4]])
    values, dense = np.array([100, 2, 100, 0, 5, 1, 3]).astype(dtype), np.zeros((7, 6))
    np.add.at(dense, (rows, columns), values)
    dense = np.minimum(dense, 1) if dtype == "?" else dense
    order = np.argsort(rows, kind="stable")
    coo = scipy.sparse.coo_matrix((values, (rows, columns)), (7, 6))
    starts = np.searchsorted(rows[order], range(8))
    csr = scipy.sparse.csr_matrix((values[order], columns[order], starts), (7, 6))
    for X in (coo, csr):
        before = pickle.dumps(X)
        model = TuckerHOSVD(2, center=True).fit(X)
        assert_same_model(model, TuckerHOSVD(2, center=True).fit(dense), atol=1e-5)
        results = model.core_, model.mean_, model.transform(X), model.score_samples(X)
        assert {result.dtype for result in results} == {np.dtype("f4" if dtype == "f4" else "f8")}
        assert pickle.dumps(X) == before


@each(EXACT)
@pytest.mark.parametrize("shape", [(900, 700), (700, 900)], ids=str)
def test_matrices_equal_truncated_svd_and_pca(make, shape):
    X = flat_records(shape, n_clusters=6, background=5000).tocsr()
    peers = TruncatedSVD(5, algorithm="arpack"), PCA(5, svd_solver="arpack")
    for center, peer in enumerate(peers):
        model = make(5, center=bool(center)).fit(X)
        assert_allclose(abs(model.transform(X)), abs(peer.fit_transform(X)), atol=1e-6)
        assert_allclose(model.singular_values_[0], peer.singular_values_)


@pytest.mark.parametrize("strong, rank", [([9] * 7, 7), ([9] * 7, 4), ([9, 9, 9, 8, 8, 8], 6)])
@pytest.mark.parametrize("weak", [0, 1, 7.9])
def test_repeated_singular_values_are_all_found(strong, rank, weak):
    values = np.concatenate([strong, weak * np.linspace(0.1, 1, 700)])
    model = TuckerHOSVD(rank).fit(scipy.sparse.diags(values))
    assert_allclose(model.singular_values_[0], strong[:rank])
    assert_orthonormal(model)


@pytest.mark.exhaustive
def test_the_start_finds_broad_patterns_and_lone_spikes():
    X = flights()["four-way"]
    # pyttb's tucker_als captures 0.004116 of it, and HOOI from an HOSVD 0.00384.
    assert 1 - TuckerHOOI(5).fit(X).relative_error_ ** 2 > 0.98 * 0.004116
    rng = np.random.default_rng(0)
    values = np.append(rng.choice([-1.0, 1.0], 50000), 4)
    spiked = sparse.COO(rng.integers(0, 20000, (4, len(values))), values, (20000,) * 4)
    assert abs(TuckerHOOI(1).fit(spiked).core_.item()) == pytest.approx(4)


def test_captures_what_pyttb_does():
    X = counts((120, 100, 90))
    np.random.seed(0)  # noqa: NPY002
    theirs = pyttb.tucker_als(pyttb.tensor(X).to_sptensor(), 3, 1e-6, printitn=0)[2]
    model = TuckerHOOI(3, sample_shape=X.shape[1:]).fit(flat(X))
    assert model.reconstruction_error_ <= theirs["normresidual"] * (1 + 1e-5)


@pytest.mark.matrix
@each(but(MAIN, "robust"))
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_any_magnitude(make, scale):
    X = counts()
    model = make(3, center=True, sample_shape=(12, 10))
    scaled, plain = clone(model).fit(flat(X * scale)), model.fit(flat(X))
    assert_allclose(scaled.transform(flat(X * scale)) / scale, plain.transform(flat(X)), atol=1e-5)
    assert scaled.score(flat(X * scale)) == pytest.approx(plain.score(flat(X)))


def test_features_far_from_zero_are_centred_precisely():
    X = counts((60, 200, 100))
    X[:, :2, :3] += 1e9
    model, dense = (
        TuckerHOSVD(3, center=True, sample_shape=(200, 100)).fit(x) for x in (flat(X), X)
    )
    assert_same_model(model, dense)
    assert_allclose(model.score_samples(flat(X)), dense.score_samples(X), rtol=1e-6)


@each(but(MAIN, "robust"))
def test_exact_and_empty_data(make):
    X = np.zeros((20, 12, 10))
    assert make(3, sample_shape=(12, 10)).fit(flat(X)).score(flat(X)) == 0
    X[2:5, 3:6, 1:3] = 7
    model = make(1, sample_shape=(12, 10)).fit(flat(X))
    assert model.score(flat(X)) > -1e-12 and getattr(model, "relative_error_", 0) < 1e-12
    assert_valid_factors(make(5, sample_shape=(12, 10)).fit(flat(X)))


HUGE = {
    name: estimator
    for name, estimator in but(EXACT | AUTO | EVERY, "robust").items()
    if not any(dense in name for dense in ("incremental", "srht-once", "gaussian"))
}


@pytest.mark.matrix("hooi")
@each(HUGE)
def test_more_entries_than_an_integer_holds(make, tmp_path):
    shape = (7000, 8000, 6000, 9000, 7000)
    coords = clusters(shape, n_clusters=2)
    X = sparse.COO(coords, 1.0, shape, has_duplicates=False, sorted=True)
    compact = np.array([np.unique(at, return_inverse=True)[1] for at in coords])
    small = sparse.COO(compact, 1.0, tuple(compact.max(1) + 1), has_duplicates=False, sorted=True)
    model = make(2)
    # The search also keeps dense projections of its validation samples, of up to a fixed size.
    most = 600e6 if isinstance(model, TuckerCV) else 100e6
    assert peak_bytes(lambda: model.fit(X).score_samples(X)) < most
    if isinstance(model, (TuckerHOOI, TuckerHOSVD)):
        assert model.relative_error_ == pytest.approx(make(2).fit(small).relative_error_, rel=1e-4)
    assert -model.score(X) <= model.relative_error_ + 1e-9
    sktucker.save(model, tmp_path / "model.npz")
    assert_array_equal(sktucker.load(tmp_path / "model.npz").transform(X), model.transform(X))


@pytest.mark.parametrize("rank", [3, (None, 3, 3)], ids=str)
def test_centring_holds_a_few_samples_not_the_data(rank):
    X, model = (
        flat_records((3000, 500, 400)),
        TuckerHOOI(rank, center=True, sample_shape=(500, 400)),
    )
    assert peak_bytes(lambda: model.fit(X).score(X)) < 20 * 8 * 500 * 400


@pytest.mark.parametrize("model", [TuckerHOOI(2), TuckerHOSVD(2), TuckerHOSVD(0.5)], ids=repr)
def test_a_long_axis_with_few_slices_in_use(model):
    shape = (50, 200000, 40)
    X, model = flat_records(shape, background=60), clone(model).set_params(sample_shape=shape[1:])
    assert peak_bytes(lambda: model.fit(X)) < 100e6


@pytest.mark.parametrize("rank", [3, (None, 3, 3), (3, None, 3), (None, 3, None)], ids=str)
def test_scattered_entries_are_rebuilt_without_their_box(rank):
    X = counts((120, 100, 90))
    model, points = TuckerHOOI(rank, center=True).fit(X), tuple(clusters(X.shape)[:, -300:])
    assert peak_bytes(lambda: model.reconstruct(points)) < X.nbytes / 4
    for index in (points, (points[0].reshape(-1, 2), -1, points[2].reshape(-1, 2))):
        assert_allclose(model.reconstruct(index), model.reconstruct()[index], atol=1e-12)


def test_what_cannot_work_is_refused_with_its_cure():
    shape = (50, 10**6, 10**6)
    X, options = flat_records(shape), {"sample_shape": shape[1:]}
    model = TuckerHOOI(1, **options).fit(X)
    gaussian = RandomizedTuckerHOOI(1, embedding="gaussian", resample=False, dr=(0.5, 1, 1))
    refusals = {
        "dense mean.*center=False": lambda: TuckerHOOI(2, center=True, **options).fit(X),
        "absent entry is zero": lambda: TuckerHOOI(2, missing="impute", **options).fit(X),
        "dense array with NaN": lambda: model.impute(X),
        "dense core.*long axis": lambda: TuckerHOOI((2, None, None), **options).fit(X),
        "dense reconstruction.*index": model.reconstruct,
        "dense sample.*fewer rows": lambda: model.inverse_transform(np.ones((1, 1))),
        "dense sample.*score": lambda: holdout_scorer()(model, X),
        "TensorSketches.*Lower rank": lambda: TensorSketchTucker(5, **options).fit(X),
        "fill_value=1": lambda: model.fit(sparse.COO.from_numpy(np.eye(3), fill_value=1)),
        "mixes sparse and dense": lambda: model.fit([flat(np.eye(3)), np.eye(3)]),
    }
    for message, call in refusals.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match=r"Sparse Dask.*compute"):
        model.fit(da.from_array(np.eye(3)).map_blocks(sparse.COO))
    assert model.reconstruct(np.s_[:2, :3, :4]).shape == (2, 3, 4)
    assert gaussian.set_params(**options).fit(X).relative_error_ < 1


@pytest.mark.parametrize("value, message", [(np.nan, "NaN"), (np.inf, "infinity")])
def test_values_that_are_not_finite(value, message):
    X, model = counts(), TuckerHOOI(3, sample_shape=(12, 10))
    model.fit(flat(X))
    X[17, 2, 3] = value
    for call in (model.fit, model.transform, model.score):
        with pytest.raises(ValueError, match=f"contains {message} in sample 17"):
            call(flat(X))


def test_pipeline_and_grid_search_on_flat_rows():
    rng = np.random.default_rng(0)
    y, X = np.arange(120) % 2, (rng.random((120, 12, 10)) < 0.05) * 1.0
    X[y == 1, :4, :4] += rng.random((60, 4, 4)) < 0.6
    steps = MaxAbsScaler(), TuckerHOOI(sample_shape=(12, 10), center=True), LogisticRegression()
    grid = {"tuckerhooi__rank": [2, (None, 2, 2)]}
    search = GridSearchCV(make_pipeline(*steps), grid, error_score="raise").fit(flat(X), y)
    assert search.best_score_ > 0.95
    front = search.best_estimator_[:-1]
    for scorer in (reconstruction_scorer, holdout_scorer()):
        assert scorer(front, flat(X)) == pytest.approx(scorer(front, X.reshape(120, -1)))


def test_metrics_distortion_and_plots():
    X, Y = counts((30, 20)), counts((30, 20), seed=1)
    for pair in ((flat(X), Y), (X, flat(Y)), (flat(X), flat(Y))):
        assert reconstruction_error(*pair) == pytest.approx(np.linalg.norm(X - Y))
    if hasattr(scipy.sparse.coo_array, "tensordot"):  # it can have one axis
        assert reconstruction_error(scipy.sparse.coo_array(X[0]), X[0]) == 0
    for embedding in ("srht", "countsketch"):
        options = {"embedding": embedding, "n_draws": 3, "random_state": 0}
        assert_allclose(distortion(flat(X), **options), distortion(X, **options))
    panels = sktucker.plot.plot_reconstruction(TuckerHOOI(3).fit(flat(X)), flat(X), 4)
    assert_array_equal(panels[0].lines[0].get_ydata(), X[4])

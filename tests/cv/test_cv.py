"""TuckerCV against planted ranks, and against predictions of hidden entries made one by one."""

import functools
import warnings

import dask.array as da
import joblib
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_equal
from sklearn import config_context, model_selection
from sklearn.datasets import load_digits
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold, RepeatedKFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from support import Spy, assert_same_model, unfold
from tensorly.datasets import load_covid19_serology

import sktucker
from sktucker import TuckerCV, TuckerHOOI
from sktucker.datasets import make_tucker

X = make_tucker((45, 14, 12), (4, 3, 2), noise=0.5, random_state=0)


@pytest.mark.matrix("(90, 30, 20)-(4, None, 3)-(10, None, 10)-False")
@pytest.mark.parametrize(
    "shape, rank, max_rank, center",
    [
        ((240, 40, 36), (7, 5, 9), 16, False),
        ((240, 40, 36), (7, 5, 9), 16, True),
        ((240, 40, 36), (None, 5, 9), (None, 16, 16), False),
        ((120, 16, 14, 12), (5, 4, 3, 3), 8, False),
        ((90, 12, 10, 3), (None, 3, 4, 3), (None, 8, 8, 8), False),
        ((90, 30, 20), (4, None, 3), (10, None, 10), False),
        ((60, 20, 20), (2, 2, 2), 10, False),
    ],
    ids=str,
)
def test_planted_ranks_are_found_under_noise_as_strong_as_the_signal(shape, rank, max_rank, center):
    def chosen(seed):
        X = make_tucker(shape, rank, noise=1, random_state=seed)
        mean = center * 288 * np.random.default_rng(seed).random(shape[1:])
        return TuckerCV(max_rank, center=center).fit(X + mean).rank_

    assert sum(chosen(seed) == rank for seed in range(10)) >= 9


@pytest.mark.parametrize("dtype, scale", [("f8", 1e-200), ("f8", 1e200), ("f4", 1)])
@pytest.mark.parametrize("shape, rank", [((45, 14, 12), (4, 3, 2)), ((60, 20), (4, 4))], ids=str)
def test_exact_data_of_any_magnitude(shape, rank, dtype, scale):
    exact = make_tucker(shape, rank, random_state=0, dtype=dtype) * scale
    assert TuckerCV(8).fit(exact).rank_ == rank


def hidden_in_turn(basis, samples, parts):
    """Return the squared error of predicting each part of the samples from the other parts."""
    basis, rows, parts = unfold(basis, 0).T, unfold(samples, 0).T, parts.ravel()
    lost = 0
    for hidden in parts == np.unique(parts)[:, None]:
        codes = np.linalg.lstsq(basis[~hidden], rows[~hidden], rcond=None)[0]
        lost += np.sum((basis[hidden] @ codes - rows[hidden]) ** 2)
    return lost / np.sum(rows**2)


@pytest.mark.filterwarnings("ignore:TuckerCV chose")
@pytest.mark.parametrize(
    "shape, hidden_axes",
    [
        ((45, 14, 12), (1, 1, 2)),
        ((45, 12, 14), (2, 1, 2)),
        ((45, 14, 5), (1, 1, 1)),
        ((45, 7, 6), (None, None, None)),
        ((45, 30), (1, 1)),
    ],
    ids=str,
)
def test_errors_are_those_of_predictions_made_one_by_one(shape, hidden_axes):
    ranks = (3, 3, 2)[: len(shape)]
    X = make_tucker(shape, (4, 4, 2)[: len(shape)], noise=0.1, random_state=3)
    train, test = np.arange(30), np.arange(30, 45)
    search = TuckerCV(ranks, cv=[(train, test)]).fit(X)
    assert search.rank_[1:] == ranks[1:]
    model = TuckerHOOI(ranks, tol=1e-3).fit(X[train])
    entries = np.arange(X[0].size)

    def curve(axis, hidden):
        parts = entries if hidden is None else np.indices(shape[1:])[hidden - 1]
        for rank in range(1, ranks[axis] + 1):
            factors = [f[:, : rank if a == axis else None] for a, f in enumerate(model.factors_)]
            basis = functools.reduce(np.kron, factors[1:]).T if axis else model.components_[:rank]
            yield hidden_in_turn(basis, X[test], parts)

    for axis, usual in enumerate(hidden_axes):
        expected = list(curve(axis, usual))
        best = min((list(curve(axis, hidden)) for hidden in hidden_axes), key=min)
        if axis and min(best) < 0.9 * min(expected):
            expected = best
        assert search.cv_errors_[axis] ** 2 == pytest.approx(expected)


@pytest.mark.parametrize(
    "shape, rank, chosen, cause",
    [
        ((240, 30, 30), (None, 8, 8), (30, 8, 8), r"better\. They reach max_rank on axes \[0\]"),
        ((12, 30, 30), (12, 5, 5), (8, 5, 5), r"better\. On axes \[0\].*fold of 8 samples"),
    ],
)
def test_feature_ranks_are_found_when_the_sample_rank_is_out_of_reach(shape, rank, chosen, cause):
    with pytest.warns(UserWarning, match=cause):
        assert TuckerCV().fit(make_tucker(shape, rank, noise=0.1, random_state=0)).rank_ == chosen


@pytest.mark.matrix
@pytest.mark.parametrize("noise", [0, 0.3, 1])
@pytest.mark.parametrize(
    "shape, rank",
    [
        ((300, 12, 12), (6, 12, 12)),
        ((300, 6, 6), (5, 6, 6)),
        ((500, 10, 9), (12, 7, 7)),
        ((300, 30, 10), (None, 4, 10)),
        ((300, 20, 16), (None, 20, 3)),
    ],
    ids=str,
)
def test_an_axis_that_needs_most_or_all_of_its_length_gets_it(shape, rank, noise):
    X = make_tucker(shape, rank, noise=noise, random_state=0)
    assert TuckerCV((rank[0] and 20, 20, 20)).fit(X).rank_ == rank


@pytest.mark.parametrize("center", [False, True])
def test_small_images_get_a_model_about_as_good_as_pca(center):
    digits = load_digits()
    model = TuckerCV((30, 8, 8), center=center).fit(digits.images)
    values = np.linalg.svd(digits.data - center * digits.data.mean(0), compute_uv=False)
    assert model.rank_[0] >= 10
    assert model.reconstruction_error_ < 1.05 * np.linalg.norm(values[model.rank_[0] :])


def with_a_component_in_one_slice(shape, rank, noise, seed):
    """Add one to each rank, by a strong component that only the first channel has."""
    shared = make_tucker(shape, rank, random_state=seed)
    own = make_tucker(shape[:-1], 1, random_state=seed + 99)
    X = shared / shared.std() + noise * np.random.default_rng(seed).standard_normal(shape)
    X[..., 0] += 4 * own / own.std()
    return X


@pytest.mark.matrix
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize(
    "shape, sample_rank", [((400, 6, 11), 12), ((400, 6, 40), None), ((400, 20, 11), 12)], ids=str
)
def test_a_slice_with_a_component_of_its_own_hides_no_other(shape, sample_rank, noise, center):
    for seed in range(3):
        X = with_a_component_in_one_slice(shape, (6, 3, 4), noise, seed) + 288 * center
        search = TuckerCV((sample_rank, 12, 12), center=center).fit(X)
        assert search.rank_ == (sample_rank and 7, 4, 5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["file", "sparse", "few holes", "own folds"])
def test_such_a_slice_is_handled_in_any_search(kind):
    X = with_a_component_in_one_slice((200, 6, 11), (6, 3, 4), 0.1, 0)
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.01, np.nan, X)
    data, params = {
        "file": (Spy(X), {}),
        "sparse": (scipy.sparse.csr_array(unfold(X, 0)), {"sample_shape": (6, 11)}),
        "few holes": (holed, {"missing": "impute"}),
        "own folds": (X, {"cv": KFold(3)}),
    }[kind]
    assert TuckerCV(12, **params).fit(data).rank_ == (7, 4, 5)


def test_serology_gets_ranks_that_fill_holes_as_well_as_any():
    # One of the 11 receptors varies mostly on its own.
    X = load_covid19_serology().tensor
    hidden = np.random.default_rng(0).random(X.shape) < 0.05
    holed = np.where(hidden, np.nan, X)

    def error(rank):
        filled = TuckerHOOI(rank, missing="impute").fit(holed).impute(holed)
        return np.linalg.norm(filled - X)

    best = min(map(error, [(5, 5, 1), (5, 3, 3), (10, 5, 4), (20, 6, 8)]))
    assert error(TuckerCV().fit(X).rank_) < 1.1 * best


def test_padding_and_pure_noise_do_not_pass_for_structure():
    assert TuckerCV().fit(np.pad(X, [(0, 0), (6, 6), (5, 5)])).rank_ == (4, 3, 2)
    for shape in ((200, 4, 4), (200, 5), (200, 8, 8)):
        assert max(TuckerCV().fit(np.random.default_rng(0).standard_normal(shape)).rank_) <= 2


def test_curves_choice_tolerance_and_refit():
    search = TuckerCV((8, 6, 20)).fit(X)
    assert [len(curve) for curve in search.cv_errors_] == [8, 6, 12]
    assert search.rank_ == tuple(curve.argmin() + 1 for curve in search.cv_errors_) == (4, 3, 2)
    assert_same_model(search, TuckerHOOI(search.rank_).fit(X), atol=0)
    lenient = TuckerCV((8, 6, 20), tolerance=0.3).fit(X)
    assert lenient.rank_ != search.rank_
    for rank, curve in zip(lenient.rank_, lenient.cv_errors_, strict=True):
        assert curve[rank - 1] <= 1.3 * curve.min() < curve[: rank - 1].min(initial=np.inf)
    smaller = search.truncate(2)
    assert type(smaller) is TuckerHOOI and smaller.rank == (2, 2, 2)


@pytest.mark.parametrize(
    "shape, max_rank, advice",
    [
        ((12, 30, 30), (8, 9, 9), r"better\. On axes \[0\] .* larger training folds"),
        ((12, 30, 30), (30, 4, 9), r"max_rank on axes \[1\]: raise it\. On axes \[0\] "),
    ],
)
def test_the_advice_at_a_cap_fits_its_cause(shape, max_rank, advice):
    with pytest.warns(UserWarning, match=advice):
        TuckerCV(max_rank).fit(make_tucker(shape, (12, 5, 5), noise=0.1, random_state=0))


def test_a_choice_at_max_rank_warns():
    with pytest.warns(UserWarning, match=r"max_rank on axes \[0\]: raise it\. Most real data"):
        TuckerCV((3, 6, 6)).fit(X)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        TuckerCV(6).fit(X)


def test_splitters_groups_and_jobs():
    groups = np.arange(45) % 5
    splits = list(GroupKFold(3).split(X, groups=groups))
    expected = TuckerCV(6, cv=splits).fit(X).cv_errors_
    assert not np.allclose(TuckerCV(6).fit(X).cv_errors_, expected)
    masks = [tuple(np.isin(range(45), part) for part in split) for split in splits]
    for cv, n_jobs in ((GroupKFold(3), None), (iter(splits), 2), (masks, -1)):
        assert_allclose(
            TuckerCV(6, cv=cv, n_jobs=n_jobs).fit(X, groups=groups).cv_errors_, expected
        )
    with joblib.parallel_backend("loky"):
        assert_allclose(TuckerCV(6, cv=splits, n_jobs=2).fit(X).cv_errors_, expected)
    with config_context(enable_metadata_routing=True):
        search = TuckerCV(6, cv=GroupKFold(3)).set_fit_request(groups=True)
        make_pipeline(search, Ridge()).fit(X, X[:, 0, 0], groups=groups)
    assert_allclose(search.cv_errors_, expected)


@pytest.mark.matrix("file", "sparse", "flat", "masked")
@pytest.mark.parametrize("kind", ["file", "memmap", "dask", "sparse", "flat", "masked", "torch"])
def test_input_types(kind, tmp_path):
    np.save(tmp_path / "X.npy", X)
    data = {
        "file": lambda: Spy(X),
        "memmap": lambda: np.load(tmp_path / "X.npy", "r"),
        "dask": lambda: da.from_array(X, 20),
        "sparse": lambda: scipy.sparse.csr_array(unfold(X, 0)),
        "flat": lambda: unfold(X, 0),
        "masked": lambda: np.ma.array(X),
        "torch": lambda: pytest.importorskip("torch").from_numpy(X),
    }[kind]()
    cv = KFold(2, shuffle=True, random_state=0)
    search = TuckerCV(5, cv=cv, center=True, sample_shape=(14, 12))
    expected = search.fit(X).cv_errors_
    with config_context(working_memory=0.05):
        assert_allclose(search.fit(data).cv_errors_, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "params, message",
    [
        ({"max_rank": 0.9}, "max_rank must be"),
        ({"max_rank": (3, 0, 3)}, "max_rank must be"),
        ({"max_rank": (3, 3)}, "max_rank has 2 entries"),
        ({"tolerance": -1}, "tolerance"),
        ({"cv": []}, "at least one split"),
        ({"cv": [([0, 1], [])]}, "at least one split"),
        ({"cv": 100}, "n_splits=100"),
    ],
    ids=str,
)
def test_bad_parameters_leave_no_model(params, message):
    search = TuckerCV(**params)
    with pytest.raises(ValueError, match=message):
        search.fit(X)
    assert vars(search) == vars(TuckerCV(**params))


def test_a_bad_value_is_named_by_the_callers_sample():
    with pytest.raises(ValueError, match="NaN in sample 40"):
        TuckerCV().fit(np.where(np.arange(45)[:, None, None] == 40, np.nan, X))


@pytest.mark.parametrize(
    "cv",
    [3, ShuffleSplit(2, random_state=0), RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)],
    ids=repr,
)
def test_saving(cv, tmp_path):
    search = TuckerCV((None, 6, 6), cv=cv).fit(X)
    sktucker.save(search, tmp_path / "model.npz")
    loaded = sktucker.load(tmp_path / "model.npz")
    assert_equal(vars(loaded) | {"cv": repr(loaded.cv)}, vars(search) | {"cv": repr(cv)})
    assert_equal(loaded.fit(X).cv_errors_, search.cv_errors_)


def test_every_listed_splitter_can_be_stored():
    from sktucker._archive.json_values import _SPLITTERS, from_plain, to_plain

    needs = {"LeavePGroupsOut": [2], "LeavePOut": [2], "PredefinedSplit": [[0, 1]]}
    for name in _SPLITTERS:
        splitter, arrays = getattr(model_selection, name)(*needs.get(name, [])), {}
        assert repr(from_plain(to_plain(splitter, "cv", arrays), arrays)) == repr(splitter)

"""`MaxSize`, against a search of all corners of an HOSVD, and wherever a float rank works."""

import pickle

import dask.array as da
import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose
from sizes import best_corner_error
from sklearn.base import clone
from sklearn.datasets import load_digits, load_sample_image
from support import model_error, noisy
from tensorly.datasets import load_indian_pines

import sktucker
from sktucker import IncrementalTucker, MaxSize, RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD, plot
from sktucker.datasets import make_tucker
from sktucker.model_selection import TuckerSearchCV, smallest_within

X = make_tucker((60, 30, 24), (20, 4, 12), decay=0.7, noise=0.1, random_state=0)
TENSORS = {
    "uneven": lambda: X,
    "digits": lambda: load_digits().images[:400],
    "four axes": lambda: noisy((30, 12, 10, 8), 6, noise=0.3),
    "matrix": lambda: load_sample_image("china.jpg")[::2, ::2, 0] * 1.0,
    "pines": lambda: load_indian_pines().tensor[:100, :100, :120],
}


def size(model):
    return model.core_.size + sum(f.size for f in model.factors_ if f is not None)


@pytest.mark.parametrize("fraction", [0.02, 0.1, 0.5])
@pytest.mark.parametrize("name", TENSORS)
def test_no_truncated_hosvd_of_that_size_is_better(name, fraction):
    data = TENSORS[name]()
    model = TuckerHOOI(MaxSize(fraction)).fit(data)
    assert size(model) <= fraction * data.size and model.compression_ratio_ >= 1 / fraction
    assert model.reconstruction_error_ == pytest.approx(model_error(model, data), rel=1e-6)
    assert model.reconstruction_error_ <= 1.0001 * best_corner_error(data, fraction * data.size)


def test_a_small_size_of_a_large_tensor_is_chosen_on_a_sketch():
    data = TENSORS["pines"]()
    model = RandomizedTuckerHOOI(MaxSize(2500), dr="auto", random_state=0).fit(data)
    assert size(model) <= 2500 and model.sketch_size_ != data.shape
    assert model_error(model, data) < 1.01 * best_corner_error(data, 2500)


@pytest.mark.parametrize("axes", [None, (1, -1), 2], ids=str)
@pytest.mark.parametrize(
    "model",
    [
        TuckerHOOI(center=True),
        TuckerHOOI(init="random"),
        TuckerHOSVD(),
        TuckerHOSVD(sequential=True),
        RandomizedTuckerHOOI(random_state=0),
        RandomizedTuckerHOOI(dr="auto", random_state=0),
        sktucker.TensorSketchTucker(random_state=0),
        sktucker.NonNegativeTucker(tol=1e-3),
        sktucker.RobustTucker(),
        TuckerHOOI(missing="impute"),
    ],
    ids=repr,
)
def test_every_estimator_fills_the_size_on_the_axes_that_it_names(model, axes):
    data = X[:30, :20, :12] - X.min()
    if model._allows_missing():
        data = np.where(np.random.default_rng(0).random(data.shape) < 0.1, np.nan, data)
    model = clone(model).set_params(rank=MaxSize(0.2, axes)).fit(data)
    expected = {None: [0, 1, 2], (1, -1): [1, 2], 2: [2]}[axes]
    assert [axis for axis, rank in enumerate(model.rank_) if rank] == expected
    assert 0.15 * data.size < size(model) <= 0.2 * data.size


def test_holes_hardly_change_the_choice():
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.5, np.nan, X)
    whole, model = (TuckerHOOI(MaxSize(1500), missing="impute").fit(each) for each in (X, holed))
    assert model_error(model, X) < 1.1 * whole.reconstruction_error_


def test_exact_data_takes_no_more_than_it_needs():
    exact = make_tucker((60, 30, 24), (5, 2, 4), random_state=0)
    for data in (exact, exact.astype("f4")):
        assert TuckerHOOI(MaxSize(0.5)).fit(data).rank_ == (5, 2, 4)
    assert TuckerHOOI(MaxSize(0.5)).fit(0 * exact).rank_ == (1, 1, 1)


def test_an_int_counts_entries_and_may_be_met_exactly():
    assert TuckerHOOI(MaxSize(115)).fit(X).rank_ == (1, 1, 1)
    assert TuckerHOOI(MaxSize(2160)).fit(X).rank_ == TuckerHOOI(MaxSize(0.05)).fit(X).rank_
    with pytest.raises(
        ValueError, match=r"allows 114 entries.*takes 115, which is 0.00267 .*Raise the size\."
    ):
        TuckerHOOI(MaxSize(114)).fit(X)
    with pytest.raises(ValueError, match="name more axes"):
        TuckerHOOI(MaxSize(0.01, axes=1)).fit(X)
    with pytest.raises(ValueError, match="must be the whole rank"):
        TuckerHOOI((None, MaxSize(0.1), 3)).fit(X)
    with pytest.raises(ValueError, match="names an axis that shape"):
        TuckerHOOI(MaxSize(0.1, axes=3)).fit(X)


@pytest.mark.parametrize(
    "bad", [(0,), (1.5,), (0.0,), (True,), ("0.1",), (np.nan,), (0.1, ()), (0.1, [1.0])], ids=str
)
def test_a_size_that_means_nothing_is_refused(bad):
    with pytest.raises(ValueError, match=r"size must be|axes must be"):
        MaxSize(*bad)


@pytest.mark.parametrize("kind", ["file", "dask", "sparse", "float32", "torch"])
def test_other_containers(kind, tmp_path):
    np.save(tmp_path / "X.npy", X)
    given = {
        "file": lambda: np.load(tmp_path / "X.npy", mmap_mode="r"),
        "dask": lambda: da.from_array(X, (20, 30, 24)),
        "sparse": lambda: sparse.COO(X),
        "float32": lambda: X.astype("f4"),
        "torch": lambda: pytest.importorskip("torch").from_numpy(X),
    }[kind]()
    for rank in (MaxSize(0.05), MaxSize(0.1, (1, 2))):
        assert TuckerHOOI(rank).fit(given).rank_ == TuckerHOOI(rank).fit(X).rank_


@pytest.mark.parametrize("fitted", [(30, 20, 20), (None, 20, 20)], ids=str)
@pytest.mark.parametrize("axes", [None, (0, 1)], ids=str)
def test_truncate(fitted, axes):
    wide = TuckerHOOI(fitted).fit(X)
    cut = wide.truncate(MaxSize(0.1, axes))
    assert 0.08 * X.size < size(cut) <= 0.1 * X.size and (axes is None or cut.rank_[2] == 20)
    assert (cut.rank_[0] is None) == (fitted[0] is None and axes is None)
    assert cut.reconstruction_error_ == pytest.approx(model_error(cut, X))
    assert cut.reconstruction_error_ < 1.02 * TuckerHOOI(cut.rank_).fit(X).reconstruction_error_
    assert wide.truncate(MaxSize(1.0)).rank_ == fitted


def test_a_stream_counts_the_cores_of_all_its_samples():
    whole, model = IncrementalTucker(MaxSize(0.1)).fit(X), IncrementalTucker(MaxSize(0.1))
    for batch in np.array_split(X, 6):
        model.partial_fit(batch)
    assert model.rank_ == whole.rank_ and model.compression_ratio_ >= 10
    assert -model.score(X) < 1.02 * TuckerHOOI(MaxSize(0.1, (1, 2))).fit(X).relative_error_
    assert 20 <= model.truncate(MaxSize(0.05)).compression_ratio_ < 25
    with pytest.raises(ValueError, match="cannot compress the sample axis"):
        IncrementalTucker(MaxSize(0.1, (0, 1))).fit(X)


def test_clone_pickle_save_and_load(tmp_path):
    model = TuckerHOOI(MaxSize(np.float32(0.25), np.array([1, 2]))).fit(X)
    sktucker.save(model, tmp_path / "model.npz")
    for other in (sktucker.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert repr(other) == "TuckerHOOI(rank=MaxSize(0.25, axes=(1, 2)))"
        assert_allclose(clone(other).fit(X).transform(X), other.transform(X))
    assert b"_max_size" not in pickle.dumps(model) and len({MaxSize(1), MaxSize(1.0)}) == 2


def test_a_search_over_one_number():
    sizes = [MaxSize(fraction) for fraction in (0.4, 0.01, 0.1, 0.2)]
    search = TuckerSearchCV(TuckerHOOI(), {"rank": sizes}, cv=2, refit=smallest_within(0.25)).fit(X)
    assert search.best_params_["rank"] == MaxSize(0.1)
    ticks = [label.get_text() for label in plot.plot_grid_search(search).get_xticklabels()]
    assert ticks == ["MaxSize(0.01)", "MaxSize(0.1)", "MaxSize(0.2)", "MaxSize(0.4)"]

"""Lazy and oddly chunked data stays out of core, and each chunk is read once a pass."""

from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from peak_memory import peak_bytes
from sklearn import config_context
from sklearn.decomposition import IncrementalPCA
from support import Spy, assert_same_model, noisy

from sktucker import IncrementalTucker, RandomizedTuckerHOOI, TuckerHOOI, TuckerHOSVD
from sktucker.metrics import holdout_scorer, reconstruction_error

MEBIBYTE = 2**20


@pytest.fixture(scope="module")
def X():
    return noisy((2000, 40, 40))


@pytest.mark.matrix("None")
@pytest.mark.parametrize("chunks", [None, (50, 40, 40), (2000, 10, 10)], ids=str)
def test_a_lazy_data_array_is_read_in_blocks_and_not_cached(X, chunks, tmp_path):
    encoding = {"X": {"chunksizes": chunks}} if chunks else None
    xr.Dataset({"X": (("t", "y", "x"), X)}).to_netcdf(tmp_path / "X.nc", encoding=encoding)
    model = TuckerHOSVD(4, sequential=True)
    with xr.open_dataset(tmp_path / "X.nc") as file, config_context(working_memory=4):
        field = file["X"].rename(t="time")
        peak = peak_bytes(lambda: model.fit(field).score(field))
        assert model.score(field.transpose("time", "x", "y")) == pytest.approx(model.score(X))
        assert peak < 4 * MEBIBYTE < X.nbytes / 6 and not field.variable._in_memory
    assert_same_model(model, TuckerHOSVD(4, sequential=True).fit(X))


class Columns:
    """A store whose chunks span all samples, which counts how often each is decoded."""

    def __init__(self, array):
        self.array, self.decoded = array, Counter()
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, (len(array), 40, 10)

    def __getitem__(self, index):
        last = index[2] if isinstance(index, tuple) else slice(None)
        self.decoded.update({column // 10 for column in range(40)[last]})
        return self.array[index]


@pytest.mark.matrix
@pytest.mark.parametrize("kind", ["store", "dask"])
@pytest.mark.parametrize(
    "model",
    [TuckerHOOI(4, center=True), RandomizedTuckerHOOI(4, resample=False, random_state=0)],
    ids=repr,
)
def test_chunks_along_other_axes_are_read_once(X, kind, model):
    store, expected = Columns(X[:400]), dict(vars(model.fit(X[:400])))
    given = store if kind == "store" else da.from_array(store, store.chunks, meta=X[:0], name=False)
    with config_context(working_memory=0.5):
        model.fit(given)
    assert store.decoded == dict.fromkeys(range(4), 1)
    assert model.relative_error_ == pytest.approx(expected["relative_error_"])


def test_a_failure_that_is_no_read_rereads_nothing(X, monkeypatch):
    reads = []
    lazy = da.from_array(X[:200], 40).map_blocks(lambda block: reads.append(1) or block, meta=X[:0])

    def broken(*arguments):
        raise ZeroDivisionError

    monkeypatch.setattr("sktucker._tensors.unfoldings.gram", broken)
    with dask.config.set(scheduler="synchronous"), pytest.raises(ZeroDivisionError):
        TuckerHOSVD(4).fit(lazy)
    assert 0 < len(reads) < 5


def test_errors_and_holdout_scores_read_files_in_blocks(X):
    model, other, found = TuckerHOOI(4).fit(X), X + 0.5, []
    with config_context(working_memory=2):
        for measure in (
            lambda: reconstruction_error(Spy(X), Spy(other, rows=7), relative=True),
            lambda: reconstruction_error(X, Spy(other)),
            lambda: holdout_scorer()(model, Spy(X)),
        ):
            assert peak_bytes(lambda measure=measure: found.append(measure())) < X.nbytes / 3
    error = 0.5 * np.sqrt(X.size)
    assert found == pytest.approx([error / np.linalg.norm(X), error, holdout_scorer()(model, X)])


@pytest.mark.exhaustive
@pytest.mark.parametrize("share", [0.9, 0.985])
def test_a_float_rank_respects_the_memory_budget(share):
    X = noisy((1500, 1600), 20)
    model = TuckerHOSVD(share)
    with config_context(working_memory=4):
        assert peak_bytes(lambda: model.fit(Spy(X))) < 8 * 1500**2 / 2
    assert_same_model(model, TuckerHOSVD(share).fit(X), atol=1e-6)


@pytest.mark.exhaustive
def test_a_stream_of_long_rows_takes_memory_for_the_rows_seen():
    X = noisy((40, 40000), 5, noise=0) + 3
    model, theirs = IncrementalTucker(5, center=True), IncrementalPCA(5)
    assert peak_bytes(lambda: model.partial_fit(X[:20]).partial_fit(X[20:])) < 10 * X.nbytes
    theirs.partial_fit(X[:20]).partial_fit(X[20:])
    np.testing.assert_allclose(model.singular_values_[1], theirs.singular_values_)
    with pytest.raises(ValueError, match=r"axis 1, of length 40000.*dr='auto'"):
        model.partial_fit(np.broadcast_to(np.nan, (5000, 40000)))
    assert model.n_samples_seen_ == 40

"""Stores that are not thread-safe, or cannot be pickled."""

import copy
import multiprocessing
import pickle
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.pipeline import make_pipeline
from support import ESTIMATORS, Spy

from sktucker import TuckerCV, TuckerHOOI
from sktucker._passes import open_reader, stores
from sktucker.datasets import make_tucker
from sktucker.metrics import holdout_scorer, reconstruction_error, reconstruction_scorer

X = make_tucker((60, 14, 12), (4, 3, 2), noise=0.5, random_state=0)


class Fragile(Spy):
    """Fails if two threads read at once, even from different stores, or if it is pickled."""

    library = threading.Lock()

    def __getitem__(self, rows):
        assert self.library.acquire(blocking=False), "two threads read at once"
        time.sleep(1e-3)
        self.library.release()
        return super().__getitem__(rows)

    def __reduce__(self):
        raise TypeError("cannot be pickled")


@pytest.fixture(params=["own", "h5py", "zarr", "memmap", "xarray"])
def store(request, tmp_path):
    path = tmp_path / "X"
    if request.param == "own":
        yield Fragile(X)
    elif request.param == "h5py":
        with pytest.importorskip("h5py").File(path, "w") as file:
            yield file.create_dataset("X", data=X, chunks=(4, 14, 12), compression="gzip")
    elif request.param == "zarr":
        array = pytest.importorskip("zarr").open(
            str(path), mode="w", shape=X.shape, dtype="f8", chunks=(20, 14, 12)
        )
        array[:] = X
        yield array
    elif request.param == "memmap":
        # Another process would open the file, and miss what was changed in memory.
        np.zeros_like(X).tofile(path)
        mapped = np.memmap(path, float, "c", shape=X.shape)
        mapped[:] = X
        yield mapped
    else:
        xr = pytest.importorskip("xarray")
        xr.DataArray(X).to_netcdf(path)
        with xr.open_dataarray(path) as lazy:
            yield lazy


@pytest.mark.matrix("own-threading", "h5py-loky")
@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
def test_parallel_folds_of_a_store_match_those_of_the_array(store, backend):
    expected = TuckerCV(6).fit(X).cv_errors_
    with joblib.parallel_config(backend), config_context(working_memory=0.05):
        assert_allclose(TuckerCV(6, n_jobs=3, verbose=1).fit(store).cv_errors_, expected, rtol=1e-5)


def test_fits_in_the_callers_threads_take_turns_to_read():
    def fit(rows):
        with config_context(working_memory=0.02):
            return TuckerHOOI(3).fit(Fragile(X, rows)).relative_error_

    with ThreadPoolExecutor(3) as pool:
        # Chunks of 60 samples are read through a scratch copy.
        errors = list(pool.map(fit, [4, 4, 60]))
    assert_allclose(errors, TuckerHOOI(3).fit(X).relative_error_)


class Watched:
    """Notes where anything is asked of it without the lock, even an attribute that it lacks.

    netCDF4 looks such an attribute up in the file.
    """

    def __init__(self, array, unguarded):
        self.parts = Spy(array), unguarded

    def __getattribute__(self, name):
        if name == "__class__":
            return Watched
        store, unguarded = object.__getattribute__(self, "parts")
        if not stores._lock._is_owned():
            unguarded.add((name, traceback.extract_stack(limit=2)[0].name))
        return getattr(store, name)

    def __getitem__(self, rows):
        return Watched.__getattribute__(self, "array")[rows]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_store_is_never_touched_without_the_lock(kind):
    unguarded = set()
    store, model = Watched(abs(X), unguarded), kind(3)
    with config_context(working_memory=0.05):
        codes = model.fit_transform(store)
        for method in ("score", "score_samples", "impute", "partial_fit"):
            getattr(model, method, repr)(store)
        rebuilt = model.inverse_transform(Watched(codes, unguarded))
        reconstruction_error(store, Watched(rebuilt, unguarded))
        reconstruction_scorer(make_pipeline(model), store)
        holdout_scorer()(model, store)
        model.transform([Watched(sample, unguarded) for sample in X[:2]])
    assert not unguarded


NETCDF = """
import sys
from concurrent.futures import ThreadPoolExecutor
import netCDF4, numpy as np, sklearn
from sktucker import TuckerCV, TuckerHOOI
from sktucker.datasets import make_tucker
from sktucker.metrics import holdout_scorer, reconstruction_error, reconstruction_scorer

X = make_tucker((600, 40, 36), 4, noise=0.3, random_state=0)
with netCDF4.Dataset(sys.argv[1], "w") as file:
    for name, length in zip("tyx", (None, 40, 36)):
        file.createDimension(name, length)
    file.createVariable("X", "f8", tuple("tyx"), zlib=True, chunksizes=(10, 20, 18))[:] = X
variable = netCDF4.Dataset(sys.argv[1])["X"]
variable.set_var_chunk_cache(0)

def fit(model):
    with sklearn.config_context(working_memory=4):
        return model.fit(variable)

search = fit(TuckerCV(6, n_jobs=3))
np.testing.assert_allclose(search.cv_errors_, TuckerCV(6).fit(X).cv_errors_, rtol=1e-5)
with ThreadPoolExecutor(3) as pool:
    models = list(pool.map(fit, [TuckerHOOI(4) for _ in range(9)] + [TuckerCV(6)]))
np.testing.assert_allclose([m.relative_error_ for m in models], search.relative_error_, rtol=1e-5)
"""


@pytest.mark.exhaustive
def test_netcdf_survives_parallel_folds_and_parallel_fits(tmp_path):
    pytest.importorskip("netCDF4")
    command = [sys.executable, "-c", NETCDF, str(tmp_path / "X.nc")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_process_forked_during_a_read_can_read():
    child = multiprocessing.get_context("fork").Process(target=TuckerHOOI(3).fit, args=[Spy(X)])
    with stores.exclusive(Spy(X)):
        (other := threading.Thread(target=child.start)).start()
        other.join()
    child.join(60)
    code = child.exitcode
    child.kill()
    assert code == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("data", [X, Spy(X)], ids=["array", "store"])
def test_a_reader_can_be_copied_and_its_views_count_passes_together(data):
    reader, lines = open_reader(data), []
    # From Python 3.14 on, the iterators of itertools can be neither pickled nor copied.
    assert b"itertools" not in pickle.dumps(reader)
    assert copy.deepcopy(reader).norm == pytest.approx(np.linalg.norm(X))
    reader.report = lines.append
    assert reader.centered(X.mean(0)).norm < reader.norm
    assert [line.split()[1] for line in lines] == ["1", "2"]

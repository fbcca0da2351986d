"""Memory maps, HDF5 and Zarr, read in blocks."""

import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose
from peak_memory import peak_bytes
from sklearn import config_context
from support import (
    EVERY,
    EXACT,
    MAIN,
    RANDOMIZED,
    Spy,
    assert_same_model,
    each,
    noisy,
    only,
)

from sktucker import RandomizedTuckerHOOI, RobustTucker, TuckerHOOI, TuckerHOSVD

X = noisy((90, 16, 12)) + 1


@pytest.fixture(params=["memmap", "hdf5", "zarr"])
def store(request, tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:

        def write(array, rows=8):
            chunks = (rows, *array.shape[1:])
            if request.param == "hdf5":
                return file.create_dataset("X", data=array, chunks=chunks)
            if request.param == "zarr":
                path = str(tmp_path / "data.zarr")
                stored = zarr.open(
                    path, mode="w", shape=array.shape, chunks=chunks, dtype=array.dtype
                )
                stored[:] = array
                return stored
            np.save(tmp_path / "data.npy", array)
            return np.load(tmp_path / "data.npy", mmap_mode="r")

        yield write


@pytest.mark.matrix(
    "memmap-4-True-hosvd",
    "memmap-4-True-st-hosvd",
    "memmap-(None, 4, 3)-False-RE-countsketch-once",
    "hdf5-4-True-hooi",
    "hdf5-4-True-robust",
    "hdf5-(None, 4, 3)-False-RE*-srht-redrawn",
    "hdf5-(None, 4, 3)-False-incremental",
    "zarr-4-True-ts",
)
@each(EVERY)
@pytest.mark.parametrize("rank, center", [(4, True), ((None, 4, 3), False)], ids=str)
def test_files_match_memory(make, store, rank, center):
    expected, stored = make(rank, center=center).fit(X), store(X)
    with config_context(working_memory=0.1):
        model = make(rank, center=center).fit(stored)
        assert_same_model(model, expected)
        assert_allclose(model.transform(stored), expected.transform(X), atol=1e-7)
        assert model.score(stored) == pytest.approx(expected.score(X))


@pytest.mark.matrix(
    "4-0.001-hooi",
    "4-1024-RE*-srht-redrawn",
    "4-1024-ts",
    "0.9-0.001-hosvd",
    "0.9-0.03-RE-countsketch-once",
    "0.9-0.03-incremental",
    "0.9-1024-st-hosvd",
)
@each(EVERY)
@pytest.mark.parametrize("mebibytes", [0.001, 0.03, 1024])
@pytest.mark.parametrize("rank", [4, 0.9])
def test_block_size_does_not_matter(make, mebibytes, rank):
    expected = make(rank).fit(X)
    with config_context(working_memory=mebibytes):
        assert_same_model(make(rank).fit(Spy(X)), expected)


@pytest.mark.matrix("hooi", "RE*-srht-redrawn", "RE-countsketch-once", "ts", "incremental")
@each(MAIN | RANDOMIZED)
def test_long_flat_integer_file(make):
    pixels = (100 * noisy((2500, 10, 10))).astype(np.int16)
    with config_context(working_memory=1):
        model = make(3, sample_shape=(10, 10)).fit(Spy(pixels.reshape(2500, -1)))
    assert_same_model(model, make(3).fit(pixels))


def test_blocks_fit_the_budget_and_align_to_chunks():
    spy = Spy(X, rows=7)
    with config_context(working_memory=0.1):
        TuckerHOOI(4).fit(spy)
    assert all(rows.start % 7 == 0 and X[rows].nbytes <= 0.1 * 2**20 / 4 for rows in spy.reads)


@pytest.mark.matrix
@pytest.mark.parametrize("variant", ["RE", "RE*"])
@pytest.mark.parametrize("embedding", ["srht", "gaussian", "countsketch"])
@pytest.mark.parametrize("rank", [4, (None, 4, 4)], ids=str)
@pytest.mark.parametrize("center, noise", [(False, 0.1), (True, 0.1), (True, 0)])
def test_auto_sketches_once_in_two_passes_and_one_for_the_mean(
    variant, embedding, rank, center, noise
):
    data = noisy((90, 16, 12), noise=noise)
    model = RandomizedTuckerHOOI(
        rank, variant=variant, embedding=embedding, center=center, random_state=0
    )
    spy = Spy(data)
    with config_context(working_memory=0.05):
        error = model.fit(spy).relative_error_
    assert spy.passes == 2 + center
    assert error == pytest.approx(model.set_params(resample=False).fit(data).relative_error_)


def test_drawing_anew_takes_no_further_reads():
    spy = Spy(noisy((600, 50, 40)))
    RandomizedTuckerHOOI(4, resample=True, random_state=0).fit(spy)
    assert spy.passes == 2


@pytest.mark.matrix("hdf5-RE*-srht-redrawn")
@each(EXACT | only("RE*-srht-once", "RE*-srht-redrawn"))
def test_memory_stays_within_the_budget(make, store):
    data = noisy((3000, 50, 40))
    stored, model = store(data, rows=50), make(4)
    with config_context(working_memory=8):
        assert peak_bytes(lambda: model.fit(stored).score(stored)) < 12 * 2**20 < data.nbytes / 3


def test_missing_values_in_a_file(store):
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.3, np.nan, X)
    expected, stored = TuckerHOOI(4, missing="impute").fit(holed), store(holed)
    with config_context(working_memory=0.1):
        model = TuckerHOOI(4, missing="impute").fit(stored)
        assert_allclose(model.impute(stored), expected.impute(holed), atol=1e-7)


@each(MAIN)
def test_late_faults_name_the_block(make):
    bad = X.copy()
    # To a robust fit, NaN is a hole.
    name = "infinity" if isinstance(make(4), RobustTucker) else "NaN"
    bad[85, 3, 3] = float(name)
    with config_context(working_memory=0.1):
        with pytest.raises(ValueError, match=rf"block 5 \(samples 80 to 89\).*{name} in sample 85"):
            make(4).fit(Spy(bad))
        with pytest.raises(OSError, match=r"block 4 \(samples 64 to 79\).*bad checksum"):
            make(4).fit(Spy(X, broken_from=70))


def test_verbose_counts_the_passes(capsys):
    spy = Spy(X)
    with config_context(working_memory=0.1):
        TuckerHOSVD(4, center=True, verbose=1).fit(spy)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == spy.passes and f"pass {len(lines)} " in lines[-1]


@pytest.mark.parametrize("working_memory, resample", [(1024, True), (0.05, False)])
def test_a_mapped_file_that_fits_in_memory_is_resampled_like_an_array(
    tmp_path, working_memory, resample
):
    np.save(tmp_path / "X.npy", data := noisy((90, 16, 12)))
    model = RandomizedTuckerHOOI(4, variant="RE", random_state=0)
    with config_context(working_memory=working_memory):
        error = model.fit(np.load(tmp_path / "X.npy", mmap_mode="r")).relative_error_
    assert error == pytest.approx(model.set_params(resample=resample).fit(data).relative_error_)

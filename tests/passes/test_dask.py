"""Dask arrays, on local schedulers and on a cluster of two worker processes."""

import os
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn import config_context
from support import ESTIMATORS, EVERY, MAIN, assert_same_model, each, noisy

from sktucker import RandomizedTuckerHOOI, RobustTucker, TuckerHOOI, TuckerHOSVD
from sktucker.metrics import holdout_scorer, reconstruction_error

X = noisy((90, 16, 12)) + 1


def assert_matches_memory(make, rank, lazy, data=X, **params):
    model, expected = make(rank, **params).fit(lazy), make(rank, **params).fit(data)
    assert_same_model(model, expected)
    codes = model.transform(lazy)
    rebuilt = model.inverse_transform(codes)
    assert isinstance(codes, da.Array) and isinstance(rebuilt, da.Array)
    assert_allclose(rebuilt, expected.inverse_transform(expected.transform(data)), atol=1e-7)
    assert model.score(lazy) == pytest.approx(expected.score(data))


@pytest.mark.matrix(
    "0.1-4-incremental",
    "0.1-4-ts",
    "1024-4-st-hosvd",
    "1024-4-RE*-srht-redrawn",
    "1024-4-hooi",
    "1024-4-nonnegative",
    "1024-(None, 4, 3)-hosvd",
    "1024-(None, 4, 3)-RE-countsketch-once",
)
@each(EVERY)
@pytest.mark.parametrize("rank", [4, (None, 4, 3)], ids=str)
@pytest.mark.parametrize("mebibytes", [0.1, 1024])
def test_matches_memory(make, rank, mebibytes):
    with config_context(working_memory=mebibytes), dask.config.set(scheduler="synchronous"):
        assert_matches_memory(make, rank, da.from_array(X, (40, -1, -1)), center=True)


@pytest.mark.matrix(
    "-1-hooi",
    "(50, 5, 7)-hosvd",
    "(50, 5, 7)-RE*-srht-redrawn",
    "((1, 0, 60, 29), (16,), (3, 9))-incremental",
    "((1, 0, 60, 29), (16,), (3, 9))-RE-countsketch-once",
)
@each(MAIN)
@pytest.mark.parametrize("chunks", [-1, (50, 5, 7), ((1, 0, 60, 29), (16,), (3, 9))], ids=str)
def test_any_chunking(make, chunks):
    assert_matches_memory(make, 0.9, da.from_array(X, chunks))


@pytest.mark.matrix("hooi", "RE-countsketch-once", "incremental")
@each(MAIN)
def test_long_flat_integer_array(make):
    flat = (100 * noisy((2500, 10, 10))).astype(np.int16).reshape(2500, -1)
    assert_matches_memory(make, 3, da.from_array(flat, (900, 30)), flat, sample_shape=(10, 10))


def test_extreme_scale_and_float32():
    lazy = da.from_array((X * 1e30).astype(np.float32), 30)
    model = TuckerHOOI(4).fit(lazy)
    assert model.relative_error_ == pytest.approx(TuckerHOOI(4).fit(X).relative_error_, rel=1e-3)
    assert model.transform(lazy).compute().dtype == np.float32


def test_missing_values_and_metrics():
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.3, np.nan, X)
    lazy, expected = da.from_array(holed, 45), TuckerHOOI(4, missing="impute").fit(holed)
    model = TuckerHOOI(4, missing="impute").fit(lazy)
    assert_allclose(model.impute(lazy), expected.impute(holed), atol=1e-7)
    assert reconstruction_error(lazy, X + 1) == pytest.approx(np.sqrt(np.isfinite(holed).sum()))
    assert holdout_scorer()(model, lazy) == pytest.approx(holdout_scorer()(expected, holed))


def test_transform_computes_nothing_until_asked():
    model = TuckerHOSVD(4).fit(X)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        assert model.inverse_transform(model.transform(da.from_array(X, 30))).shape == X.shape


def failing_read(block, block_info=None):
    if block_info and block_info[0]["chunk-location"][0] == 2:
        raise RuntimeError("bad checksum")
    return block


@each(MAIN)
def test_late_faults_name_the_block(make):
    bad = X.copy()
    # To a robust fit, NaN is a hole.
    name = "infinity" if isinstance(make(4), RobustTucker) else "NaN"
    bad[85, 3, 3] = float(name)
    with pytest.raises(ValueError, match=rf"block 2 \(samples 60 to 89\).*{name} in sample 85"):
        make(4).fit(da.from_array(bad, 30))
    with pytest.raises(OSError, match=r"block 2 \(samples 60 to 89\).*bad checksum"):
        make(4).fit(da.from_array(X, 30).map_blocks(failing_read, dtype=float))


@pytest.mark.xdist_group("cluster")
class TestCluster:
    @pytest.fixture(scope="class")
    @classmethod
    def client(cls):
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            yield client

    @pytest.mark.matrix("RE*-srht-redrawn")
    @each(MAIN)
    def test_matches_memory(self, make, client):
        assert_matches_memory(make, 4, da.from_array(X, (30, 8, -1)), center=True)

    @pytest.mark.matrix("hooi", "RE*-srht-once")
    @each({name: EVERY[name] for name in (*MAIN, "RE*-srht-once")})
    def test_only_small_results_come_back(self, make, client, monkeypatch):
        data, sizes, gather = noisy((600, 40, 30)), [], client.gather

        def measured(*args, **kwargs):
            results = gather(*args, **kwargs)
            sizes.append(len(pickle.dumps(results)))
            return results

        monkeypatch.setattr(client, "gather", measured)
        make(3).fit(da.from_array(data, (200, -1, -1)))
        if isinstance(make(3), RobustTucker):  # It holds all the data in memory.
            assert max(sizes) > data.nbytes
        else:
            assert 0 < max(sizes) < data.nbytes / 8

    @pytest.mark.exhaustive
    @pytest.mark.parametrize(
        "model", [TuckerHOOI(4), RandomizedTuckerHOOI(4, resample=False, random_state=0)], ids=repr
    )
    def test_worker_killed_in_mid_fit(self, model, client, tmp_path):
        def read(block, block_info=None):
            if block_info and block_info[0]["chunk-location"][0] == 2:
                with open(tmp_path / "reads", "a") as log:
                    log.write(".")
                if (tmp_path / "reads").read_text() == "...":
                    os._exit(1)
            return block

        client.wait_for_workers(2)
        before = set(client.run(os.getpid).values())
        lazy = da.from_array(X, (20, -1, -1)).map_blocks(read, dtype=float)
        expected = pickle.loads(pickle.dumps(model)).fit(X)
        assert_same_model(model.fit(lazy), expected)
        client.wait_for_workers(2)
        assert set(client.run(os.getpid).values()) != before


@pytest.mark.filterwarnings("ignore:TuckerCV chose")
@pytest.mark.parametrize("kind", ESTIMATORS, ids=lambda kind: kind.__name__)
def test_dask_tells_two_fits_of_the_same_parameters_apart(kind):
    models = [kind(6).fit(abs(noisy(rank=3, seed=seed))) for seed in (0, 1)]
    assert dask.base.tokenize(models[0]) != dask.base.tokenize(models[1])
    first_factor = dask.delayed(lambda model: model.factors_[1], pure=True)
    for factor, model in zip(dask.compute(*map(first_factor, models)), models, strict=True):
        assert_allclose(factor, model.factors_[1])
    assert dask.compute(models[0])[0] is models[0]

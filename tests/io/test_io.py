import json
import os
import pickle
import warnings
from pathlib import Path
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from peak_memory import peak_bytes
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from support import ESTIMATORS, EVERY, each, model_error, noisy

import sktucker
from sktucker import IncrementalTucker, RandomizedTuckerHOOI, TuckerHOOI
from sktucker.embeddings import CountSketchEmbedding, GaussianEmbedding

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


def round_trip(model, path):
    sktucker.save(model, path)
    return sktucker.load(path)


@pytest.mark.matrix
@each(EVERY)
@pytest.mark.parametrize("rank, dtype", [(3, "f8"), ((None, 4, 3), "f4"), (0.9, "f8")], ids=str)
def test_round_trip_keeps_everything(make, rank, dtype, path):
    X = noisy(dtype=dtype)
    model = make(rank, center=dtype == "f8").fit(X)
    loaded = round_trip(model, path)
    assert type(loaded) is type(model) and loaded.get_params() == model.get_params()
    assert_equal(vars(loaded), vars(model))
    assert_array_equal(loaded.transform(X), model.transform(X))


def test_a_model_of_one_column_still_accepts_its_name(path):
    model = TuckerHOOI(2).fit(pd.DataFrame({"image": list(noisy())}))
    assert len(round_trip(model, path).get_feature_names_out(["image"])) == 2


def test_unusual_parameters_names_and_output_setting(path):
    frame = pd.DataFrame(noisy().reshape(40, -1)).add_prefix("größe")
    for state in (np.random.RandomState(0), np.random.default_rng(0)):
        model = RandomizedTuckerHOOI(
            np.array([3, 3, 3]),
            dr=[0.5, 1, np.float32(0.5)],
            embedding=CountSketchEmbedding(),
            init=TuckerHOOI(3).fit(noisy()).factors_,
            random_state=state,
            sample_shape=(12, 10),
        )
        loaded = round_trip(model.set_output(transform="pandas").fit(frame), path)
        pd.testing.assert_frame_equal(loaded.transform(frame), model.transform(frame))
        assert_array_equal(loaded.fit(frame).core_, model.fit(frame).core_)


def test_a_stream_goes_on_after_loading(path):
    X = noisy()
    model = IncrementalTucker(3, center=True).partial_fit(X[:20])
    resumed = round_trip(model, path).partial_fit(X[20:])
    assert_array_equal(resumed.transform(X), model.partial_fit(X[20:]).transform(X))


def test_file_is_about_the_size_of_the_core_and_factors(path):
    model = TuckerHOOI(20).fit(noisy((300, 60, 60), 20))
    sktucker.save(model, path)
    assert path.stat().st_size < 1.05 * sum(part.nbytes for part in (model.core_, *model.factors_))


def test_failed_save_keeps_the_earlier_file(path, monkeypatch):
    class Own(GaussianEmbedding):
        pass

    sktucker.save(TuckerHOOI(2).fit(noisy()), path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"Cannot save embedding.*Own.*joblib\.dump"):
        sktucker.save(RandomizedTuckerHOOI(3, embedding=Own()).fit(noisy()), path)
    with pytest.raises(NotFittedError):
        sktucker.save(TuckerHOOI(), path)
    with pytest.raises(TypeError, match="not a dict"):
        sktucker.save({}, path)

    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        sktucker.save(TuckerHOOI(3).fit(noisy()), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def edit_header(part, name, value):
    def edit(arrays):
        header = json.loads(arrays["sktucker"].item())
        (header[part] if part else header)[name] = value
        return {"sktucker": np.array(json.dumps(header).encode())}

    return edit


@pytest.mark.parametrize(
    "edit, message",
    [
        (lambda arrays: {"format_version": 4}, "newer sktucker.*Upgrade"),
        (lambda arrays: {"sktucker": None}, "not a sktucker model"),
        (lambda arrays: {"core_": None}, "damaged.*core_"),
        (lambda arrays: {"core_": arrays["core_"][:2]}, "core_ has shape"),
        (lambda arrays: {"core_": arrays["core_"] * np.nan}, "core_ is not finite"),
        (lambda arrays: {"core_": arrays["core_"] * 2}, "disagrees with core_"),
        (lambda arrays: {"core_": arrays["core_"].astype(object)}, "allow_pickle"),
        (lambda arrays: {"mean_": arrays["mean_"].T}, "mean_ has shape"),
        (lambda arrays: {"factors_.1": arrays["factors_.2"]}, r"factors_\[1\] has shape"),
        (lambda arrays: {"factors_.1": arrays["factors_.1"] * 2}, "not orthonormal"),
        (edit_header(None, "estimator", "Pipeline"), "unknown estimator"),
        (edit_header("state", "transform", 1), "missing or unknown"),
        (edit_header("state", "reconstruction_error_", "small"), "reconstruction_error_"),
        (edit_header("state", "feature_names_in_", {"objects": ["a"]}), "feature_names_in_"),
    ],
)
def test_inconsistent_files(path, edit, message):
    sktucker.save(TuckerHOOI(3, center=True).fit(noisy()), path)
    with np.load(path) as file:
        arrays = dict(file)
    arrays |= edit(arrays)
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(ValueError, match=message):
        sktucker.load(path)


def test_truncated_foreign_and_corrupted_files(path):
    model = TuckerHOOI(2).fit(noisy((6, 4, 3)))
    sktucker.save(model, path)
    content = path.read_bytes()
    for damaged in (b"", content[:-30], content[:100], b"a,b\n1,2\n", pickle.dumps(model)):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, or is not a sktucker model"):
            sktucker.load(path)
    for position in range(0, len(content), 13):
        flipped = bytearray(content)
        flipped[position] ^= 0x55
        path.write_bytes(flipped)
        try:
            assert_equal(vars(sktucker.load(path)), vars(model))
        except ValueError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize("version", sorted(FIXTURES.glob("format-*")), ids=lambda each: each.name)
def test_released_files_and_pickles_still_open(version):
    """Never regenerate these fixtures: they stand for what users have stored."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pickled = joblib.load(version / "estimators.joblib")
    with np.load(version / "expected.npz") as expected:
        X = expected["X"]
        assert len(pickled) == 5
        for name, from_pickle in pickled.items():
            for model in (from_pickle, sktucker.load(version / f"{name}.npz")):
                assert_allclose(model.transform(X), expected[name], atol=1e-12)
                assert model.get_params().keys() == type(model)().get_params().keys()
                assert model.score(X) == pytest.approx(expected[f"{name}.score"])
                getattr(model, "partial_fit", model.fit)(X)


def test_stored_models_have_what_was_added_since():
    folder = FIXTURES / "format-1"
    X = np.load(folder / "expected.npz")["X"]
    for name, from_pickle in joblib.load(folder / "estimators.joblib").items():
        for model in (from_pickle, sktucker.load(folder / f"{name}.npz")):
            centred = (X - (0 if model.mean_ is None else model.mean_)).reshape(len(X), -1)
            codes = centred @ model.components_.reshape(len(model.components_), -1).T
            assert_allclose(codes, model.transform(X).reshape(codes.shape), atol=1e-10)
            assert 0.5 < model.explained_variance_ratio_[1].sum() <= 1
            assert "axis_1_factor" in model.to_xarray() and name in repr(clone(model)).lower()
            if name == "tensorsketch" or getattr(model, "variant", "") == "RE":
                with pytest.raises(ValueError, match="Fit again"):
                    model.truncate(1)
            elif name != "incremental":
                small = model.truncate(1)
                assert small.reconstruction_error_ == pytest.approx(model_error(small, X))


@pytest.mark.parametrize("name", ["cv", "nonnegative", "sketched"])
def test_additions_to_the_first_format_still_open(name):
    """Never regenerate these fixtures either."""
    folder = FIXTURES / "added-in-0.2"
    with np.load(folder / "expected.npz") as expected:
        for model in (
            joblib.load(folder / f"{name}.joblib"),
            sktucker.load(folder / f"{name}.npz"),
        ):
            assert_allclose(model.transform(expected["X"]), expected[name], atol=1e-10)
            if name != "nonnegative":
                small = model.truncate(1)
                assert small.reconstruction_error_ == pytest.approx(
                    model_error(small, expected["X"])
                )
            assert clone(model).fit(expected["X"]).rank_ == model.rank_


@pytest.mark.parametrize("kind", ESTIMATORS, ids=lambda kind: kind.__name__)
def test_a_pickle_without_a_parameter_gets_its_default(kind):
    old = kind(3, flatten=False)
    del old.verbose
    assert repr(clone(pickle.loads(pickle.dumps(old)))) == repr(kind(3, flatten=False))


@each(EVERY)
def test_pickles_name_no_private_module(make):
    assert b"sktucker._" not in pickle.dumps(make(3).fit(noisy()))


@pytest.mark.matrix("core_-shape0")
@pytest.mark.parametrize(
    "name, shape",
    [
        ("core_", (200, 200, 200)),
        ("factors_.0", (3 * 10**6, 3)),
        ("mean_", (3000, 3000)),
        ("init.1", (3000, 3000)),
        ("format_version", (10**7,)),
    ],
)
def test_an_array_is_refused_before_it_is_inflated(path, name, shape):
    init = TuckerHOOI(3).fit(noisy()).factors_
    sktucker.save(TuckerHOOI(3, init=init, center=True).fit(noisy()), path)
    with np.load(path) as file:
        arrays = dict(file)
    np.savez_compressed(path, **arrays)
    assert_array_equal(sktucker.load(path).core_, arrays["core_"])
    np.savez_compressed(path, **arrays | {name: np.zeros(shape)})

    def refuse():
        with pytest.raises(ValueError, match="damaged or inconsistent"):
            sktucker.load(path)

    assert peak_bytes(refuse) < 2**21


def test_running_out_of_memory_is_not_damage(path, monkeypatch):
    sktucker.save(TuckerHOOI(3).fit(noisy()), path)
    monkeypatch.setattr("sktucker.io._models.restore", mock.Mock(side_effect=MemoryError))
    with pytest.raises(MemoryError):
        sktucker.load(path)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_a_draft_is_no_more_readable_than_the_file_it_replaces(path, mode, monkeypatch):
    model, savez, seen = TuckerHOOI(3).fit(noisy()), np.savez, []
    sktucker.save(model, path)
    path.chmod(mode)

    def watched(file, **arrays):
        seen.append(os.fstat(file.fileno()).st_mode & 0o777)
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", watched)
    sktucker.save(model, path)
    assert seen == [0o600] and path.stat().st_mode & 0o777 == mode


def test_a_model_that_was_fitted_to_a_size_still_opens():
    """Never regenerate this fixture either."""
    model = sktucker.load(FIXTURES / "added-in-0.5" / "size.npz")
    assert model.rank == sktucker.MaxSize(0.3, (1, 2))
    with np.load(FIXTURES / "added-in-0.5" / "expected.npz") as expected:
        assert_allclose(model.transform(expected["X"]), expected["size"], atol=1e-10)

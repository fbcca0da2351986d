"""PyTorch and JAX arrays stay what they are."""

import contextlib
import subprocess
import sys
from unittest import mock

import joblib
import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose
from support import EVERY, MAIN, assert_same_model, each, noisy, spectra

import sktucker
from sktucker import NonNegativeTucker, RandomizedTuckerHOOI, RobustTucker, TuckerCV, TuckerHOOI
from sktucker.metrics import holdout_scorer, reconstruction_error

X = noisy((20, 12, 10), 3)
COPYING = NonNegativeTucker, RobustTucker, TuckerCV
"""These do part of their work in NumPy."""
# JAX compiles each operation anew for each process and dtype, so its tests share a worker.
JAX_WORKER = pytest.mark.xdist_group("jax")


@pytest.fixture(params=["torch", pytest.param("jax", marks=JAX_WORKER)])
def library(request):
    module = pytest.importorskip(request.param)
    if request.param == "jax":
        module.config.update("jax_enable_x64", True)
    return module


def convert(library, array):
    return library.tensor(array) if library.__name__ == "torch" else library.numpy.asarray(array)


@contextlib.contextmanager
def no_trip_through_numpy(array):
    """Fail on any export of values, except of short vectors for bookkeeping."""
    kind, original = type(array), type(array).tolist

    def short_vectors_only(self):
        assert self.ndim <= 1
        return original(self)

    refuse = mock.Mock(side_effect=AssertionError("the data went through NumPy"))
    with contextlib.ExitStack() as stack:
        for name in ("__array__", "numpy"):
            if hasattr(kind, name):
                stack.enter_context(mock.patch.object(kind, name, refuse))
        stack.enter_context(mock.patch.object(kind, "tolist", short_vectors_only))
        yield


def assert_like(outputs, data):
    for output in outputs:
        assert (type(output), output.dtype, output.device) == (type(data), data.dtype, data.device)


@pytest.mark.matrix(
    "jax-float64-hosvd",
    "torch-float32-hosvd",
    "torch-float64-hooi",
    "torch-float32-RE*-srht-redrawn",
    "torch-float64-RE-gaussian-once",
    "torch-float64-RE-countsketch-once",
    "torch-float32-ts",
    "torch-float64-ttmts",
    "torch-float32-incremental",
    "torch-float64-nonnegative",
    "torch-float32-robust",
    "torch-float64-cv",
)
@each(EVERY)
@pytest.mark.parametrize(
    "library, dtype",
    [
        ("torch", "float32"),
        ("torch", "float64"),
        pytest.param("jax", "float32", marks=[JAX_WORKER, pytest.mark.exhaustive]),
        pytest.param("jax", "float64", marks=JAX_WORKER),
    ],
    indirect=["library"],
)
def test_same_type_out_and_same_result_as_numpy(make, library, dtype):
    data, expected = convert(library, X.astype(dtype)), make(3, center=True).fit(X)
    with contextlib.nullcontext() if type(expected) in COPYING else no_trip_through_numpy(data):
        model = make(3, center=True).fit(data)
        codes, score = model.transform(data), model.score(data)
        outputs = [codes, model.inverse_transform(codes), model.score_samples(data)]
        outputs += [model.factors_[1], *spectra(model), *([model.mean_] if model.center else [])]
        if hasattr(model, "core_"):
            outputs += [model.core_, model.reconstruct(np.s_[2, 1:4]), model.to_tensorly().core]
    assert_like(outputs, data)
    atol = 1e-3 if dtype == "float32" else 1e-8
    assert_same_model(model, expected, atol)
    assert score == pytest.approx(expected.score(X), abs=atol)
    assert_allclose(np.asarray(data), X.astype(dtype), rtol=0)
    assert tl.get_backend() == "numpy"


@pytest.mark.parametrize(
    "model, has_holes, by_fit, by_transform",
    [
        (TuckerHOOI(3, missing="impute"), True, "nothing", "nothing"),
        (NonNegativeTucker(3, tol=1e-3), False, "projections", "projections"),
        (NonNegativeTucker(3, tol=1e-3, missing="impute"), True, "projections", "all"),
        (RobustTucker(3), False, "all", "all"),
        (TuckerCV(5), False, "a fold", "nothing"),
        (TuckerCV(5, missing="impute"), True, "all", "nothing"),
    ],
    ids=str,
)
def test_what_is_copied_to_numpy(model, has_holes, by_fit, by_transform):
    torch = pytest.importorskip("torch")
    data = torch.tensor(noisy((60, 20, 18), 3) + 1)
    if has_holes:
        data[3, 4, 5] = torch.nan

    def copied_by(method):
        sizes, original = [0], torch.Tensor.numpy

        def export(tensor, **options):
            sizes.append(tensor.numel())
            return original(tensor, **options)

        with mock.patch.object(torch.Tensor, "numpy", export):
            method(data)
        fraction = max(sizes) / data.numel()
        names = {0: "nothing", 1 / 3: "a fold", 1: "all"}
        return names.get(fraction, "projections" if fraction < 0.1 else fraction)

    assert (copied_by(model.fit), copied_by(model.transform)) == (by_fit, by_transform)


@pytest.mark.matrix("hooi", "RE*-srht-redrawn")
@each(MAIN)
def test_other_paths_on_torch(make):
    torch = pytest.importorskip("torch")
    tall, wide = noisy((2100, 20, 20), 3), noisy((4, 300, 3), 3)
    for array, rank in [(X, 0.9), (X, (None, 3, 3)), (tall, 3), (wide, 2), (X * 1e200, 3)]:
        model, expected = make(rank).fit(torch.tensor(array)), make(rank).fit(array)
        if isinstance(model, NonNegativeTucker):
            # Its parts are not unique, so rounding moves them. It stops within `tol` of a minimum.
            assert model.rank_ == expected.rank_
            assert model.relative_error_ == pytest.approx(expected.relative_error_, abs=model.tol)
        else:
            assert_same_model(model, expected, atol=1e-7)
    is_signed = not isinstance(make(3), NonNegativeTucker)
    planted = noisy(rank=2, noise=0) if is_signed else np.ones((40, 12, 10))
    exact = torch.tensor(planted, dtype=torch.float32, requires_grad=True)
    assert make(3).fit(exact).score(exact) > -1e-5
    assert make(3).fit_transform(torch.tensor(X * 9).to(torch.int16)).dtype == torch.float64
    assert make(3).fit_transform(torch.tensor(X).half()).dtype == torch.float32


@pytest.mark.matrix("torch")
def test_missing_values_and_metrics(library):
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    data, expected = (
        convert(library, holed),
        TuckerHOOI(3, missing="impute", center=True).fit(holed),
    )
    with no_trip_through_numpy(data):
        model = TuckerHOOI(3, missing="impute", center=True).fit(data)
        filled, score = model.impute(data), holdout_scorer()(model, data)
        assert reconstruction_error(data, filled) == 0
    assert_like([filled], data)
    assert_allclose(np.asarray(filled), expected.impute(holed), atol=1e-7)
    assert score == pytest.approx(holdout_scorer()(expected, holed))


def test_models_move_between_array_types(library, tmp_path):
    data, expected = convert(library, X), TuckerHOOI(3).fit(X)
    assert_like([expected.transform(data)], data)
    sktucker.save(TuckerHOOI(3).fit(data), tmp_path / "model.npz")
    for model in (TuckerHOOI(3).fit(data), sktucker.load(tmp_path / "model.npz")):
        assert_allclose(model.transform(X), expected.transform(X), atol=1e-9)


def test_bad_values_are_named(library):
    for bad, message in [(X + np.nan, "NaN"), (X + np.inf, "infinity"), (X + 0j, "Complex")]:
        with pytest.raises(ValueError, match=message):
            TuckerHOOI(3).fit(convert(library, bad))


@pytest.mark.exhaustive
@pytest.mark.parametrize("library", ["torch", ("jax")], indirect=True)
def test_inside_joblib_workers(library):
    data = convert(library, X.astype("float32"))
    fit = joblib.delayed(RandomizedTuckerHOOI(3, random_state=0).fit_transform)
    assert_like(joblib.Parallel(2)([fit(data), fit(data)]), data)


def test_active_backend_is_neither_used_nor_changed():
    pytest.importorskip("torch")
    with tl.backend_context("pytorch"):
        model = TuckerHOOI(3).fit(X)
        assert isinstance(model.to_tensorly().core, np.ndarray)
        assert tl.get_backend() == "pytorch"


@pytest.mark.exhaustive
def test_jax_stays_in_32_bit_mode():
    pytest.importorskip("jax")
    script = """
import jax, sktucker
X = jax.numpy.asarray(sktucker.datasets.make_tucker((12, 6, 5), 2, random_state=0))
model = sktucker.TuckerHOSVD(3, center=True).fit(X)
assert model.core_.dtype == "float32" and model.relative_error_ < 1e-5
assert not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], check=True)


@pytest.mark.exhaustive
def test_jax_keeps_its_mode_and_its_device():
    pytest.importorskip("jax")
    script = """
import jax, sktucker
jax.config.update("jax_num_cpu_devices", 2)
X = sktucker.datasets.make_tucker((12, 6, 5), 2, random_state=0)
with jax.enable_x64(True):
    assert sktucker.TuckerHOSVD(2).fit(jax.numpy.asarray(X)).core_.dtype == "float64"
assert not jax.config.jax_enable_x64
first, second = (jax.device_put(X, device) for device in jax.devices())
model = sktucker.TuckerHOOI((None, 2, 2), center=True).fit(second)
parts = model.core_, model.mean_, model.singular_values_[1], *model.to_tensorly().factors
assert all(part.devices() == second.devices() for part in parts)
assert model.transform(first).devices() == first.devices()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.exhaustive
def test_jax_arrays_sharded_along_explicit_axes():
    pytest.importorskip("jax", minversion="0.9")
    script = """
import jax, numpy as np, pytest, sktucker
from jax.sharding import NamedSharding, PartitionSpec
from sktucker.metrics import holdout_scorer
from sktucker.model_selection import TuckerSearchCV
jax.config.update("jax_num_cpu_devices", 4)
X = sktucker.datasets.make_tucker((12, 6, 4), 2, noise=0.1, random_state=0).astype("f4")
mesh = jax.make_mesh((2, 2), ("a", "b"))
sharded, copied = (
    jax.device_put(X, NamedSharding(mesh, PartitionSpec(*axes))) for axes in ("ab", "")
)
expected, model = sktucker.TuckerHOSVD(2).fit(X), sktucker.TuckerHOSVD(2).fit(sharded)
assert model.core_.devices() == sharded.devices()
for data in (sharded, copied):
    np.testing.assert_allclose(model.transform(data), expected.transform(X), atol=1e-3)
assert holdout_scorer()(model, sharded) == pytest.approx(holdout_scorer()(expected, X), rel=1e-2)
search = TuckerSearchCV(expected, {"rank": [1, 2]}, cv=2)
assert search.fit(sharded).best_score_ == pytest.approx(search.fit(X).best_score_, rel=1e-2)
with jax.set_mesh(mesh):
    model.transform(copied)
    with pytest.raises(ValueError, match=r"set_mesh.None"):
        model.transform(sharded)
    with jax.set_mesh(None):
        model.transform(sharded)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def use(make, data):
    model = make(3, center=True).fit(data)
    rebuilt = model.reconstruct() if hasattr(model, "core_") else data
    scores = model.score(data), holdout_scorer()(model, data)
    return [
        model.inverse_transform(model.transform(data)),
        model.score_samples(data),
        rebuilt,
        *scores,
    ]


@pytest.mark.matrix("RE*-srht-redrawn")
@each(MAIN | {"impute": TuckerHOOI(missing="impute")})
def test_torch_needs_no_float64_and_ignores_autocast(make):
    torch = pytest.importorskip("torch")

    class WithoutFloat64(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if getattr(result, "dtype", None) == torch.float64:
                raise TypeError("This device has no float64.")
            return result

    data = torch.tensor(X, dtype=torch.float32)
    if getattr(make(3), "missing", "") == "impute":
        data[:, 2, 3] = torch.nan
    expected = use(make, data)
    for context, atol in ((WithoutFloat64(), 1e-3), (torch.autocast("cpu"), 0)):
        with context:
            outputs = use(make, data)
        for output, wanted in zip(outputs, expected, strict=True):
            assert_allclose(np.asarray(output), np.asarray(wanted), rtol=1e-6, atol=atol)


@pytest.mark.parametrize("kind", [TuckerHOOI, RandomizedTuckerHOOI])
def test_gradients_of_the_start_do_not_reach_the_model(kind):
    torch = pytest.importorskip("torch")
    init = [torch.tensor(f, requires_grad=True) for f in TuckerHOOI(3).fit(X).factors_]
    model = kind(3, init=init, random_state=0).fit(torch.tensor(X))
    assert not any(part.requires_grad for part in (model.core_, *model.factors_))
    assert kind(3, init=init, random_state=0).fit(X).relative_error_ == pytest.approx(
        model.relative_error_
    )

"""Our float32 products are made in full, whatever the caller allows PyTorch or JAX."""

import sys
import threading
import types
import warnings

import numpy as np
import pytest
from support import MAIN, each, noisy

import sktucker
from sktucker import TuckerCV, TuckerHOOI
from sktucker._kernels.backend import full_precision
from sktucker._kernels.torch_precision import full_torch_precision
from sktucker.inspection import varimax
from sktucker.metrics import holdout_scorer, reconstruction_error, reconstruction_scorer
from sktucker.theory import coherence

pytestmark = pytest.mark.filterwarnings("ignore:TuckerCV chose")
X = noisy((20, 12, 10), 3).astype(np.float32)
CHOICES = {
    "high": lambda torch: torch.set_float32_matmul_precision("high"),
    "medium": lambda torch: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda torch: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "everywhere": lambda torch: setattr(torch.backends, "fp32_precision", "tf32"),
    "cuda": lambda torch: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "cpu": lambda torch: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "bf16"),
    "default": lambda torch: None,
}
FULL = ["highest", "ieee", "ieee"]


@pytest.fixture
def torch():
    torch = pytest.importorskip("torch", minversion="2.9")
    yield torch
    torch.set_float32_matmul_precision("highest")
    for setting in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        setting.fp32_precision = "none"


def settings(torch):
    try:
        common = torch.get_float32_matmul_precision()
    except RuntimeError:
        common = "unreadable"
    backends = torch.backends
    return [common, backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision]


def spy_on_products(monkeypatch, kind, is_full):
    """Return the set of places that multiply at reduced precision, and a list of all products."""
    reduced, made, multiply = set(), [], kind.__matmul__

    def spy(left, right):
        made.append(None)
        frame, names = sys._getframe(1), []
        while frame and not is_full():
            names += [frame.f_code.co_name] * ("sktucker" in frame.f_globals["__name__"])
            frame = frame.f_back
        reduced.update([" < ".join(names)] if names else [])
        return multiply(left, right)

    monkeypatch.setattr(kind, "__matmul__", spy)
    return reduced, made


def use_all_of(model, data, holed, folder):
    calls = {
        "fit_transform": [data], "partial_fit": [data], "transform": [data], "score": [data],
        "score_samples": [data], "impute": [holed], "outlier_mask": [data], "truncate": [2],
        "reconstruct": [], "to_tensorly": [], "to_xarray": [],
    }  # fmt: skip
    for name, arguments in calls.items():
        if hasattr(model, name):
            getattr(model, name)(*arguments)
    reconstruction_error(data, model.inverse_transform(model.transform(data)))
    reconstruction_scorer(model, data), holdout_scorer()(model, data), coherence(model.factors_)
    assert len(model.components_) and len(getattr(model, "explained_variance_ratio_", "none"))
    if hasattr(model, "truncate") and hasattr(model, "core_"):
        varimax(model), model.reconstruct((3, slice(2)))
    sktucker.save(model, folder / "model.npz")
    sktucker.load(folder / "model.npz").transform(data)
    sktucker.compress(data, folder / "data.npz")


def with_holes(data):
    return np.where(np.random.default_rng(0).random(data.shape) < 0.1, np.float32("nan"), data)


@each(MAIN)
def test_no_torch_product_is_reduced(make, torch, monkeypatch, tmp_path):
    torch.set_float32_matmul_precision("medium")
    reduced, made = spy_on_products(monkeypatch, torch.Tensor, lambda: settings(torch) == FULL)
    use_all_of(make(3, center=True), torch.tensor(X), torch.tensor(with_holes(X)), tmp_path)
    assert made and not reduced
    assert settings(torch) == ["medium", "tf32", "bf16"]


def test_no_torch_product_with_holes_is_reduced(torch, monkeypatch):
    torch.set_float32_matmul_precision("high")
    reduced, made = spy_on_products(monkeypatch, torch.Tensor, lambda: settings(torch) == FULL)
    data = torch.tensor(with_holes(X))
    model = TuckerHOOI(3, missing="impute").fit(data)
    model.transform(data), model.score(data), model.score_samples(data), model.impute(data)
    assert made and not reduced


@pytest.mark.xdist_group("jax")
@pytest.mark.parametrize(
    "model",
    [TuckerHOOI(3), pytest.param(TuckerCV(4, n_jobs=2), marks=pytest.mark.exhaustive)],
    ids=["hooi", "threads"],
)
def test_no_jax_product_is_reduced(model, monkeypatch, tmp_path):
    jax = pytest.importorskip("jax")
    data, holed = jax.numpy.asarray(X), jax.numpy.asarray(with_holes(X))
    reduced, made = spy_on_products(
        monkeypatch, type(data), lambda: jax.config.jax_default_matmul_precision == "highest"
    )
    with jax.default_matmul_precision("bfloat16"):
        use_all_of(model, data, holed, tmp_path)
        assert jax.config.jax_default_matmul_precision == "bfloat16"
    assert made and not reduced


@pytest.mark.parametrize("choice", CHOICES)
def test_the_setting_comes_back_after_nested_use_and_an_error(torch, choice):
    CHOICES[choice](torch)
    before = settings(torch)
    with warnings.catch_warnings(), pytest.raises(KeyError), full_precision():
        warnings.simplefilter("error")
        with full_precision():
            pass
        assert settings(torch) == (before if choice == "default" else FULL)
        assert not torch.backends.cuda.matmul.allow_tf32
        raise KeyError
    assert settings(torch) == before


def test_devices_go_on_following_the_setting_for_all(torch):
    torch.backends.fp32_precision = "tf32"
    TuckerHOOI(3).fit(torch.tensor(X))
    torch.backends.fp32_precision = "ieee"
    assert settings(torch) == FULL


def test_a_choice_made_meanwhile_stays(torch):
    torch.set_float32_matmul_precision("high")
    with full_precision():
        torch.set_float32_matmul_precision("medium")
    assert settings(torch)[0] == "medium"


def test_the_last_thread_restores_the_setting(torch):
    torch.set_float32_matmul_precision("high")
    entered, may_leave = threading.Event(), threading.Event()

    @full_precision()
    def work():
        entered.set()
        may_leave.wait()

    thread = threading.Thread(target=work)
    with full_precision():
        thread.start()
        entered.wait()
    meanwhile = settings(torch)
    may_leave.set()
    thread.join()
    assert meanwhile == FULL and settings(torch) == ["high", "tf32", "tf32"]


def test_a_torch_with_only_the_common_setting():
    history = ["high"]
    old = types.SimpleNamespace(
        backends=None,
        get_float32_matmul_precision=lambda: history[-1],
        set_float32_matmul_precision=history.append,
    )
    with full_torch_precision(old):
        assert history[-1] == "highest"
    assert history == ["high", "highest", "high"]

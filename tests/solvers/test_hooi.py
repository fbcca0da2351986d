"""HOOI against converged TensorLy and both HOSVDs."""

from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose
from support import (
    Spy,
    assert_orthonormal,
    model_error,
    noisy,
    projection_error,
)
from tensorly.decomposition import partial_tucker, tucker

from sktucker import TuckerHOOI, TuckerHOSVD
from sktucker.datasets import make_tucker


def hard_tensor(kind, shape, seed):
    rng = np.random.default_rng(seed)
    X = noisy(shape, 12, noise=0.3, seed=seed)
    if kind == "strong samples":
        for sample in rng.choice(len(X), 3, replace=False):
            X[sample] = 100 * noisy(shape[1:], 2, seed=int(sample))
    elif kind == "strong entries":
        X.flat[rng.choice(X.size, 4, replace=False)] = 2e4 * rng.uniform(0.5, 1, 4)
    elif kind == "more spikes than rank":
        X.flat[rng.choice(X.size, 12, replace=False)] = 2e3 * rng.uniform(0.5, 1, 12)
    elif kind == "offset":
        X += 300
    return X


@pytest.mark.matrix(
    "6-plain-shape1-0",
    "None-strong samples-shape0-1",
    "6-strong entries-shape0-0",
    "None-more spikes than rank-shape0-2",
    "6-offset-shape0-2",
)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [(50, 20, 16), (300, 64, 56), (120, 24, 20, 20)])
@pytest.mark.parametrize(
    "kind", ["plain", "strong samples", "strong entries", "more spikes than rank", "offset"]
)
@pytest.mark.parametrize("sample_rank", [6, None])
def test_hooi_matches_converged_tensorly_and_beats_both_hosvds(kind, shape, seed, sample_rank):
    X, rank = hard_tensor(kind, shape, seed), (sample_rank,) + (6,) * (len(shape) - 1)
    model, modes = TuckerHOOI(rank).fit(X), list(range(sample_rank is None, X.ndim))
    (_, factors), _ = partial_tucker(X, [6] * len(modes), modes, tol=1e-11, n_iter_max=200)
    converged = projection_error(X, [None] * modes[0] + factors)
    assert model.reconstruction_error_ <= 1.0005 * converged
    for sequential in (False, True):
        rival = TuckerHOSVD(rank, sequential=sequential).fit(X)
        assert model.reconstruction_error_ <= rival.reconstruction_error_ * (1 + 1e-9)


@pytest.mark.exhaustive
def test_hooi_on_indian_pines_is_near_converged_tensorly():
    X = tl.datasets.load_indian_pines().tensor
    converged = tucker(X, [15] * 3, init="random", random_state=0, tol=1e-8)
    assert TuckerHOOI(15).fit(X).reconstruction_error_ <= 1.0005 * projection_error(X, converged[1])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("rank", [(5, 4, 3), (None, 4, 3)])
def test_true_error_never_rises_from_sweep_to_sweep(rank):
    X = np.random.default_rng(0).standard_normal((90, 15, 12))
    models = [TuckerHOOI(rank, init="random", max_iter=n, tol=0).fit(X) for n in range(1, 16)]
    errors = [model_error(model, X) for model in models]
    assert np.all(np.diff(errors) <= 1e-10) and errors[-1] < errors[0]
    assert_allclose(models[-1].error_history_, errors, rtol=1e-10)


def test_sample_axis_left_alone_matches_partial_tucker():
    X = noisy(rank=8)
    (_, factors), _ = partial_tucker(X, [4, 3], modes=[1, 2], tol=1e-13)
    error = TuckerHOOI((None, 4, 3), tol=1e-12).fit(X).reconstruction_error_
    assert error == pytest.approx(projection_error(X, [None, *factors]), rel=1e-9)


def converged_tensorly(X, rank):
    modes = [axis for axis, each in enumerate(rank) if each is not None]
    (_, factors), _ = partial_tucker(X, [rank[a] for a in modes], modes, tol=1e-9, n_iter_max=300)
    return projection_error(X, [None] * modes[0] + factors)


@pytest.mark.matrix("(300, 64, 60)")
@pytest.mark.parametrize(
    "shape",
    [(300, 64, 60), (4000, 20, 20), pytest.param((600, 128, 120), marks=pytest.mark.exhaustive)],
    ids=str,
)
def test_heavy_tails_end_in_tensorlys_minimum(shape):
    X = np.random.default_rng(0).standard_t(2, shape)
    assert TuckerHOOI(2).fit(X).reconstruction_error_ <= 1.0005 * converged_tensorly(X, (2, 2, 2))


@pytest.mark.exhaustive
@pytest.mark.parametrize("rank", [(8, 20, 15, 10), (2, 3, 10, 4)], ids=str)
def test_an_fmri_slice_ends_in_tensorlys_minimum(faces_path, rank):
    path = Path(faces_path).with_name("haxby_slice.npz")
    if not path.exists():
        pytest.skip("put haxby_slice.npz beside the faces")
    X = np.load(path)["X"]
    assert TuckerHOOI(rank).fit(X).reconstruction_error_ <= 1.0005 * converged_tensorly(
        X * 1.0, rank
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("init", ["auto", "hosvd"])
def test_a_settled_sample_factor_does_not_stop_the_others(init):
    """With the bands as samples, their factor hardly depends on the spatial ones."""
    X = np.ascontiguousarray(tl.datasets.load_indian_pines().tensor.transpose(2, 0, 1))
    best = TuckerHOOI(15, init="hosvd", tol=1e-9).fit(X).reconstruction_error_
    assert TuckerHOOI(15, init=init).fit(X).reconstruction_error_ <= 1.0005 * best


@pytest.mark.matrix("0.3-(450, 140, 140)")
@pytest.mark.parametrize("shape", [(8000, 14, 12), (450, 140, 140), (40, 500, 450)], ids=str)
@pytest.mark.parametrize("noise", [0, 0.3])
def test_starts_for_long_and_big_tensors_give_true_settled_errors(shape, noise):
    X = noisy(shape, 10 if noise else 4, noise=noise) + 1
    model = TuckerHOOI(5).fit(X)
    assert_orthonormal(model)
    assert model.reconstruction_error_ == pytest.approx(model_error(model, X), rel=1e-9, abs=1e-9)
    settled = TuckerHOOI(5, init=model.factors_, tol=1e-9).fit(X)
    assert model.relative_error_ <= 1.0001 * settled.relative_error_ + 1e-13
    assert np.all(np.diff(model.error_history_) <= 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [0, 3])
def test_near_equal_components_are_chosen_well_with_the_samples_left_alone(seed):
    rng, rank = np.random.default_rng(seed), (None, 4, 4)
    A, B, C = (rng.standard_normal((n, 60)) for n in (400, 160, 140))
    X = np.einsum("ir,jr,kr->ijk", A * np.arange(1, 61) ** -0.3, B, C, optimize=True)
    X = np.ascontiguousarray(X + 0.1 * X.std() * rng.standard_normal(X.shape))
    best = TuckerHOOI(rank, init="hosvd", tol=1e-7).fit(X).reconstruction_error_
    assert TuckerHOOI(rank).fit(X).reconstruction_error_ <= 1.0005 * best


@pytest.mark.matrix("12-1.5", "16-1.5")
@pytest.mark.parametrize("decay", [1.5, 0.1])
@pytest.mark.parametrize("rank", [12, 16])
def test_a_big_fit_settles_and_reads_twice_a_sweep(rank, decay):
    spy = Spy(X := make_tucker((400, 150, 150), 40, decay=decay, noise=0.1, random_state=0))
    model = TuckerHOOI(rank).fit(spy)
    settled = TuckerHOOI(rank, init=model.factors_, tol=1e-7).fit(X)
    assert spy.passes <= 3 + 2 * model.n_iter_  # The initial guess takes up to three.
    assert model.relative_error_ <= 1.0005 * settled.relative_error_


@pytest.mark.parametrize("seed", [16, 17])
def test_another_start_is_tried_where_sweeps_cannot_see_a_dropped_spike(seed):
    """The first start alone ends 5 and 9% higher on these."""
    X, rank = hard_tensor("more spikes than rank", (50, 20, 16), seed), (None, 6, 6)
    rival = TuckerHOSVD(rank, sequential=True).fit(X).reconstruction_error_
    assert TuckerHOOI(rank).fit(X).reconstruction_error_ <= rival * (1 + 1e-9)

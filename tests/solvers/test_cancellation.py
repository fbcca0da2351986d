"""Equal slices, as masks and repeated frames have, must not cancel in a start."""

import numpy as np
import pytest

from sktucker import RandomizedTuckerHOOI, TuckerHOOI
from sktucker.datasets import make_tucker

MODELS = {
    "hooi": TuckerHOOI(5),
    "hooi, samples left alone": TuckerHOOI((None, 5, 5)),
    "auto": RandomizedTuckerHOOI(5, dr="auto", embedding="countsketch", random_state=0),
    "algorithm 1": RandomizedTuckerHOOI(5, random_state=0),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("n_samples", [1000, 8000])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_patch_that_is_lit_in_two_frames_is_found(name, n_samples, noise):
    X = np.zeros((n_samples, 40, 36))
    X[:, :20, :18] = make_tucker((n_samples, 20, 18), 4, random_state=0)
    X *= 100 / np.linalg.norm(X)
    X += (added := noise * np.random.default_rng(0).standard_normal(X.shape))
    for first in range(24):
        lit = X.copy()
        lit[first : first + 2, 30:, 28:] += 4
        assert MODELS[name].fit(lit).reconstruction_error_ <= 1.05 * np.linalg.norm(added) + 1e-9


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "spot, rank",
    [
        (np.s_[:, 12:, 10], (None, 5, 5)),
        (np.s_[:, 12:, 10:], (None, 5, 5)),
        (np.s_[5:7, 12:, 10:], 5),
    ],
    ids=["on one axis", "on two", "on three"],
)
def test_a_spot_that_a_countsketch_cancels_is_found(spot, rank):
    X = np.zeros((200, 14, 12))
    X[:, :10, :8] = make_tucker((200, 10, 8), 4, random_state=0)
    X[spot] = 3  # Two of its rows collide with opposite signs in about one draw of 26.
    model = RandomizedTuckerHOOI(rank, embedding="countsketch")
    # Collisions on several axes are rare, and the last seed has one that a sweep then hides.
    for seed in [*range(450), 956]:
        assert model.set_params(random_state=seed).fit(X).relative_error_ < 1e-10

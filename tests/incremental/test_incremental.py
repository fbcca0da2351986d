import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same_model, leading, noisy, unfold

from sktucker import IncrementalTucker, TuckerHOSVD


def streamed(batches, rank, **params):
    model = IncrementalTucker(rank, **params)
    for batch in batches:
        model.partial_fit(batch)
    return model


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("rank", [(None, 4, 3, 2), (None, 3, None, 5)], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_matches_hosvd_in_any_batch_order(center, rank, seed):
    X = noisy((100, 10, 8, 5), 6) + np.linspace(0, 3, 100)[:, None, None, None]
    batches = np.split(X, [1, 2, 30, 37])
    order = np.random.default_rng(seed).permutation(5)
    model = streamed([batches[at] for at in order], rank, center=center)
    expected = TuckerHOSVD(rank, center=center).fit(X)
    rebuilt = model.inverse_transform(model.transform(X))
    assert_allclose(rebuilt, expected.reconstruct(), atol=1e-9)
    assert_same_model(model, IncrementalTucker(rank, center=center).fit(X))
    values = np.linalg.svd(unfold(X - center * X.mean(0), 1), compute_uv=False)
    assert_allclose(model.singular_values_[1], values[: rank[1]])
    assert (model.rank_, model.n_samples_seen_) == (rank, 100)


def test_running_mean_is_exact_beside_a_large_offset():
    X = noisy((200, 8, 6)) + 1e9
    model = streamed(np.split(X, 20), 3, center=True)
    assert_allclose(model.mean_ - 1e9, (X - 1e9).mean(0), atol=1e-6)
    wanted = leading(X - 1e9 - (X - 1e9).mean(0), 1, 3)
    assert_allclose(np.abs(model.factors_[1]), np.abs(wanted), atol=1e-5)


def test_weak_directions_survive():
    X = noisy((60, 8, 6), 2, noise=0) + 1e-10 * noisy((60, 8, 6), 2, noise=0, seed=1)
    assert streamed(np.split(X, 6), 4).score(X) > -1e-13


def test_memory_does_not_grow_with_the_stream():
    batches = np.split(noisy((1000, 8, 6)), 100)
    early, late = (len(pickle.dumps(streamed(batches[:n], 3, center=True))) for n in (3, 100))
    assert late <= early + 8


@pytest.mark.parametrize(
    "batch", [np.ones((5, 10, 12)), np.full((5, 12, 10), np.nan), np.ones((0, 12, 10)), np.ones(3)]
)
def test_bad_batch_leaves_the_model_as_it_was(batch):
    X = noisy()
    model = streamed([X[:20]], 3, center=True)
    before = pickle.dumps(model)
    with pytest.raises(ValueError):
        model.partial_fit(batch)
    assert pickle.dumps(model) == before
    expected = streamed([X[:20], X[20:]], 3, center=True)
    assert_array_equal(model.partial_fit(X[20:]).transform(X), expected.transform(X))


def test_sample_rank_and_changed_settings_are_refused():
    with pytest.raises(ValueError, match=r"rank=\(None, \.\.\.\)"):
        IncrementalTucker((5, 3, 3)).partial_fit(noisy())
    for change in ({"center": True}, {"rank": (None, 3, None)}):
        with pytest.raises(ValueError, match="cannot change"):
            streamed([noisy()], 3).set_params(**change).partial_fit(noisy())

"""Parts of the fitted tensor, by NumPy's indexing rules."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    multiply,
    noisy,
    tiny_pieces,
)

from sktucker import TuckerHOSVD

INDICES = [
    ...,
    3,
    -1,
    np.s_[2:9:3, ::-1],
    np.s_[..., 4],
    np.s_[1, 2, 3],
    np.s_[[5, 1, 5]],
    np.s_[[0, 2], :, [3, -1]],
    np.s_[None, 2, ..., None, 1:3],
    np.s_[4:4],
    np.s_[np.arange(40) % 3 == 0, 2],
]


@pytest.mark.parametrize("rank", [4, (None, 4, None)], ids=str)
@pytest.mark.parametrize("index", INDICES, ids=range(len(INDICES)))
def test_reconstruct_indexes_like_numpy(rank, index):
    model = TuckerHOSVD(rank, center=True).fit(noisy())
    expected = (multiply(model.core_, model.factors_) + model.mean_)[index]
    assert model.reconstruct(index).shape == expected.shape
    assert_allclose(model.reconstruct(index), expected)


def test_a_reconstruction_is_never_a_view_of_the_core():
    model = TuckerHOSVD((None, None, None)).fit(X := noisy())
    model.reconstruct()[...] = 0
    assert_allclose(model.reconstruct(), X)


@pytest.mark.parametrize("index", [40, (0, -13), (0, 0, 0, 0), 1.5, [True, False]])
def test_reconstruct_refuses_a_bad_index(index):
    with pytest.raises(IndexError, match=r"Axis \d has length|at most 3"):
        TuckerHOSVD(4).fit(noisy()).reconstruct(index)


def test_scattered_points_are_rebuilt_in_pieces():
    model, sizes = TuckerHOSVD(4, center=True).fit(noisy((60, 40, 30))), []
    points = tuple(np.random.default_rng(0).integers(0, n, 50) for n in (60, 40, 30))

    def joined(parts):
        sizes.extend(map(len, parts))
        return np.concatenate(parts)

    with tiny_pieces(640), mock.patch("sktucker._model.slicing.concatenate", joined):
        values = model.reconstruct(points)
    assert sizes == [10] * 5
    assert_allclose(values, model.reconstruct()[points])

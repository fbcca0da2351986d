"""rank_tradeoff, against a loop over all ranks and planted ones."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull
from sklearn.pipeline import make_pipeline
from support import multiply

from sktucker import NonNegativeTucker, RandomizedTuckerHOOI, TuckerCV, TuckerHOOI, plot
from sktucker.datasets import make_tucker
from sktucker.inspection import rank_tradeoff
from sktucker.preprocessing import AxisScaler

X = make_tucker((40, 20, 15), 10, decay=0.8, noise=0.3, random_state=0)


@pytest.mark.parametrize(
    "model",
    [
        TuckerHOOI((6, 5, 4)),
        TuckerHOOI((None, 6, 5)),
        RandomizedTuckerHOOI(4, variant="RE", dr=0.8),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:The sketch")
def test_it_lists_the_models_that_no_smaller_one_beats(model):
    found, points = rank_tradeoff(model.set_params(random_state=0).fit(X)), []
    for ranks in itertools.product(*(range(1, r + 1) if r else [None] for r in model.rank_)):
        core = model.core_[tuple(map(slice, ranks))]
        factors = [f if f is None else f[:, :r] for f, r in zip(model.factors_, ranks, strict=True)]
        size = core.size + sum(f.size for f in factors if f is not None)
        if max(core.shape) ** 2 <= core.size or ranks[0] is None:
            points.append((size, np.sum((X - multiply(core, factors)) ** 2) / np.sum(X**2), ranks))
    best = [p for p in sorted(points) if not any(q[:2] < p[:2] and q[1] <= p[1] for q in points)]
    sizes, losses, ranks = zip(*best, strict=True)
    assert found.ranks == list(ranks) and found.size.tolist() == list(sizes)
    assert_allclose(1 - found.explained, losses)
    hull = ConvexHull([*zip(sizes, losses, strict=True), (sizes[-1], 1), (sizes[0], 1)]).vertices
    assert np.flatnonzero(found.on_hull).tolist() == sorted(hull)[:-2]
    if "RE" not in repr(model):
        kept = 1 - model.truncate(found.ranks[found.elbow]).relative_error_ ** 2
        assert kept >= found.explained[found.elbow] - 1e-12


@pytest.mark.parametrize("noise", [0, 1e-3, 0.3])
@pytest.mark.parametrize("planted", [(5, 4, 3), (7, 3, 5), (None, 4, 6), (1, 1, 1), (4, 3, 3, 2)])
def test_the_elbow_is_at_the_planted_ranks(planted, noise):
    for seed in range(3):
        data = make_tucker(
            (60, 30, 24, 12)[: len(planted)], planted, noise=noise, random_state=seed
        )
        found = rank_tradeoff(TuckerHOOI(tuple(rank and 10 for rank in planted)).fit(data))
        assert found.ranks[found.elbow] == planted


def test_holes_pipelines_and_the_plot():
    data = make_tucker((60, 30, 24), (5, 4, 3), noise=0.3, random_state=0)
    data[np.random.default_rng(0).random(data.shape) < 0.3] = np.nan
    pipeline = make_pipeline(AxisScaler(()), TuckerHOOI(8, missing="impute")).fit(data)
    found, ax = rank_tradeoff(pipeline), plot.plot_rank_tradeoff(pipeline)
    assert found.ranks[found.elbow] == (5, 4, 3)
    assert_allclose(ax.lines[1].get_xydata(), np.c_[found.size, found.explained][found.on_hull])
    assert "elbow: (5, 4, 3)" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_search_for_a_rank_leads_here_and_other_models_are_refused():
    with pytest.warns(UserWarning, match="rank_tradeoff"):
        assert rank_tradeoff(TuckerCV(3).fit(X)).ranks[-1] == (3, 3, 3)
    assert rank_tradeoff(TuckerHOOI((None, None, None)).fit(X)).ranks == [(None, None, None)]
    with pytest.raises(TypeError, match="orthonormal factors"):
        rank_tradeoff(NonNegativeTucker(2).fit(abs(X)))

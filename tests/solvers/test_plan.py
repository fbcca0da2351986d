"""The plan of a fit, from shapes alone."""

import inspect
import math
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import noisy

from sktucker import NonNegativeTucker, RandomizedTuckerHOOI, TuckerHOOI
from sktucker._solvers.plan import Goal, Route, make_plan
from sktucker._tensors import Layout
from sktucker._tensors.ranks import lower_ranks
from sktucker._thresholds import THIN_ROWS

CONVERGED, CLOSE, START = Goal.CONVERGED, Goal.CLOSE, Goal.START


def plan(shape, rank, goal, order="C", is_sparse=False):
    ranks = rank if isinstance(rank, (tuple, float)) else tuple(min(rank, n) for n in shape)
    return make_plan(shape, ranks, Layout(0 if order == "F" else len(shape) - 1, is_sparse), goal)


@pytest.mark.parametrize(
    "shape, rank, goal, route, sketch",
    [
        ((5000, 3000), 10, CONVERGED, "svd", None),
        ((5000, 300, 300), (None, 10, None), CONVERGED, "svd", None),
        ((4000, 3000), 10, CLOSE, "sketch", (48, 3000)),
        ((300, 200), 10, CLOSE, "svd", None),
        ((1797, 8, 8), (20, 6, 6), CONVERGED, "whole", None),
        ((20000, 8, 8), (None, 5, 4), CONVERGED, "whole", None),
        ((100, 100, 100), 10, CLOSE, "whole", None),
        ((100, 100, 100), 10, START, "sketch", (24, 100, 100)),
        ((40, 12, 10), 3, START, "sketch", (16, 12, 10)),
        ((14, 12, 10), 3, START, "hosvd", None),
        ((50000, 28, 28), 15, CONVERGED, "power step", (608, 28, 28)),
        ((50000, 28, 28), (None, 10, 10), CLOSE, "sketch", (384, 28, 28)),
        ((400, 112, 92), 30, CONVERGED, "whole", None),
        ((400, 112, 92), 30, CLOSE, "hosvd", None),
        ((60, 60, 60, 60), 10, CONVERGED, "hosvd", None),
        ((400, 112, 92), 30, START, "sketch", (24, 112, 92)),
        ((500, 500, 500), 20, CONVERGED, "sketch", (48, 500, 500)),
        ((280, 280, 280), 20, START, "sketch", (24, 280, 280)),
        ((400, 112, 92), 0.9, CONVERGED, "sketch", (48, 112, 92)),
        ((40, 40, 40, 40), 0.9, CLOSE, "sketch", (16, 40, 40, 40)),
        ((100, 100, 100), 0.9, CLOSE, "whole", None),
        ((4000, 3000), 0.9, CLOSE, "svd", None),
        ((280, 280, 280), 20, CLOSE, "sketch", (48, 280, 280)),
        ((500, 500, 500), 100, CLOSE, "sketch", (120, 500, 500)),
        ((120, 1080, 1960), 20, CLOSE, "sketch", (120, 48, 1960)),
    ],
    ids=str,
)
def test_routes(shape, rank, goal, route, sketch):
    chosen = plan(shape, rank, goal)
    assert (chosen.route.value, chosen.sketch_shape) == (route, sketch or shape)


def test_the_layout_matters_only_above_the_small_size():
    assert plan((600, 500, 50), 5, CLOSE, "F").sketch_axis == 1
    assert plan((60, 50, 50), 5, START, "F") == plan((60, 50, 50), 5, START)
    assert plan((60, 50, 50), 5, CONVERGED, is_sparse=True).route is Route.WHOLE
    sparse = plan((10**6, 10**6, 10**9), 5, CLOSE, is_sparse=True)
    assert (sparse.route, sparse.goal) == (Route.SPARSE, CONVERGED)


def test_spare_columns_and_precision():
    assert plan((400, 112, 92), 30, CLOSE).widths == (34, 34, 34)
    assert plan((500, 500, 500), 20, CLOSE).widths == (32, 32, 32)
    assert plan((500, 500, 500), 20, START).widths == (26, 26, 26)
    assert plan((824, 100, 150, 2, 4), 30, CLOSE).widths == (34, 34, 34, None, None)
    assert [plan((500, 500, 500), 20, goal).may_round for goal in (CONVERGED, CLOSE)] == [
        True,
        False,
    ]


@st.composite
def problems(draw):
    shape = tuple(draw(st.lists(st.sampled_from([1, 3, 9, 40, 300, 9000]), min_size=2, max_size=5)))
    ranks = lower_ranks(shape, tuple(draw(st.none() | st.integers(1, min(n, 70))) for n in shape))
    return (
        shape,
        ranks,
        draw(st.sampled_from(Goal)),
        draw(st.sampled_from("CF")),
        draw(st.booleans()),
    )


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(problems())
def test_every_plan_can_be_carried_out(problem):
    chosen = plan(*problem)
    for length, rank, width in zip(chosen.shape, chosen.ranks, chosen.widths, strict=True):
        assert width is None or rank <= width < length
    assert (chosen.sketch_axis is not None) == (chosen.route in (Route.SKETCH, Route.POWER_STEP))
    if chosen.sketch_axis is not None:
        assert 2 * math.prod(chosen.sketch_shape) <= math.prod(chosen.shape)
        assert chosen.sketch_rows % THIN_ROWS == 0
    if chosen.route is Route.SKETCH:
        assert chosen.from_sketch and chosen.sketch_axis not in chosen.order


def test_the_manual_shows_the_docstrings_table():
    table = inspect.getdoc(make_plan).split("\n\n")[1]
    assert re.findall(r"^\| (\w[\w ]*?) \|", table, re.M)[1:] == [route.value for route in Route]
    assert table in (Path(__file__).parents[2] / "docs/method.md").read_text()


@pytest.mark.parametrize(
    "model, words",
    [
        (TuckerHOOI(4), "'whole' route"),
        (TuckerHOOI(4, init="random"), "sweep from init"),
        (RandomizedTuckerHOOI(4, dr="auto"), "to (48, 30, 20)"),
        (RandomizedTuckerHOOI(4), "to (250, 30, 20)"),
        (NonNegativeTucker(4), "'sketch' route"),
    ],
    ids=str,
)
def test_a_verbose_fit_prints_its_plan_first(model, words, capsys):
    model.set_params(verbose=1).fit(abs(noisy((500, 30, 20))))
    first = capsys.readouterr().out.splitlines()[0]
    assert "] plan: " in first and words in first

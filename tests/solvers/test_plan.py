"""The plan of a fit, from shapes alone."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import noisy

from sktucker import NonNegativeTucker, RandomizedTuckerHOOI, TuckerHOOI
from sktucker._solvers.plan import make_plan
from sktucker._solvers.sketch_plan import plan_sketch
from sktucker._tensors import Layout
from sktucker._tensors.ranks import feasible_ranks
from sktucker._thresholds import THIN_ROWS


def plan(shape, rank, low_accuracy, order="C", is_sparse=False):
    ranks = rank if isinstance(rank, tuple) else tuple(min(rank, n) for n in shape)
    layout = Layout(0 if order == "F" else len(shape) - 1, is_sparse)
    return make_plan(shape, ranks, layout, low_accuracy=low_accuracy)


@pytest.mark.parametrize(
    "shape, rank, low_accuracy, sketch",
    [
        ((4000, 3000), 10, False, (48, 3000)),
        ((300, 200), 10, False, None),
        ((100, 100, 100), 10, False, None),
        ((100, 100, 100), 10, True, (48, 100, 100)),
        ((14, 12, 10), 3, True, None),
        ((50000, 28, 28), 15, False, (608, 28, 28)),
        ((50000, 28, 28), (None, 10, 10), False, (384, 28, 28)),
        ((400, 112, 92), 30, False, None),
        ((400, 112, 92), 10, True, (48, 112, 92)),
        ((400, 112, 92), (None, 10, 10), True, None),
        ((60, 60, 60, 60), 10, True, None),
        ((280, 280, 280), 20, False, (48, 280, 280)),
        ((500, 500, 500), 100, False, (120, 500, 500)),
        ((120, 1080, 1960), 20, False, (120, 48, 1960)),
    ],
    ids=str,
)
def test_a_sketch_is_planned_where_it_pays(shape, rank, low_accuracy, sketch):
    assert plan(shape, rank, low_accuracy).sketch_shape == (sketch or shape)


def test_the_layout_matters_only_above_the_small_size():
    assert plan((600, 500, 50), 5, False, "F").sketch_axis == 1
    assert plan((100, 50, 50), 5, True, "F") == plan((100, 50, 50), 5, True)
    assert plan((10**6, 10**6, 10**9), 5, False, is_sparse=True).sketch_axis is None


def test_spare_columns():
    assert plan((400, 112, 92), 30, False).widths == (34, 34, 34)
    assert plan((500, 500, 500), 20, False).widths == (32, 32, 32)
    assert plan((500, 500, 500), 20, True).widths == (26, 26, 26)
    assert plan((824, 100, 150, 2, 4), 30, False).widths == (34, 34, 34, None, None)


@pytest.mark.parametrize(
    "shape, rank, stored",
    [
        ((400, 112, 92), 10, (200, 56, 92)),
        ((400, 10304), 20, (400, 5152)),
        ((50000, 28, 28), 10, (25000, 28, 28)),
        ((824, 100, 150), 30, (412, 50, 150)),
        ((824, 300, 300), 30, (824, 150, 150)),
    ],
    ids=str,
)
def test_a_stored_sketch_leaves_whole_only_the_axes_that_it_learns(shape, rank, stored):
    lengths, layout = tuple(n // 2 for n in shape), Layout(len(shape) - 1)
    chosen = plan_sketch(shape, (rank,) * len(shape), lengths, layout)
    assert chosen.sketch_shape == stored
    assert set(chosen.learned) == {a for a, n in enumerate(shape) if stored[a] == n}


@st.composite
def problems(draw):
    shape = tuple(draw(st.lists(st.sampled_from([1, 3, 9, 40, 300, 9000]), min_size=2, max_size=5)))
    ranks = feasible_ranks(
        shape, tuple(draw(st.none() | st.integers(1, min(n, 70))) for n in shape)
    )
    return shape, ranks, draw(st.booleans()), draw(st.sampled_from("CF")), draw(st.booleans())


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(problems())
def test_every_plan_can_be_carried_out(problem):
    chosen = plan(*problem)
    for length, rank, width in zip(chosen.shape, chosen.ranks, chosen.widths, strict=True):
        assert width is None or rank <= width < length
    if chosen.sketch_axis is not None:
        assert 2 * math.prod(chosen.sketch_shape) <= math.prod(chosen.shape)
        assert chosen.sketch_rows % THIN_ROWS == 0
        assert chosen.by_power_step or (chosen.learned and chosen.sketch_axis not in chosen.order)


@pytest.mark.parametrize(
    "model, words",
    [
        (TuckerHOOI(4), "the whole tensor"),
        (TuckerHOOI(4, init="random"), "sweep from init"),
        (RandomizedTuckerHOOI(4, dr="auto"), "to (48, 30, 20)"),
        (RandomizedTuckerHOOI(4), "to (250, 30, 20)"),
        (NonNegativeTucker(4), "to (48, 30, 20)"),
    ],
    ids=str,
)
def test_a_verbose_fit_prints_its_plan_first(model, words, capsys):
    model.set_params(verbose=1).fit(abs(noisy((500, 30, 20))))
    first = capsys.readouterr().out.splitlines()[0]
    assert "] plan: " in first and words in first

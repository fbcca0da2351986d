"""Searches over ranks, and their refit rules."""

import pickle

import numpy as np
import pytest
import scipy.stats
from sklearn.model_selection import GridSearchCV

from sktucker import RandomizedTuckerHOOI, TuckerHOOI
from sktucker.datasets import make_tucker
from sktucker.metrics import holdout_scorer
from sktucker.model_selection import fastest_within, smallest_within


def test_plain_search_picks_the_largest_and_smallest_within_does_not():
    X = make_tucker((100, 50, 50), 4, noise=0.3, random_state=0)
    grid = {"rank": [(None, 12, 12), 2, (4, 4, 4), 8, 0.5], "dr": [1, 0.8]}
    model = RandomizedTuckerHOOI(random_state=0, tol=1e-3)
    assert GridSearchCV(model, grid, cv=2).fit(X).best_params_["rank"] == (None, 12, 12)
    search = GridSearchCV(model, grid, cv=2, refit=smallest_within(0.05)).fit(X)
    assert pickle.loads(pickle.dumps(search)).best_params_ == {"rank": (4, 4, 4), "dr": 0.8}


def results(ranks, scores, **columns):
    return {
        "params": [{"step__rank": rank} for rank in ranks],
        "mean_test_score": scores,
        **columns,
    }


def test_refit_rules():
    table = results([2, 3, 4, 5], [-1.06, np.nan, -1.04, -1], mean_fit_time=[1, 2, 4, 3])
    assert [smallest_within(tolerance)(table) for tolerance in (0, 0.05, 0.1)] == [3, 2, 0]
    assert [fastest_within(tolerance)(table) for tolerance in (0.05, 0.1)] == [3, 0]
    assert smallest_within()(results([2, 3, 4], [0.8, 0.96, 1.0])) == 1
    assert smallest_within()(results([2, 3, 4], [-1, -2, -2], iter=[0, 1, 1])) == 1
    assert smallest_within()(results([0.99, 0.9, 8], [-1, -1.03, -1.01])) == 1
    assert smallest_within()(results([2, 3], [-9e-16, -3e-16])) == 0
    mixed = results([(None, 2, 2), 6], [-1, -1], mean_test_ratio=[9, 4])
    assert [smallest_within(compression=name)(mixed) for name in (None, "ratio")] == [1, 0]
    with pytest.raises(ValueError, match=r"one of \['score'\]"):
        smallest_within(metric="error")(table)
    with pytest.raises(ValueError, match="finite score"):
        smallest_within()(results([2], [np.nan]))


def test_standard_errors_are_those_of_the_best_candidate():
    folds = np.array([[0.0, 0.5, 0.7, 1.0], [0.7] * 4, [0.6, 0.8, 1.0, 1.2]])
    columns = {f"split{at}_test_score": each for at, each in enumerate(folds.T)}
    table = results([2, 3, 4], folds.mean(1), split0_test_score_too=[9] * 3, **columns)
    enough = (0.9 - 0.7) / scipy.stats.sem(folds[2])
    picks = [smallest_within(0, std_errors=k * enough)(table) for k in (0, 0.99, 1.01, 1.8)]
    assert picks == [2, 2, 1, 0]
    # The two shortfalls are alternatives, and do not add up.
    assert smallest_within(0.2, std_errors=0.99 * enough)(table) == 2
    assert smallest_within(0.23, std_errors=0.1)(table) == 1
    with pytest.raises(ValueError, match="at least 2 folds"):
        smallest_within(std_errors=1)(results([2], [1.0], split0_test_score=[1.0]))
    with pytest.raises(ValueError, match="std_errors must be"):
        smallest_within(std_errors=-1)


def test_a_rule_pickled_without_std_errors_still_works():
    rule = pickle.loads(
        b"ccopy_reg\n_reconstructor\n(csktucker.model_selection\n_Smallest\nc__builtin__\nobject\n"
        b"NtR(dVtolerance\nF0.05\nsVmetric\nVscore\nsVcompression\nNsb."
    )
    assert rule == smallest_within(0.05) and "std_errors=0" in repr(rule)
    assert rule(results([2, 3, 4], [0.8, 0.96, 1.0])) == 1


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "planted, grid",
    [
        ((None, 4, 4), [(None, r, r) for r in (2, 3, 4, 5, 6, 12)]),
        pytest.param(
            (None, 3, 5),
            [(None, a, b) for a in (2, 3, 4, 5) for b in (3, 4, 5, 6)],
            marks=pytest.mark.exhaustive,
        ),
        (4, [2, 3, 4, 5, 6, 12]),
        pytest.param(
            (6, 4, 3),
            [(a, b, c) for a in (5, 6, 7) for b in (3, 4, 5) for c in (2, 3, 4)],
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["equal", "unequal", "equal-compressed", "unequal-compressed"],
)
def test_holdout_search_finds_the_planted_rank(planted, grid):
    search = GridSearchCV(TuckerHOOI(tol=1e-4), {"rank": grid}, scoring=holdout_scorer(), cv=3)
    found = [
        search.fit(make_tucker((200, 20, 20), planted, noise=0.5, random_state=seed)).best_params_
        for seed in range(10)
    ]
    assert found.count({"rank": planted}) >= 9

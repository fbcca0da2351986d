"""How TuckerCV splits samples that come in some order, and what it tells the splitter."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_validate
from sklearn.pipeline import make_pipeline
from support import Spy

from sktucker import TuckerCV
from sktucker._cv import folds
from sktucker.datasets import make_tucker

X = make_tucker((48, 14, 12), (4, 3, 2), noise=0.5, random_state=0)
Y, GROUPS = X[:, 0, 0], np.arange(48) // 6
HIDDEN = "folds of cv hold out structure.*pass an int for cv"


def classes(sizes, shape=(200,), turns=False, shared=0, baseline=0, growth=1, noise=0.1, seed=0):
    """Stack classes that each have two components of their own."""
    rng = np.random.default_rng(seed)

    def component(n):
        part = rng.standard_normal(n)
        for length in shape:
            part = np.multiply.outer(part, rng.standard_normal(length))
        return part

    blocks = [(component(n) + component(n)) * growth**k for k, n in enumerate(sizes)]
    data = np.stack(blocks, 1).reshape(-1, *shape) if turns else np.concatenate(blocks)
    return data + shared * component(len(data)) + baseline + rng.normal(0, noise, data.shape)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(
    "sizes, options",
    [
        ([50] * 2, {}),
        ([50] * 3, {}),
        ([15] * 10, {}),
        ([100, 40, 6], {}),
        ([50] * 3, {"turns": True}),
        ([25] * 6, {"turns": True}),
        ([50] * 3, {"shape": (30, 24)}),
        ([50] * 3, {"shared": 5}),
        ([50] * 3, {"baseline": 288}),
        ([100, 30, 10], {"growth": 10}),
    ],
    ids=str,
)
def test_the_order_of_classes_does_not_hide_them(sizes, options, center):
    rank = 2 * len(sizes) + ("shared" in options) + ("baseline" in options and not center)
    for seed in range(3):
        data = classes(sizes, seed=seed, **options)
        assert set(TuckerCV(24, center=center, random_state=seed).fit(data).rank_) == {rank}


@pytest.mark.parametrize("n_samples, n_folds", [(2, 2), (10, 3), (99, 3), (7, 7), (23, 5)])
def test_drawn_folds_divide_every_run_of_samples(n_samples, n_folds):
    splits = folds.draw_splits(n_samples, n_folds, np.random.default_rng(0))
    assert sorted(np.concatenate([held for _, held in splits])) == list(range(n_samples))
    for training, held in splits:
        assert sorted([*training, *held]) == list(range(n_samples))
        assert len(set(held // n_folds)) == len(held) >= n_samples // n_folds


def test_folds_follow_random_state():
    first, again, other = (TuckerCV(6, random_state=s).fit(X).cv_errors_ for s in (1, 1, 2))
    assert_equal(first, again)
    assert not np.allclose(first, other)
    assert_equal(TuckerCV(6, cv=None).fit(X).cv_errors_, TuckerCV(6, cv=5).fit(X).cv_errors_)


def test_thinned_validation_samples_keep_classes_that_take_turns(monkeypatch):
    monkeypatch.setattr("sktucker._cv.folds._MOST_HELD_OUT", 1)
    assert TuckerCV(10, cv=KFold(3)).fit(classes([60] * 3, turns=True)).rank_ == (6, 6)


@pytest.mark.matrix(
    "cv0-None-{'shape': (30, 24)}",
    "cv0-None-{}",
    "cv0-None-{'noise': 2}",
    "cv0-None-{'shared': 5}",
    "cv0-None-{'baseline': 288}",
)
@pytest.mark.parametrize(
    "options", [{}, {"shape": (30, 24)}, {"shared": 5}, {"baseline": 288}, {"noise": 2}], ids=str
)
@pytest.mark.parametrize("cv, groups", [(KFold(3), None), (GroupKFold(3), np.arange(150) // 50)])
def test_a_splitter_that_hides_structure_warns(cv, groups, options):
    with pytest.warns(UserWarning, match=HIDDEN) as caught:
        TuckerCV(10, cv=cv).fit(classes([50] * 3, **options), groups=groups)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("cv", [KFold(3), ShuffleSplit(2, random_state=0)], ids=repr)
@pytest.mark.parametrize("noise", [0, 0.3, 2, 1000])
def test_a_fair_splitter_does_not_warn(cv, noise):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for shape in ((45, 14, 12), (60, 20)):
            TuckerCV(8, cv=cv).fit(make_tucker(shape, 3, noise=noise, random_state=0))
    assert not caught


def test_drawn_folds_read_a_file_in_blocks():
    store = Spy(make_tucker((1200, 40, 36), 4, noise=0.3, random_state=0), rows=16)
    with config_context(working_memory=4):
        TuckerCV(8).fit(store)
    assert store.passes <= 15
    assert np.mean([rows.stop - rows.start for rows in store.reads]) > 3 * 16


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


def searches():
    """Return searches that ask for groups in each way, with the name that they ask by."""
    return [
        (TuckerCV(6, cv=GroupKFold(2)), "groups"),
        (TuckerCV(6, cv=GroupKFold(2)).set_fit_request(groups=True), "groups"),
        (TuckerCV(6, cv=GroupKFold(2).set_split_request(groups="site")), "site"),
        (TuckerCV(6, cv=GroupKFold(2)).set_fit_request(groups="site"), "site"),
    ]


def curves(rows=slice(None)):
    splits = list(GroupKFold(2).split(X[rows], groups=GROUPS[rows]))
    return TuckerCV(6, cv=splits).fit(X[rows]).cv_errors_


@pytest.mark.matrix("0")
@pytest.mark.parametrize("way", range(4))
def test_meta_estimators_route_groups_to_the_splitter(way, routing):
    search, name = searches()[way]
    search, params = pickle.loads(pickle.dumps(search)), {name: GROUPS}
    outer, both = GroupKFold(2), {"groups": GROUPS, name: GROUPS}
    found = cross_validate(search, X, params=both, cv=outer, return_estimator=True)
    for fitted, (rows, _) in zip(found["estimator"], outer.split(X, Y, GROUPS), strict=True):
        assert_allclose(fitted.cv_errors_, curves(rows))
    grid = GridSearchCV(search, {"tolerance": [0, 0.01]}, cv=outer, error_score="raise")
    for fitted in (
        grid.fit(X, **both).best_estimator_,
        make_pipeline(clone(search), Ridge()).fit(X, Y, **params)[0],
        make_pipeline(clone(search)).fit(X, **params)[0],
    ):
        assert_allclose(fitted.cv_errors_, curves())
    assert make_pipeline(search).fit_transform(X, **params).shape == (48, search.rank_[0])
    assert_allclose(search.cv_errors_, curves())


@pytest.mark.parametrize("cv", [3, KFold(2)], ids=repr)
def test_groups_for_the_outer_splitter_alone_stay_there(cv, routing):
    search, outer = TuckerCV(6, cv=cv), GroupKFold(2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = cross_validate(search, X, params={"groups": GROUPS}, cv=outer)
    expected = cross_validate(search, X, params={}, cv=list(outer.split(X, groups=GROUPS)))
    assert_allclose(found["test_score"], expected["test_score"])
    with pytest.raises(TypeError, match="site"):
        search.fit(X, site=GROUPS)


def test_routing_does_not_use_up_a_generator(routing):
    search = TuckerCV(6, cv=GroupKFold(2).split(X, groups=GROUPS))
    search.get_metadata_routing()
    assert_allclose(search.fit(X).cv_errors_, curves())


@pytest.mark.parametrize("enabled", [False, True])
def test_groups_can_be_passed_directly(enabled):
    search = TuckerCV(6, cv=GroupKFold(2))
    with config_context(enable_metadata_routing=enabled):
        assert_allclose(clone(search).fit(X, None, GROUPS).cv_errors_, curves())
        search.fit_transform(X, groups=GROUPS)
    assert_allclose(search.cv_errors_, curves())


def test_without_routing_a_pipeline_passes_groups_by_name_and_other_metadata_is_refused():
    search = TuckerCV(6, cv=GroupKFold(2))
    make_pipeline(search, Ridge()).fit(X, Y, tuckercv__groups=GROUPS)
    assert_allclose(search.cv_errors_, curves())
    with pytest.raises(ValueError, match=r"site.*enable_metadata_routing"):
        search.fit(X, site=GROUPS)

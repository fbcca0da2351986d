"""Ranks, fitted attributes and methods that all estimators share."""

import gc
import random
import weakref

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from support import (
    BATCH,
    EVERY,
    MAIN,
    RANDOMIZED,
    SKETCHED,
    assert_orthonormal,
    assert_same_model,
    assert_valid_factors,
    but,
    each,
    model_error,
    multiply,
    noisy,
    only,
    unfold,
)

from sktucker import NonNegativeTucker, RandomizedTuckerHOOI, TuckerCV, TuckerHOOI, TuckerHOSVD

RANKS = [4, (5, 4, 3), (None, 4, 3), (5, None, 3), (None, None, None), 0.9]


@pytest.mark.matrix
@each(BATCH | only("cv"))
@pytest.mark.parametrize("rank", RANKS, ids=str)
@pytest.mark.parametrize("center", [False, True])
def test_fitted_attributes(make, rank, center):
    X = noisy((24, 8, 6)) + 0.5
    model = make(rank, center=center).fit(X)
    assert_orthonormal(model)
    for axis, factor in enumerate(model.factors_):
        if model.rank_[axis] is None:
            assert factor is None and model.core_.shape[axis] == X.shape[axis]
            continue
        slices, values = unfold(model.core_, axis), model.singular_values_[axis]
        assert factor.shape == (X.shape[axis], model.rank_[axis])
        assert_allclose(slices @ slices.T, np.diag(values**2), atol=1e-9)
        assert np.all(np.diff(values) <= 0)
        assert np.all(factor.max(0) >= -0.999 * factor.min(0))
    error = model_error(model, X)
    assert model.reconstruction_error_ == pytest.approx(error, abs=1e-9)
    assert model.relative_error_ == pytest.approx(error / np.linalg.norm(X - center * X.mean(0)))
    stored = [part.size for part in (model.core_, model.mean_, *model.factors_) if part is not None]
    assert model.compression_ratio_ == pytest.approx(X.size / sum(stored))
    assert model.n_features_in_ == 48
    assert_allclose(tl.tucker_to_tensor(model.to_tensorly()), multiply(model.core_, model.factors_))


@pytest.mark.matrix
@each(only("nonnegative", "robust"))
@pytest.mark.parametrize("rank", RANKS[:-1], ids=str)
def test_fitted_attributes_under_a_constraint_or_without_outliers(make, rank):
    X = abs(noisy((24, 8, 6)))
    model = make(rank).fit(X)
    assert_valid_factors(model)
    for factor, length, used in zip(model.factors_, X.shape, model.rank_, strict=True):
        assert factor is None if used is None else factor.shape == (length, used)
    rebuilt = multiply(model.core_, model.factors_)
    assert_allclose(tl.tucker_to_tensor(model.to_tensorly()), rebuilt)
    # The errors of a robust fit leave out its outliers, which are the largest residuals.
    kept = round((1 - getattr(model, "outlier_fraction_", 0)) * X.size)
    error = np.linalg.norm(np.sort(abs(X - rebuilt), axis=None)[:kept])
    slack = 1e-6 if kept == X.size else 0.05
    assert model.reconstruction_error_ == pytest.approx(error, rel=slack, abs=1e-9)
    stored = [part.size for part in (model.core_, *model.factors_) if part is not None]
    assert model.compression_ratio_ == pytest.approx(X.size / sum(stored))
    assert model.n_features_in_ == 48


@pytest.mark.matrix
@each(only("nonnegative", "robust"))
@pytest.mark.parametrize("rank", RANKS[:-1], ids=str)
def test_round_trip_is_no_projection_but_is_what_the_scores_measure(make, rank):
    X, new = np.split(noisy((30, 8, 6)) + 0.5, [24])
    model = make(rank)
    assert_array_equal(model.fit_transform(X), make(rank).fit(X).transform(X))
    rebuilt = model.inverse_transform(model.transform(new))
    residuals = np.linalg.norm(unfold(new - rebuilt, 0), axis=1)
    assert_allclose(model.score_samples(new), -residuals, atol=1e-7)
    assert model.score(new) == pytest.approx(-np.linalg.norm(residuals) / np.linalg.norm(new))


@pytest.mark.matrix
@each(but(EVERY, "nonnegative", "robust"))
@pytest.mark.parametrize("rank", RANKS, ids=str)
@pytest.mark.parametrize("center", [False, True])
def test_round_trip_is_the_orthogonal_projection(make, rank, center):
    X, new = np.split(noisy((30, 8, 6)) + 0.5, [24])
    model = make(rank, center=center)
    expected = make(rank, center=center).fit(X).transform(X)
    assert_allclose(model.fit_transform(X), expected, rtol=0, atol=1e-13)
    mean, features = X.mean(0) * center, [None, *model.factors_[1:]]
    if model.rank_[0] is None:
        shape = [
            length if r is None else r for length, r in zip((8, 6), model.rank_[1:], strict=True)
        ]
        slices = np.eye(np.prod(shape)).reshape(-1, *shape)
    else:
        slices = model.core_
    span = unfold(multiply(slices, features), 0)
    span /= np.linalg.norm(span, axis=1, keepdims=True)
    codes = unfold(new - mean, 0) @ span.T
    rebuilt = (codes @ span).reshape(new.shape) + mean
    assert_allclose(model.transform(new), codes, atol=1e-7)
    assert_allclose(model.inverse_transform(codes), rebuilt, atol=1e-7)
    residuals = np.linalg.norm(unfold(new - rebuilt, 0), axis=1)
    assert_allclose(model.score_samples(new), -residuals, atol=1e-7)
    assert model.score(new) == pytest.approx(-np.linalg.norm(residuals) / np.linalg.norm(new))


@pytest.mark.parametrize(
    "shape, rank, used",
    [
        ((40, 12, 10, 2), 11, (11, 11, 10, 2)),
        ((40, 12, 10), (30, 2, 3), (6, 2, 3)),
        ((40, 12, 10), (1, 2, 9), (1, 2, 2)),
        ((2, 12, 10), (None, 12, 3), (None, 6, 3)),
        ((40, 12), 30, (12, 12)),
    ],
)
def test_ranks_are_clipped_and_lowered(shape, rank, used):
    assert TuckerHOSVD(rank).fit(noisy(shape)).rank_ == used


@pytest.mark.matrix
@each(but(EVERY, "nonnegative", "cv"))
@pytest.mark.parametrize("share", [0.5, 0.9, 0.98])
def test_share_is_kept_with_small_ranks(make, share):
    X = noisy((40, 20, 20), 5, noise=0.05)
    model = make(share).fit(X)
    assert model.score(X) ** 2 <= 1 - share
    assert getattr(model, "relative_error_", 0) ** 2 <= 1 - share
    assert max(model.rank_[1:]) <= 5


def test_a_nonnegative_fit_keeps_a_share_of_nonnegative_data_and_the_search_takes_none():
    X = abs(noisy((40, 20, 20), 2, noise=0.05))
    model = NonNegativeTucker(0.9, tol=1e-3).fit(X)
    assert model.relative_error_**2 <= 0.1 and model.score(X) ** 2 <= 0.1
    assert max(model.rank_[1:]) <= 5
    with pytest.raises(ValueError, match="max_rank"):
        TuckerCV(0.9).fit(X)


@each(MAIN)
def test_flat_and_unflattened_layouts(make):
    X = noisy()
    flat = X.reshape(len(X), -1)
    shaped = make((None, 4, 3), flatten=False).fit(X)
    model = make((None, 4, 3), sample_shape=(12, 10)).fit(flat)
    cores, codes = shaped.transform(X), model.transform(flat)
    assert cores.shape == (40, 4, 3)
    assert_allclose(codes, cores.reshape(40, 12))
    assert_allclose(model.transform(X), codes)
    assert_allclose(model.inverse_transform(cores), shaped.inverse_transform(codes).reshape(40, -1))


@pytest.mark.matrix("RE*-srht-redrawn", "RE-gaussian-once", "RE*-countsketch-once", "ts", "ttmts")
@each(RANDOMIZED | SKETCHED)
def test_seeds_repeat_and_no_global_generator_is_touched(make):
    X = noisy()
    before = np.random.get_state()[1:3], random.getstate()  # noqa: NPY002
    first, again, other = (make(3, random_state=seed).fit(X) for seed in (1, 1, 2))
    fresh = [make(3, random_state=None).fit(X).reconstruction_error_ for _ in range(2)]
    assert_same_model(first, again, atol=0)
    assert first.reconstruction_error_ != other.reconstruction_error_ and fresh[0] != fresh[1]
    np.testing.assert_equal((np.random.get_state()[1:3], random.getstate()), before)  # noqa: NPY002


@pytest.mark.parametrize("kind", [TuckerHOSVD, TuckerHOOI])
def test_defaults_give_the_same_answer_on_every_run(kind):
    X = noisy((400, 40, 30), 15)
    assert_same_model(kind().fit(X), kind().fit(X), atol=0)


@pytest.mark.matrix
@each({"hooi": BATCH["hooi"]} | RANDOMIZED)
@pytest.mark.parametrize("rank", [(4, 4, 4), (None, 4, 4)])
def test_every_init_reaches_a_good_fit(make, rank):
    X = noisy((60, 24, 20))
    good = TuckerHOOI(rank).fit(X)
    scaled = [None if factor is None else 3 * factor for factor in good.factors_]
    for init in ("hosvd", "random", good.factors_, scaled):
        assert make(rank, init=init).fit(X).relative_error_ < 1.6 * good.relative_error_


def test_given_factors_are_the_start():
    X = noisy(rank=8, noise=1)
    settled = TuckerHOOI(4, tol=1e-12).fit(X)
    assert TuckerHOOI(4, init=settled.factors_).fit(X).error_history_[0] == pytest.approx(
        settled.reconstruction_error_, rel=1e-9
    )


@pytest.mark.parametrize(
    "params, sizes",
    [
        ({"rank": 4}, (50, 15, 10)),
        ({"rank": (None, 4, 20)}, (100, 30, 20)),
        ({"rank": (None, 4, 4)}, (100, 15, 10)),
        ({"rank": 4, "dr": (0.1, 1, 0.5)}, (10, 30, 10)),
        ({"rank": 8, "dr": 0.2, "variant": "RE"}, (20, 16, 16)),
        ({"rank": 8, "dr": 0.2, "variant": "RE", "oversample": 3}, (24, 24, 20)),
    ],
)
def test_sketch_size(params, sizes):
    model = RandomizedTuckerHOOI(**params, random_state=0).fit(noisy((100, 30, 20)))
    assert model.sketch_size_ == sizes


@pytest.mark.matrix
@each(MAIN)
@pytest.mark.parametrize("rank", [3, (None, None, None)], ids=str)
def test_input_is_neither_changed_nor_kept(make, rank):
    X = noisy()
    original, reference = X.copy(), weakref.ref(X if X.base is None else X.base)
    model = make(rank).fit(X)
    codes = model.transform(X)
    assert not np.shares_memory(codes, X)
    assert not np.shares_memory(model.inverse_transform(codes), codes)
    assert_array_equal(X, original)
    del X
    gc.collect()
    assert reference() is None


@each(MAIN)
def test_failed_fit_leaves_the_model_as_it_was(make):
    X, bad = noisy(), np.full((30, 5, 5), np.inf)
    model = make(3)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(bad)
    with pytest.raises(NotFittedError):
        model.transform(X)
    codes = model.fit_transform(X)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(bad)
    assert_array_equal(model.transform(X), codes)


@each({name: BATCH[name] for name in ("hooi", "RE*-srht-redrawn", "RE-srht-once", "ts")})
def test_progress_and_convergence_messages(make, capsys):
    X = noisy()
    make(3).fit(X)
    assert capsys.readouterr() == ("", "")
    start = {"init": "random"} if "init" in make(3).get_params() else {}
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model = make(3, max_iter=1, verbose=1, **start).fit(X)
    printed = capsys.readouterr().out
    assert model.n_iter_ == 1 and "sweep 1: relative error" in printed and "pass 1" in printed

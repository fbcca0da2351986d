"""The face errors that Pietrosanu, Jiang and Kong (2024) report."""

from unittest import mock

import numpy as np
import pytest
from peak_memory import peak_bytes
from published import FACE_ERRORS, RANKS
from support import model_error

from sktucker import RandomizedTuckerHOOI, TensorSketchTucker, TuckerHOOI, TuckerHOSVD
from sktucker._solvers.algorithm_1 import algorithm_1


def cells(*methods, quick=RANKS):
    marks = {rank: () if rank in quick else pytest.mark.exhaustive for rank in RANKS}
    return [
        pytest.param(method, dr, rank, *figures, id=f"{method}-{dr}-{rank}", marks=marks[rank])
        for (method, dr), row in FACE_ERRORS.items()
        for rank, figures in zip(RANKS, row, strict=True)
        if method in methods and figures
    ]


CELL = "method, dr, rank, mean, sd"


@pytest.mark.parametrize(CELL, cells("HOSVD"))
def test_hosvd(faces, method, dr, rank, mean, sd):
    assert TuckerHOSVD(rank).fit(faces).reconstruction_error_ == pytest.approx(mean, abs=0.1)


@pytest.mark.parametrize(CELL, cells("HOOI"))
def test_hooi(faces, method, dr, rank, mean, sd):
    model = TuckerHOOI(rank).fit(faces)
    assert model.reconstruction_error_ == pytest.approx(model_error(model, faces), rel=1e-10)
    assert model.reconstruction_error_ <= mean + 0.05


@pytest.mark.matrix("RE*-0.2-15")
@pytest.mark.parametrize(CELL, cells("RE", "RE*", quick=[15]))
def test_random_embeddings(faces, method, dr, rank, mean, sd):
    models = [
        RandomizedTuckerHOOI(rank, dr=dr, variant=method, random_state=seed).fit(faces)
        for seed in range(5)
    ]
    errors = [model.reconstruction_error_ for model in models]
    assert errors[0] == pytest.approx(model_error(models[0], faces), rel=1e-10)
    assert np.mean(errors) <= mean + sd


@pytest.mark.matrix("RE*-0.6-15", "RE-0.8-15")
@pytest.mark.parametrize(CELL, cells("RE", "RE*", quick=[15]))
def test_the_sweeps_alone_reach_the_table_from_a_random_start(faces, method, dr, rank, mean, sd):
    errors = []

    def recording(X, start, draws, exact_core, stops_after):
        errors.append([])
        algorithm_1(
            X, start, draws, exact_core, lambda m: errors[-1].append(m.error) or stops_after(m)
        )

    model = RandomizedTuckerHOOI(rank, dr=dr, variant=method, init="random")
    with mock.patch("sktucker._solvers.randomized.algorithm_1", recording):
        fitted = [
            model.set_params(random_state=s).fit(faces).reconstruction_error_ for s in range(3)
        ]
    best = [min(each) for each in errors]
    assert np.mean(best) <= mean + 2 * sd and np.all(np.less_equal(fitted, best))


def test_literal_re_breaks_down_with_a_warning(faces):
    model = RandomizedTuckerHOOI(30, dr=0.2, variant="RE", oversample=0, random_state=0)
    with pytest.warns(UserWarning, match="oversample=0"):
        model.fit(faces)
    assert model.sketch_size_ == (80, 22, 18)
    assert model.reconstruction_error_ > 3 * FACE_ERRORS["HOOI", None][2][0]


@pytest.mark.parametrize(CELL, cells("TS", "TTMTS", quick=[5]))
def test_tensorsketch(faces, method, dr, rank, mean, sd):
    errors = [
        TensorSketchTucker(rank, method=method, random_state=seed).fit(faces).reconstruction_error_
        for seed in range(3)
    ]
    assert np.mean(errors) <= mean + 3 * sd


@pytest.mark.exhaustive
def test_ts_finishes_where_the_published_code_ran_out_of_memory(faces):
    model = TensorSketchTucker(30, random_state=0)
    assert peak_bytes(lambda: model.fit(faces)) < 2e9
    assert model.reconstruction_error_ < 1.1 * FACE_ERRORS["HOOI", None][2][0]

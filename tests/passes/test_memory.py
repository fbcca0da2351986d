"""Peak memory on data that is already in memory."""

import numpy as np
import pytest
import threadpoolctl
from peak_memory import peak_bytes
from support import EXACT, MAIN, each, noisy

from sktucker import RandomizedTuckerHOOI, TuckerHOOI


@pytest.fixture(autouse=True)
def two_threads():
    """Each thread has a piece in flight, so the bounds below assume few threads."""
    with threadpoolctl.threadpool_limits(2):
        yield


@pytest.fixture(scope="module")
def large():
    return noisy((1000, 100, 60, 4), 8)


FASTEST = RandomizedTuckerHOOI(embedding="countsketch", dr=(0.1, 1, 1, 1), random_state=0)
FORMS = {
    "clean": lambda X: X,
    "int16": lambda X: (100 * X).astype(np.int16),
    "fortran": np.asfortranarray,
    "fortran-int16": lambda X: np.asfortranarray(100 * X, np.int16),
    "reversed": lambda X: X[:, ::-1, :, ::-1],
}


@pytest.mark.matrix("int16-hooi")
@each(EXACT | {"once": FASTEST})
@pytest.mark.parametrize("form", FORMS)
def test_fit_makes_no_full_copy(make, form, large):
    X = FORMS[form](large)
    assert peak_bytes(lambda: make(8, center=form == "int16").fit(X)) < 0.35 * large.nbytes


@pytest.mark.exhaustive
def test_algorithm_one_needs_less_than_a_copy(large):
    assert peak_bytes(lambda: RandomizedTuckerHOOI(8, random_state=0).fit(large)) < large.nbytes


def test_score_and_reconstruct_build_no_full_tensor(large):
    model = TuckerHOOI(8, center=True).fit(large)
    assert peak_bytes(lambda: model.score(large)) < 0.1 * large.nbytes
    assert peak_bytes(lambda: model.reconstruct(np.s_[:, 3, 4])) < 0.01 * large.nbytes


@pytest.mark.exhaustive
@each(MAIN | {"gaussian": RandomizedTuckerHOOI(embedding="gaussian", dr=0.1, random_state=0)})
def test_nothing_is_quadratic_in_the_samples(make):
    X = noisy((50000, 12, 12))
    assert peak_bytes(lambda: make(3).fit(X)) < 5 * X.nbytes


@pytest.mark.exhaustive
@each({name: MAIN[name] for name in (*EXACT, "RE*-srht-redrawn")})
def test_few_huge_samples(make):
    X = noisy((3, 3, 1000, 1000), (3, 3, 100, 100))
    assert peak_bytes(lambda: make((3, 3, 100, 100)).fit(X)) < 2 * X.nbytes


@pytest.mark.matrix("hooi")
@each(EXACT)
def test_fortran_order_of_moderate_size_is_not_copied(make):
    X = np.asfortranarray(noisy((145, 145, 200), 8))
    assert peak_bytes(lambda: make(5).fit(X)) < 0.5 * X.nbytes


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "model", [TuckerHOOI((None, 10, 10)), RandomizedTuckerHOOI(10, random_state=0)], ids=str
)
def test_a_start_holds_few_sums_of_few_large_samples(model):
    X = noisy((100, 400, 400), 12)
    assert peak_bytes(lambda: model.fit(X)) < 0.25 * X.nbytes


@pytest.mark.exhaustive
def test_a_sketched_sweep_shrinks_large_samples_before_it_mixes_them():
    X = noisy((40, 720, 640), 12)  # Ten mixtures of whole samples would take a quarter of it.
    assert peak_bytes(lambda: RandomizedTuckerHOOI(10, random_state=0).fit(X)) < 0.2 * X.nbytes

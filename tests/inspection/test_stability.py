"""factor_stability, against a naive bootstrap and planted factors."""

import numpy as np
import pytest
import sparse
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from support import multiply

from sktucker import IncrementalTucker, NonNegativeTucker, TuckerCV, TuckerHOOI
from sktucker._estimators import verbose
from sktucker.inspection import factor_stability
from sktucker.preprocessing import AxisScaler


def planted(seed, strengths=(4, 2, 1), n_samples=60, noise=0.5):
    rng = np.random.default_rng(seed)
    factors = [None, *(np.linalg.qr(rng.standard_normal((n, 3)))[0] for n in (12, 9))]
    cores = rng.standard_normal((n_samples, 3, 3)) * np.outer(strengths, strengths) / 2
    return 5 + multiply(cores, factors) + noise * rng.standard_normal((n_samples, 12, 9)), factors


def stability(model, X, **options):
    return factor_stability(model, X, **{"n_resamples": 30, "random_state": 0, **options})


def test_intervals_cover_the_planted_entries():
    covered = []
    for seed in range(40):  # The entries of one data set miss together, so it takes many.
        X, factors = planted(seed)
        result = stability(TuckerHOOI((None, 3, 3), center=True), X, n_resamples=40)
        for axis in (1, 2):
            truth = factors[axis] * np.sign((factors[axis] * result.factors[axis]).sum(0))
            covered.append(((result.lower[axis] <= truth) & (truth <= result.upper[axis])).mean())
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize("center", [False, True])
def test_it_matches_a_naive_bootstrap_on_every_axis(center):
    X, model = planted(0)[0], TuckerHOOI((3, 3, 3), center=center, tol=1e-9)
    result, congruences = stability(model, X, n_resamples=5), []

    def columns(samples):
        codes = model.fit(samples).transform(X)
        return [codes / np.linalg.norm(codes, axis=0), *model.factors_[1:]]

    reference = columns(X)
    for counts in np.random.default_rng(0).multinomial(60, np.full(60, 1 / 60), 5):
        pairs = zip(reference, columns(np.repeat(X, counts, 0)), strict=True)
        congruences.append([abs(own.T @ new).max(1) for own, new in pairs])
    assert_allclose(result.congruence, np.mean(congruences, 0), atol=2e-3)
    assert_allclose(result.factors[0], model.fit(X).factors_[0], atol=1e-3)


def test_noise_and_ties_have_a_low_congruence():
    model = TuckerHOOI((None, 5, 3), center=True)
    congruence = stability(model, planted(0, n_samples=200)[0]).congruence
    assert congruence[0] is None and congruence[1][:3].min() > 0.99 > 0.9 > congruence[1][3:].max()
    tied = [stability(model, planted(s, (4, 2, 2), 200)[0]).congruence[1] for s in range(3)]
    assert np.mean(tied, 0)[0] > 0.99 and np.mean(tied, 0)[1:3].max() < 0.98


def test_copies_of_samples_tell_nothing_new_if_they_are_drawn_as_groups():
    X, model = planted(0, n_samples=20)[0], TuckerHOOI((None, 3, 3), center=True)
    copies, groups = np.repeat(X, 9, 0), np.repeat([f"s{n:02}" for n in range(20)], 9)
    once, grouped = stability(model, X), stability(model, copies, groups=groups)
    assert_allclose(grouped.upper[1], once.upper[1], atol=0.01)
    loose = stability(model, copies)
    assert (loose.upper[1] - loose.lower[1]).mean() < 0.5 * (once.upper[1] - once.lower[1]).mean()


def test_non_negative_parts():
    rng = np.random.default_rng(0)
    parts = [None, *(np.kron(np.eye(2), np.ones((n, 1))) for n in (5, 4))]
    X = abs(multiply(rng.random((40, 2, 2)) ** 3, parts) + 0.02 * rng.standard_normal((40, 10, 8)))
    result = stability(NonNegativeTucker((None, 2, 2)), X, n_resamples=8)
    assert result.congruence[1].min() > 0.99 and result.lower[1].min() >= 0


@pytest.mark.filterwarnings("ignore:TuckerCV chose")
@pytest.mark.parametrize("kind", ["holes", "sparse", "file", "flat", "cv", "float", "streamed"])
def test_other_data_and_estimators(kind, tmp_path):
    X, model = planted(0)[0], TuckerHOOI((None, 2, 2), center=True)
    expected = stability(model, X, n_resamples=4)
    np.save(tmp_path / "X.npy", X)
    X, model = {
        "holes": (np.where(X[0, 0, 0] == X, np.nan, X), model),
        "sparse": (sparse.COO(X), model),
        "file": (np.load(tmp_path / "X.npy", mmap_mode="r"), model),
        "flat": (X.reshape(60, -1), TuckerHOOI(model.rank, center=True, sample_shape=(12, 9))),
        "cv": (X, TuckerCV((None, 2, 2), center=True)),
        "float": (X, TuckerHOOI((None, 0.69, 0.69), center=True)),
        "streamed": (X, IncrementalTucker(model.rank, center=True)),
    }[kind]
    model = model.set_params(missing="impute") if kind == "holes" else model
    found = stability(model, X, n_resamples=4)
    widths = [each.upper[1] - each.lower[1] for each in (found, expected)]
    assert np.linalg.norm(widths[0] - widths[1]) < 0.3 * np.linalg.norm(widths[1])


def test_a_pipeline_on_labelled_data_in_parallel():
    X = xr.DataArray(planted(0)[0], {"band": np.arange(12)}, ("trial", "band", "time"))
    pipeline = make_pipeline(AxisScaler(), TuckerHOOI(3), Ridge())
    unfitted = stability(pipeline, X, n_resamples=4)
    assert not hasattr(pipeline[0], "scale_") and unfitted.axis_labels[1][0] == "band"
    fitted = stability(pipeline.fit(X, np.arange(60)), X[:, ::-1], n_resamples=4, n_jobs=2)
    assert_allclose(fitted.lower[1], unfitted.lower[1], atol=1e-5)


def test_a_draw_with_fewer_samples_than_the_rank_misses_a_column():
    result = stability(TuckerHOOI((6, 3, 3)), planted(0, n_samples=6)[0], n_resamples=5)
    assert result.congruence[0].min() < 0.5


def test_long_work_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(verbose, "_LONG_SECONDS", 0.0)
    stability(TuckerHOOI(2), planted(0)[0], n_resamples=2)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(verbose._Screen, "isatty", lambda _: True)
    stability(TuckerHOOI(2), planted(0)[0], n_resamples=2)
    assert "[factor_stability]" in capsys.readouterr().err
    monkeypatch.setattr(verbose, "_bar", lambda *_: None)
    stability(TuckerHOOI(2), planted(0)[0], n_resamples=2)
    assert "[factor_stability] 2 of 2 done" in capsys.readouterr().out


@pytest.mark.parametrize(
    "bad",
    [
        {"level": 1},
        {"n_resamples": 1},
        {"groups": [0, 1]},
        {"groups": np.zeros(60)},
        {"groups": ["a", None] * 30},
    ],
    ids=str,
)
def test_bad_input_is_refused(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        stability(TuckerHOOI(2), planted(0)[0], **bad)


def test_the_sample_axis_has_the_labels_of_the_samples_that_are_given():
    X = xr.DataArray(planted(0)[0], {"trial": np.arange(60)}, ("trial", "band", "time"))
    result = stability(TuckerHOOI(2).fit(X[:30]), X[30:], n_resamples=2)
    assert result.axis_labels[0][1].tolist() == list(range(30, 60))

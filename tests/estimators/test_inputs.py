"""Awkward input gives the clean result; bad input gives a clear error."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose
from support import (
    BATCH,
    EVERY,
    MAIN,
    assert_same_model,
    assert_valid_factors,
    but,
    each,
    noisy,
    only,
    tiny_pieces,
)

from sktucker import (
    NonNegativeTucker,
    RandomizedTuckerHOOI,
    RobustTucker,
    TensorSketchTucker,
    TuckerCV,
    TuckerHOOI,
    TuckerHOSVD,
)

PIXELS = np.clip(40 * noisy((70, 12, 10)) + 128, 0, 255).round()


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "uint8": lambda X: X.astype(np.uint8),
    "int16": lambda X: X.astype(np.int16),
    "float16": lambda X: X.astype(np.float16),
    "longdouble": lambda X: X.astype(np.longdouble),
    "big-endian": lambda X: X.astype(">f8"),
    "object": lambda X: X.astype(object),
    "fortran": np.asfortranarray,
    "fortran-uint8": lambda X: np.asfortranarray(X, np.uint8),
    "negative-strides": lambda X: X[::-1, :, ::-1].copy()[::-1, :, ::-1],
    "strided": lambda X: np.repeat(X, 2, axis=2)[:, :, ::2],
    "transposed": lambda X: X.transpose(1, 0, 2).copy().transpose(1, 0, 2),
    "read-only": read_only,
    "nested-lists": np.ndarray.tolist,
    "list-of-arrays": list,
    "series-of-arrays": lambda X: pd.Series(list(X)),
    "nothing-masked": np.ma.masked_invalid,
    "xarray": xr.DataArray,
}


@pytest.mark.matrix
@each(MAIN)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("piece_size", [2**18, 256])
def test_any_form_gives_the_clean_result(make, form, piece_size):
    clean, given = make(4).fit(PIXELS), FORMS[form](PIXELS)
    with tiny_pieces(piece_size):
        model = make(4).fit(given)
        assert_same_model(model, clean)
        assert_allclose(model.transform(given), clean.transform(PIXELS), atol=1e-6)
        assert model.score(given) == pytest.approx(clean.score(PIXELS))


@pytest.mark.matrix("hooi", "incremental")
@each(MAIN)
def test_bool_dataframe_and_big_endian_float32(make):
    mask = PIXELS > 128
    assert_same_model(make(3).fit(mask), make(3).fit(mask.astype(float)))
    frame = pd.DataFrame(PIXELS.reshape(70, -1)).astype("Int64")
    assert_same_model(make(3, sample_shape=(12, 10)).fit(frame), make(3).fit(PIXELS))
    assert make(3).fit_transform(PIXELS.astype(">f4")).dtype == np.float32


@pytest.mark.parametrize(
    "rank", [np.int64(3), np.array(3), [3, 3, 3], np.full(3, 3, np.uint8), (np.int32(3), 3, 3)]
)
def test_rank_spellings(rank):
    assert TuckerHOOI(rank).fit(PIXELS).rank_ == (3, 3, 3)


DEGENERATE = {
    "rank-2 matrix": (noisy((4, 4), 2, noise=0), 3),
    "zeros": (np.zeros((30, 8, 6)), 3),
    "zeros, share": (np.zeros((30, 8, 6)), 0.9),
    "large zeros": (np.zeros((300, 100, 90)), 3),
    "constant": (np.full((30, 8, 6), 0.1), 3),
    "large constant": (np.full((300, 100, 90), 0.1), 3),
    "zero borders": (np.pad(noisy((30, 3, 3), 2, noise=0), ((0, 0), (4, 4), (4, 4))), 5),
    "one sample": (noisy((1, 8, 6), 2, noise=0), 3),
    "axis of length 1": (noisy((30, 1, 6), 2, noise=0), 3),
    "one entry": (np.ones((1, 1)), 3),
    "rank 1, share": (noisy((30, 8, 6), 1, noise=0), 0.9),
}


@pytest.mark.matrix
@pytest.mark.filterwarnings("error", "ignore:TuckerCV chose")
@each(EVERY)
@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("center", [False, True])
def test_degenerate_data(make, case, center):
    X, rank = DEGENERATE[case]
    model = make(rank, center=center)
    if isinstance(model, TuckerCV) and len(X) == 1:
        with pytest.raises(ValueError, match="n_samples=1"):
            model.fit(X)
        return
    if isinstance(model, NonNegativeTucker):
        X = abs(X)
    # Sweeps under a constraint only approach an exact fit, unless one part is enough.
    is_inexact = isinstance(model, NonNegativeTucker) and np.ptp(X) > 0
    assert_valid_factors(model.fit(X))
    assert np.isfinite(model.transform(X)).all() and np.isfinite(model.score(X))
    assert np.isfinite(getattr(model, "relative_error_", 0))
    if getattr(model, "method", "") != "ttmts" and not is_inexact:
        assert_allclose(model.inverse_transform(model.transform(X)), X, atol=1e-8)


@pytest.mark.matrix
@pytest.mark.parametrize("embedding", ["srht", "countsketch"])
@pytest.mark.parametrize("resample", [True, False])
def test_an_embedding_that_cancels_constant_data_does_no_harm(embedding, resample):
    model = RandomizedTuckerHOOI(2, embedding=embedding, resample=resample)
    for seed in range(20):
        assert model.set_params(random_state=seed).fit(np.ones((60, 6, 4))).relative_error_ < 1e-12


@pytest.mark.matrix
@pytest.mark.filterwarnings("error")
@each(MAIN)
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("piece_size", [2**18, 256])
@pytest.mark.parametrize(
    "dtype, scale", [("f8", 1e-200), ("f8", 1e200), ("f4", 1e-30), ("f4", 1e30)]
)
def test_extreme_scales(make, center, piece_size, dtype, scale):
    X = noisy()
    scaled, plain = (X * scale).astype(dtype), make(3, center=center).fit(X)
    close = {"rel": 1e-3 if dtype == "f4" else 1e-9}
    with tiny_pieces(piece_size):
        model = make(3, center=center).fit(scaled)
        assert model.score(scaled) == pytest.approx(plain.score(X), **close)
        assert model.score_samples(scaled) / scale == pytest.approx(plain.score_samples(X), **close)
        rebuilt = model.inverse_transform(model.transform(scaled)) / scale
    assert_allclose(rebuilt, plain.inverse_transform(plain.transform(X)), atol=10 * close["rel"])
    if hasattr(model, "core_"):
        assert model.relative_error_ == pytest.approx(plain.relative_error_, **close)
        assert model.reconstruction_error_ / scale == pytest.approx(
            plain.reconstruction_error_, **close
        )


@pytest.mark.matrix
@each(BATCH | only("robust", "cv"))
@pytest.mark.parametrize("dtype, offset", [("f8", 1e10), ("f4", 1e3)])
def test_large_offset_with_center(make, dtype, offset):
    X = noisy()
    shifted = make(3, center=True).fit((X + offset).astype(dtype))
    expected = make(3, center=True).fit(X).relative_error_
    assert shifted.relative_error_ == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "model, message",
    [
        (TuckerHOOI((400, 300, 6)), r"rank\[2\] is 6, but axis 2 has length 5"),
        (TuckerHOSVD((3, 3)), "2 entries, but the tensor has 3 axes"),
        *[(TuckerHOOI(bad), "rank must be") for bad in (0, -1, 1.0, 2.5, True, "3", None, np.nan)],
        (TuckerHOOI((3, 0, 3)), "axis 1"),
        (TuckerHOOI((3, 1.5, 3)), "axis 1"),
        *[(RandomizedTuckerHOOI(dr=bad), r"\(0, 1\]") for bad in (0, 1.5, np.nan, "half")],
        (RandomizedTuckerHOOI(dr=(1, 0, 1)), "axis 1"),
        (RandomizedTuckerHOOI(dr=(0.5, 0.5)), "3 axes"),
        (RandomizedTuckerHOOI(embedding="fft"), "'srht', 'gaussian', 'countsketch'"),
        (RandomizedTuckerHOOI(variant="RE+"), r"'RE\*', 'RE'"),
        (RandomizedTuckerHOOI(resample="yes"), "'auto', True or False"),
        (RandomizedTuckerHOOI(oversample=-1), "oversample"),
        (RandomizedTuckerHOOI(n_refine=1.5), "n_refine"),
        (TuckerHOOI(init="svd"), "'auto', 'hosvd', 'random'"),
        (TuckerHOOI(2, init=[None, np.ones((9, 2)), np.ones((5, 2))]), r"init\[1\].*\(1000, 2\)"),
        (TuckerHOOI(tol=-1), "tol"),
        (TuckerHOOI(max_iter=0), "max_iter"),
        (TuckerHOOI(missing="drop"), "'error', 'impute'"),
        (TuckerHOOI(center="no"), "True or False"),
        (TuckerHOOI(random_state="seed"), "random_state"),
        (TuckerHOOI(sample_shape=(5, 1000)), "sample_shape"),
        (TensorSketchTucker(method="als"), "'ts', 'ttmts'"),
        (TensorSketchTucker((400, 300, 5)), "Lower rank or sketch_factor"),
    ],
)
def test_bad_parameters_are_refused_before_the_data_is_read(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(np.broadcast_to(np.nan, (1000, 1000, 5)))


def with_value(value):
    X = noisy((20, 4, 5))
    X[13, 1, 2] = value
    return X


BAD_DATA = {
    "ragged": ([np.ones((4, 5)), np.ones((4, 6))], "ragged.*sample 1"),
    "ragged rows": ([[[1, 2], [3]]], "ragged"),
    "1-D": (np.ones(5), "1D array"),
    "scalar": (3.0, "0D array"),
    "no samples": (np.ones((0, 4, 5)), "0 sample"),
    "empty axis": (np.ones((3, 0, 5)), "0 feature"),
    "inf": (with_value(-np.inf), "infinity in sample 13"),
    "NaN": (with_value(np.nan), "NaN in sample 13.*missing='impute'"),
    "masked": (np.ma.masked_equal(with_value(99), 99), "masked.*sample 13.*missing='impute'"),
    "list of masked": (list(np.ma.masked_equal(with_value(99), 99)), "masked"),
    "complex": (with_value(0) + 0j, "Complex"),
    "complex objects": ((with_value(0) + 1j).astype(object), "[Cc]omplex"),
    "numpy complex objects": (np.array([[np.complex64(1j)] * 2] * 2, object), "Complex"),
    "dates": (pd.DataFrame({"day": pd.date_range("2020", periods=3)}), "real numbers"),
    "a path": ("frames.npy", "Open the file first"),
    "text": (np.full((3, 4, 5), "a"), "real numbers"),
    "sparse and complex": (1j * scipy.sparse.eye(5, format="csr"), "Complex data"),
}


@pytest.mark.matrix
@each(MAIN)
@pytest.mark.parametrize("case", BAD_DATA)
def test_bad_data(make, case):
    X, message = BAD_DATA[case]
    fitted = make(2).fit(with_value(0))
    if isinstance(fitted, RobustTucker) and case in ("NaN", "masked", "list of masked"):
        # It always takes these as holes.
        assert_same_model(make(2).fit(X), make(2).fit(with_value(np.nan)))
        assert np.isfinite(fitted.transform(X)).all() and np.isfinite(fitted.score(X))
        return
    for method in (make(2).fit, make(2, center=True).fit, fitted.transform, fitted.score):
        with pytest.raises((ValueError, TypeError), match=message):
            method(X)


@each(MAIN)
def test_other_sample_shapes_are_never_reshaped(make):
    model = make((None, 2, 3)).fit(with_value(0))
    for shape in [(5, 4), (4, 6), (20,), (4, 5, 1)]:
        with pytest.raises(ValueError, match=r"fitted on samples of shape \(4, 5\)"):
            model.transform(np.ones((3, *shape)))
    rows, columns = model.rank_[1:] if isinstance(model, TuckerCV) else (2, 3)
    with pytest.raises(ValueError, match=rf"\({rows * columns},\) or \({rows}, {columns}\)"):
        model.inverse_transform(np.ones((3, 3, 2)))


@pytest.mark.matrix
@each(but(MAIN, "nonnegative", "robust"))
@pytest.mark.parametrize("dtype, fill", [("f4", 9.97e36), ("f8", 1e200)])
def test_centering_removes_a_huge_constant_feature(make, dtype, fill):
    X, filled = noisy(dtype=dtype), noisy(dtype=dtype)
    X[:, 0, 0], filled[:, 0, 0] = 0, fill
    model, expected = make(3, center=True).fit(filled), make(3, center=True).fit(X)
    assert_allclose(model.score_samples(filled), expected.score_samples(X), rtol=1e-3)
    assert_allclose(model.singular_values_[1], expected.singular_values_[1], rtol=1e-3)


@pytest.mark.parametrize("dtype, fill", [("f4", 9.97e36), ("f8", 1e200)])
def test_a_huge_constant_feature_is_an_outlier_to_a_robust_fit(dtype, fill):
    X, filled = noisy(dtype=dtype), noisy(dtype=dtype)
    filled[:, 0, 0] = fill
    model = RobustTucker(4, center=True).fit(filled)
    assert model.outlier_mask(filled)[:, 0, 0].all()
    expected = RobustTucker(4, center=True).fit(X).relative_error_
    assert model.relative_error_ == pytest.approx(expected, rel=0.05)


def test_a_nonnegative_fit_cannot_centre():
    with pytest.raises(ValueError, match="Invalid parameter 'center'"):
        NonNegativeTucker().set_params(center=True)


def test_overflow_changed_sample_shape_and_unflattened_frames_are_refused():
    with pytest.raises(ValueError, match="overflows its dtype"):
        TuckerHOOI(2).fit(np.full((9, 9, 9), 3e38, np.float32))
    model = TuckerHOOI((None, 2, 2), sample_shape=(4, 5)).fit(with_value(0))
    with pytest.raises(ValueError, match="Set it back"):
        model.set_params(sample_shape=(5, 4)).transform(np.ones((3, 20)))
    model.set_params(sample_shape=None, flatten=False).set_output(transform="pandas")
    with pytest.raises(ValueError, match="flatten=True"):
        model.transform(with_value(0))


@pytest.mark.parametrize("offset", [1, 4])
def test_values_that_are_misaligned_in_memory(offset):
    # Dask's workers receive such arrays, and some BLAS kernels crash on them.
    values = np.random.default_rng(0).standard_normal((60, 40, 30))
    moved = np.frombuffer(bytes(offset) + values.tobytes(), offset=offset).reshape(values.shape)
    assert not moved.flags.aligned
    assert TuckerHOOI(3).fit(moved).relative_error_ == pytest.approx(
        TuckerHOOI(3).fit(values).relative_error_
    )


def test_only_samples_that_could_be_padded_are_told_to_be():
    X = np.random.default_rng(0).normal(size=(20, 4, 5))
    model = TuckerHOOI(2, missing="impute").fit(X)
    with pytest.raises(ValueError, match="pad them with NaN"):
        model.transform(X[:, :, :3])
    with pytest.raises(ValueError, match=r"to match\.$"):
        model.transform(X.swapaxes(1, 2))

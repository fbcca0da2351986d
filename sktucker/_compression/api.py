"""Compress an array to a small file within a stated error, and read it back."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from .._archive.reading import opened
from .._archive.target import check_target, write_archive
from .._estimators.hosvd import TuckerHOSVD
from .._estimators.parameters import check_number
from .._estimators.verbose import report_passes, reporter
from .._inputs.labels.dataset import labelled_part
from .._inputs.labels.record import is_labelled
from .._kernels.threads import single_threaded_blas
from .._types import IndexLike, Real, TensorLike
from .compressed import Compressed
from .error_search import smallest_file
from .source import Source

_DEFAULT_ERROR = 0.01  # A picture of the data looks the same at this error.


def compress(
    X: TensorLike,
    file: str | os.PathLike[str],
    *,
    error: Real | None = None,
    rmse: Real | None = None,
    verbose: int = 0,
) -> TuckerHOSVD:
    """Write an array to a small file, from which `decompress` returns it within a stated error.

    The error is measured on the data before the file is put in place, and is never above the
    request. No value leaves the range of the data. The write is atomic: a failure leaves any
    earlier file as it was.

    Parameters
    ----------
    X : array-like
        Real numbers of any shape, in any form that `fit` takes. NaN, masked entries and declared
        fill values are holes, which come back as they came.
    file : str or path-like
        Used as given; no suffix is added.
    error : float, default=None
        The root mean square error, over the standard deviation of `X`. It is 0.01 unless `rmse` is
        given. `X` is stored exactly if the error is 0 or below float64's roundoff, or if that is
        found to take fewer bytes.
    rmse : float, default=None
        The root mean square error, in the units of `X`.
    verbose : int, default=0
        If positive, print a line per pass over the data, and the error of each trial.

    Returns
    -------
    TuckerHOSVD
        The model that ``load(file)`` gives. Its `relative_error_` is the measured `error`.

    Raises
    ------
    ValueError
        If no dtype holds the values of `X` as exactly as is asked.
    OSError
        If `file` is a folder, a pipe or a device, or may not be written.

    See Also
    --------
    decompress : Reads the array back.
    load : Reads the same file as a fitted model.

    Examples
    --------
    >>> import numpy as np
    >>> import sktucker
    >>> X = sktucker.datasets.make_tucker((60, 50, 40), 20, decay=1, noise=0.01, random_state=0)
    >>> model = sktucker.compress(X, "small.npz", error=0.05)
    >>> error = np.sqrt(np.mean((sktucker.decompress("small.npz") - X) ** 2)) / X.std()
    >>> bool(0.045 < error <= 0.05)
    True
    """
    request = _requested(error, rmse)
    log = reporter("compress", verbose) or (lambda message: None)
    target = check_target(file)
    source = Source.of(X)
    report_passes(source.reader, "compress", verbose)
    with single_threaded_blas():
        content = smallest_file(source, request, is_relative=rmse is None, log=log)
        model = content.model()
    arrays: dict[str, Any] = {}
    write_archive(target, content.version, content.to_header(arrays), arrays)
    log(f"wrote {target.stat().st_size} bytes")
    return model


def _requested(error: Real | None, rmse: Real | None) -> float:
    if error is not None and rmse is not None:
        raise ValueError("Give error or rmse, not both: each states the whole error.")
    if rmse is not None:
        return check_number("rmse", rmse, 0)
    return check_number("error", _DEFAULT_ERROR if error is None else error, 0)


def decompress(
    file: str | os.PathLike[str], index: IndexLike | tuple[IndexLike, ...] = None
) -> TensorLike:
    """Read back the array that `compress` wrote, or a part of it. No code from the file is run.

    Parameters
    ----------
    file : str or path-like
        The compressed file.
    index : int, slice, array or a tuple of these, default=None
        A NumPy index, such as ``numpy.s_[10:20, :, 5]``. Only that part is built. The default is
        everything.

    Returns
    -------
    array
        With the dtype and the holes of the original. A masked array or a ``DataArray`` comes back
        as one, and anything else as a NumPy array. A part keeps its labels unless the index adds
        or reorders axes, or pairs up several arrays.

    Raises
    ------
    ValueError
        If the file is truncated, altered, foreign or from a newer sktucker, or if it needs more
        memory than there is.
    """
    index = ... if index is None else index
    with opened(file) as (version, header, arrays):
        content = Compressed.from_header(header, arrays).decoded() if version > 1 else None
    if content is None:
        raise ValueError(f"{file} holds a saved model. Use sktucker.load(file).reconstruct(index).")
    part = content.array(index)
    if content.labels is None:
        return part
    if np.ma.is_masked(part):  # xarray holds no masks, and gives integers with holes as floats.
        part = np.ma.filled(part if part.dtype.kind == "f" else part.astype(float), np.nan)
    part = labelled_part(part, content.shape, index, content.labels, content.name)
    if is_labelled(part):
        encoding = (content.encoding or {}).items()
        part.encoding = {key: v[()] if isinstance(v, np.ndarray) else v for key, v in encoding}
        if "dtype" in part.encoding:
            part.encoding["dtype"] = np.dtype(part.encoding["dtype"])
    return part

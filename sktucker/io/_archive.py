"""The .npz file: a JSON header and the arrays that it names."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ._compressed import Compressed
from ._labels import first_form, storable
from ._sizes import Outlines
from ._state import (
    REQUIRED,
    Estimator,
    check_outline,
    fitted_state,
    restore,
    saved_params,
)
from ._target import check_target, write_archive
from ._values import decode, encode, metadata_requests, with_requests

FORMAT_VERSION = 3
"""The newest format. Only `compress` writes it, so that older releases read ordinary saves."""

_KINDS = {kind.__name__: kind for kind in REQUIRED}


def save(estimator: Estimator, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator to one .npz file that holds no pickle.

    The write is atomic: a failure leaves any earlier file as it was.

    Parameters
    ----------
    estimator : fitted sktucker estimator
        PyTorch and JAX attributes are stored as NumPy arrays.
    path : str or path-like
        Used as given; no suffix is added.

    Raises
    ------
    ValueError
        If a parameter, such as a custom embedding, has no safe representation.
    OSError
        If `path` is a folder, a pipe or a device, or may not be written.

    See Also
    --------
    load : Reads the file.
    compress : Writes a far smaller file of the data, within a stated error.

    Examples
    --------
    >>> import sktucker
    >>> X = sktucker.datasets.make_tucker((20, 8, 6), 3, random_state=0)
    >>> sktucker.save(sktucker.TuckerHOOI(3).fit(X), "model.npz")
    >>> sktucker.load("model.npz").rank_
    (3, 3, 3)
    """
    if type(estimator) not in REQUIRED:
        raise TypeError(
            f"save takes one of {', '.join(_KINDS)}, not a {type(estimator).__name__}. "
            "Use joblib.dump for a Pipeline or a subclass."
        )
    check_is_fitted(estimator)
    target = check_target(path)
    arrays: dict[str, Any] = {}
    header: dict[str, Any] = {
        "estimator": type(estimator).__name__,
        "params": {
            name: encode(value, name, arrays) for name, value in saved_params(estimator).items()
        },
        "state": {
            name: encode(value, name, arrays) for name, value in fitted_state(estimator).items()
        },
    }
    # These stand apart from the state, so that any release can ignore them.
    if (projection := getattr(estimator, "_projection", None)) is not None:
        header["projection"] = encode(projection, "projection", arrays)
    if estimator._labels is not None:
        header["labels"] = encode(first_form(estimator._labels), "labels", arrays)
        header["coordinates"] = encode(storable(estimator._labels), "coordinates", arrays)
    if requests := metadata_requests(estimator):
        header["requests"] = encode(requests, "requests", arrays)
    write_archive(target, 1, header, arrays)


def load(path: str | os.PathLike[str]) -> Estimator:
    """Read an estimator that `save` or `compress` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path-like
        The .npz file.

    Returns
    -------
    estimator
        Fitted, with NumPy attributes.

    Raises
    ------
    ValueError
        If the file is truncated, foreign, from a newer sktucker, or inconsistent.
    """
    with opened(path) as (version, header, arrays):
        if version > 1:
            return Compressed.from_header(header, arrays).decoded().model()
        return _saved_model(header, arrays, path)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[int, Any, Any]]:
    """Yield a file's version, header and arrays. Whatever fails while they are read is damage."""
    with open(Path(path).expanduser(), "rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(
                f"{path} is truncated, or is not a sktucker model file. Copy it again in "
                "binary mode, or open a pickle with joblib.load."
            )
        try:
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                yield *_version_and_header(arrays, path), arrays
        except _RefusedError as refusal:
            raise ValueError(str(refusal)) from None
        except MemoryError:
            raise
        except Exception as error:
            # A damaged file can fail anywhere in the zip, JSON or array readers.
            reason = str(error) if type(error) is ValueError else repr(error)
            raise ValueError(
                f"{path} is damaged or inconsistent: {reason}. Copy it again, or save "
                "the model anew."
            ) from error


class _RefusedError(Exception):
    """The file is intact, but not one that this version reads."""


def _version_and_header(arrays: Any, path: Any) -> tuple[int, Any]:
    if not {"sktucker", "format_version"} <= set(arrays.files):
        raise _RefusedError(
            f"{path} is not a sktucker model file. Only files from sktucker.save and "
            "sktucker.compress load."
        )
    outlines = Outlines(arrays.zip)
    for name in ("sktucker", "format_version"):
        outlines.require_modest(name)
        outlines[name].item()  # fails unless it is one value
    version = arrays["format_version"].item()
    if version > FORMAT_VERSION:
        raise _RefusedError(
            f"{path} has format version {version}, from a newer sktucker; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade sktucker."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"there is no format version {version}")
    if version > 1:  # No entry of such a file has a size that another vouches for.
        for name in arrays.files:
            outlines.require_modest(name)
    return version, json.loads(arrays["sktucker"].item())


def _saved_model(header: Any, arrays: Any, path: Any) -> Any:
    if header["estimator"] not in _KINDS:
        raise _RefusedError(
            f"{path} holds the unknown estimator {header['estimator']!r}. If it is from a "
            "newer sktucker, upgrade."
        )
    kind, outlines = _KINDS[header["estimator"]], Outlines(arrays.zip)
    sized = check_outline(kind, decode({"dict": header["state"]}, outlines))
    for name in arrays.files:
        if not any(outlines[name] is each for each in sized):
            outlines.require_modest(name)
    params, state = (decode({"dict": header[part]}, arrays) for part in ("params", "state"))
    labels, coordinates, projection, requests = (
        decode(header.get(key), arrays)
        for key in ("labels", "coordinates", "projection", "requests")
    )
    return with_requests(restore(kind, params, state, (labels, coordinates), projection), requests)

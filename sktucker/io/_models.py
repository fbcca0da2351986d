"""`save` and `load`."""

from __future__ import annotations

import os
from typing import Any

from sklearn.utils.validation import check_is_fitted

from .._archive.claimed_sizes import ClaimedShapes
from .._archive.json_values import from_plain, metadata_requests, to_plain, with_requests
from .._archive.labels import legacy_labels, storable
from .._archive.reading import RefusedError, opened
from .._archive.target import check_target, write_archive
from .._compression.compressed import Compressed
from ._state import (
    REQUIRED,
    Estimator,
    check_structure,
    fitted_state,
    restore,
    saved_params,
)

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
            "Use joblib.dump for a Pipeline, a monitor or a subclass."
        )
    check_is_fitted(estimator)
    target = check_target(path)
    arrays: dict[str, Any] = {}
    header: dict[str, Any] = {
        "estimator": type(estimator).__name__,
        "params": {
            name: to_plain(value, name, arrays) for name, value in saved_params(estimator).items()
        },
        "state": {
            name: to_plain(value, name, arrays) for name, value in fitted_state(estimator).items()
        },
    }
    # These stand apart from the state, so that any release can ignore them.
    if (projection := getattr(estimator, "_projection", None)) is not None:
        header["projection"] = to_plain(projection, "projection", arrays)
    if estimator._labels is not None:
        header["labels"] = to_plain(legacy_labels(estimator._labels), "labels", arrays)
        header["coordinates"] = to_plain(storable(estimator._labels), "coordinates", arrays)
    if requests := metadata_requests(estimator):
        header["requests"] = to_plain(requests, "requests", arrays)
    if estimator._from_column:
        header["from_column"] = True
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


def _saved_model(header: Any, arrays: Any, path: Any) -> Any:
    if header["estimator"] not in _KINDS:
        raise RefusedError(
            f"{path} holds the unknown estimator {header['estimator']!r}. If it is from a "
            "newer sktucker, upgrade."
        )
    kind, claimed = _KINDS[header["estimator"]], ClaimedShapes(arrays.zip)
    sized = check_structure(kind, from_plain({"dict": header["state"]}, claimed))
    for name in arrays.files:
        if not any(claimed[name] is each for each in sized):
            claimed.check_size(name)
    params, state = (from_plain({"dict": header[part]}, arrays) for part in ("params", "state"))
    labels, coordinates, projection, requests = (
        from_plain(header.get(key), arrays)
        for key in ("labels", "coordinates", "projection", "requests")
    )
    model = restore(kind, params, state, (labels, coordinates), projection)
    model._from_column = header.get("from_column") is True
    return with_requests(model, requests)

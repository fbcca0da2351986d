"""Open the .npz file: a JSON header, and the arrays that it names."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .claimed_sizes import ClaimedShapes

FORMAT_VERSION = 3
"""The newest format. Only `compress` writes it, so that older releases read ordinary saves."""


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[int, Any, Any]]:
    """Yield a file's version, header and arrays. Any error in reading them counts as damage."""
    with open(os.path.expanduser(path), "rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(
                f"{path} is truncated, or is not a sktucker model file. Copy it again in "
                "binary mode, or open a pickle with joblib.load."
            )
        try:
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                yield *_version_and_header(arrays, path), arrays
        except RefusedError as refusal:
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


class RefusedError(Exception):
    """The file is intact, but not one that this version reads."""


def _version_and_header(arrays: Any, path: Any) -> tuple[int, Any]:
    if not {"sktucker", "format_version"} <= set(arrays.files):
        raise RefusedError(
            f"{path} is not a sktucker model file. Only files from sktucker.save and "
            "sktucker.compress load."
        )
    claimed = ClaimedShapes(arrays.zip)
    for name in ("sktucker", "format_version"):
        claimed.check_size(name)
        claimed[name].item()  # fails unless it is one value
    version = arrays["format_version"].item()
    if version > FORMAT_VERSION:
        raise RefusedError(
            f"{path} has format version {version}, from a newer sktucker; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade sktucker."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"there is no format version {version}")
    if version > 1:  # The header of a compressed file does not give the sizes of its entries.
        for name in arrays.files:
            claimed.check_size(name)
    return version, json.loads(arrays["sktucker"].item())

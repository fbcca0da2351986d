"""Read a file, a series or a page of `tifffile`, and the fill value that GDAL keeps in its tags."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._passes.stores import exclusive
from .fills import FILL_ATTRIBUTES, Fills, parse_fills
from .wrappers import has_own, libraries_of, require_memory_to_read


def is_tiff(X: Any) -> bool:
    """Return whether `X` is an object of `tifffile`."""
    return "tifffile" in libraries_of(X)


def read_tiff(X: Any, name: str) -> Any:
    """Return the values, or for a file's `pages` a list of pages."""
    if not has_own(X, "asarray"):
        return list(X) if isinstance(X, Sequence) else X
    with exclusive(X):
        cure = f"Pass zarr.open({name}.aszarr()), which is read in blocks."
        require_memory_to_read(_first_series(X).shape, name, cure)
        return X.asarray()  # Indexing a series would give pages, not values.


def fills_of_tiff(X: Any) -> Fills | None:
    """Return what the tags of the first page declare as missing."""
    if not has_own(X, "asarray"):  # A file's `pages` are opened one by one, each with its own tags.
        return None
    with exclusive(X):
        if (page := getattr(_first_series(X), "keyframe", None)) is None:
            return None
        tags = {n: tag.value for n in FILL_ATTRIBUTES if (tag := page.tags.get(n)) is not None}
        return parse_fills(tags, page.dtype) if tags else None


def _first_series(X: Any) -> Any:
    """Return the series that `asarray` reads from a file, and a series or a page as it is."""
    return X.series[0] if has_own(X, "series") else X

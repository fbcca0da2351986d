"""The only code that touches all of the data: passes over blocks of samples."""

from .base import Gather, Source
from .blocks import computed_source
from .opening import is_dask_array, is_stored, open_source

__all__ = [
    "Gather",
    "Source",
    "computed_source",
    "is_dask_array",
    "is_stored",
    "open_source",
]

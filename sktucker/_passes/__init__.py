"""How a dense tensor is read: whole, in blocks on threads, or on Dask."""

from .blocks import computed_reader
from .opening import open_reader
from .reader import Reader
from .reduction import Gather, Reduction

__all__ = ["Gather", "Reader", "Reduction", "computed_reader", "open_reader"]

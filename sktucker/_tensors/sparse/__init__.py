"""Sparse data, in time and memory that follow its nonzeros."""

from .entries import Entries
from .tensor import SparseTensor

__all__ = ["Entries", "SparseTensor"]

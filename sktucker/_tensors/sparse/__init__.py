"""Sparse data, in time and memory that scale with the number of nonzeros."""

from .entries import Entries
from .tensor import SparseTensor

__all__ = ["Entries", "SparseTensor"]

"""The kinds of tensor. Solvers use only the operations of `Tensor`, whatever the storage."""

from .array import ArrayTensor
from .base import EXACT, Accuracy, Layout, Tensor
from .dense import DenseTensor, tensor_of
from .incomplete import IncompleteTensor
from .sparse import SparseTensor
from .tucker_form import TuckerForm

__all__ = [
    "EXACT",
    "Accuracy",
    "ArrayTensor",
    "DenseTensor",
    "IncompleteTensor",
    "Layout",
    "SparseTensor",
    "Tensor",
    "TuckerForm",
    "tensor_of",
]

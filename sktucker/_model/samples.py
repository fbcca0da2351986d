"""Encode and score all the samples of dense or sparse data, with a model's `Subspace`."""

from __future__ import annotations

from .._kernels.backend import Array
from .._kernels.products import cancels, flatten_samples
from .._kernels.threads import single_threaded_blas
from .._passes import Gather, Reader, Reduction
from .._passes.memory import FLOAT64_BYTES, require_memory
from .._tensors import SparseTensor
from .subspace import Subspace


def encode_all(subspace: Subspace, data: Reader | SparseTensor, shape: tuple[int, ...]) -> Array:
    """Return each sample's coordinates in `shape`, in the caller's units."""
    if isinstance(data, Reader):
        return data.emit(lambda piece: subspace.encode(piece).reshape((-1, *shape)), shape)
    return (subspace.from_overlaps(_overlaps(subspace, data)) * data.scale).reshape((-1, *shape))


def squared_residuals(subspace: Subspace, data: Reader | SparseTensor) -> Array:
    """Return each sample's squared distance from its reconstruction, in the units of `data`."""
    if isinstance(data, SparseTensor):
        totals = data.squared_norms()
        discarded = totals - subspace.explained(_overlaps(subspace, data))
        if not (data.affords_dense_pass and cancels(discarded, totals, data.template).any()):
            return discarded.clip(0)
        data = data.dense_samples()
    return data.run(Reduction.of(subspace.squared_residuals, Gather.STACK))[0]


def _overlaps(subspace: Subspace, X: SparseTensor) -> Array:
    """Do what `Subspace.overlaps` does, without a dense sample."""
    cure = "Pass fewer samples at a time."
    require_memory(
        FLOAT64_BYTES * X.shape[0] * subspace.width, f"{X.shape[0]} rows of coordinates", cure
    )
    with single_threaded_blas():
        cores = X.projected(subspace.factors)
        if subspace.basis is None:
            return flatten_samples(cores.to_array())
        return cores.cross(subspace.basis.T.reshape((-1, *subspace.core_shape)), 0)

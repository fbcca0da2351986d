"""The base of the estimators that keep a core, and so a model of the training data."""

from __future__ import annotations

from typing import Any

from sklearn.utils.validation import check_is_fitted
from tensorly.tucker_tensor import TuckerTensor

from .._kernels.backend import Array, precision
from .._model.decomposition import Decomposition, compression_ratio, relative
from .._model.export import tucker_tensor
from .._model.slicing import reconstruct_slices
from .._tensors.ranks import Ranks
from .base import TuckerModel
from .docstrings import with_common_docs

# Products in float32 err by tens of roundoffs, which matters if the error is under this many.
_ERROR_NEAR_ROUNDOFF = 300


class TuckerWithCore(TuckerModel):
    """Adds the core, the training error, and what can be rebuilt from them."""

    core_: Array
    reconstruction_error_: float
    relative_error_: float

    @with_common_docs
    def reconstruct(self, index: Any = ...) -> Array:
        """Rebuild part of the training tensor, without forming the rest.

        %(reconstruct)s
        """
        check_is_fitted(self)
        return reconstruct_slices(self.core_, self.factors_, self.mean_, index)

    @with_common_docs
    def to_tensorly(self, backend: str | None = None) -> TuckerTensor:
        """Return the model of the training data, without `mean_`.

        %(to_tensorly)s
        """
        check_is_fitted(self)
        return tucker_tensor(self.core_, self.factors_, backend)

    def _needs_float64(self) -> bool:
        limits = precision(self.core_)
        return bool(
            limits.bits < 64 and 0 < self.relative_error_ < _ERROR_NEAR_ROUNDOFF * limits.eps
        )

    def _set_core(self, result: Decomposition, ranks: Ranks, norm: float, scale: float) -> None:
        """Store a model of data with this norm. `scale` takes both to the caller's units."""
        self.core_ = result.core * scale  # This also makes sure that it is no view of X.
        self.factors_ = list(result.factors)
        self._set_statistics(result, ranks, norm, scale)

    def _set_statistics(
        self, result: Decomposition, ranks: Ranks, norm: float, scale: float
    ) -> None:
        """Store the ranks, the errors and the size of a model."""
        self.rank_ = ranks
        self.reconstruction_error_ = result.error * scale
        self.relative_error_ = relative(result.error, norm)
        self.compression_ratio_ = compression_ratio(result.shape, ranks, self.mean_ is not None)
        if result.history:
            self.n_iter_ = len(result.history)
            self.error_history_ = [error * scale for error in result.history]

"""What a core with orthonormal factors allows."""

from __future__ import annotations

from .._model.codec import sample_basis
from .._model.decomposition import Decomposition
from .._model.prior import Prior
from .._tensors.ranks import Ranks
from .decomposition import TuckerDecomposition, refuse_overflow
from .transformer import scaled_values


class OrthogonalDecomposition(TuckerDecomposition):
    """Base of the batch estimators whose factors are orthonormal."""

    def _arrange(self, result: Decomposition, ranks: Ranks, scale: float) -> Decomposition:
        result, values = result.canonical(ranks)
        strongest = max((each[0] for each in values if each is not None), default=0.0)
        refuse_overflow(strongest, scale, result.core)
        self.singular_values_ = scaled_values(values, scale, result.core)
        return result

    def _derive(self) -> None:
        self._sample_basis = None if self.rank_[0] is None else sample_basis(self.core_)

    def _prior(self) -> Prior:
        errors = self.reconstruction_error_, self.relative_error_
        return Prior.of_core(self.core_, self.factors_, *errors)

"""Read a fitted model, explain the predictor behind it, and judge how far to trust its factors."""

from ._importance import slice_importance
from ._linear import linear_maps
from ._rotation import varimax
from ._stability import factor_stability
from ._tradeoff import rank_tradeoff

__all__ = ["factor_stability", "linear_maps", "rank_tradeoff", "slice_importance", "varimax"]

"""TensorLy's Tucker functions, with its arguments and return values, on this package's solvers.

A call that those solvers cannot serve is passed to TensorLy.
"""

from ._nonnegative import non_negative_tucker, non_negative_tucker_hals
from ._orthogonal import partial_tucker, tucker

__all__ = ["non_negative_tucker", "non_negative_tucker_hals", "partial_tucker", "tucker"]

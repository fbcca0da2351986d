"""The TuckerHOSVD estimator."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._inputs.labels.record import Labels
from .._kernels.threads import single_threaded_blas
from .._model.decomposition import Decomposition
from .._public import exported_from
from .._solvers.rank_choice import hosvd_for
from .._tensors.ranks import Ranks
from .._types import RankLike, ShapeLike, TensorLike
from .docstrings import with_common_docs
from .fitting import prepared, require_memory_for_model, rollback_on_error
from .float64_refit import refitting_in_float64
from .parameters import check_flag, check_rank
from .projecting import ProjectingTucker

_ROTATED = ("core_", "factors_", "singular_values_")
"""The attributes that need the canonical form."""


@exported_from("sktucker")
@with_common_docs
class TuckerHOSVD(ProjectingTucker):
    """Tucker decomposition by the higher-order SVD (HOSVD): direct and deterministic.

    Each factor holds the leading singular vectors of the data along one axis, so the fit does not
    iterate.

    Parameters
    ----------
    %(rank)s
    sequential : bool, default=False
        Project the data on each factor before finding the next, the sample axis last.
        This is faster than the classic method and usually as accurate.
    %(center)s
    %(layout)s

    Attributes
    ----------
    %(core)s
    %(subspace)s
    %(sizes)s

    See Also
    --------
    TuckerHOOI : Iterates to a slightly lower error.
    IncrementalTucker : The same subspaces, from batches.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sktucker import TuckerHOSVD
    >>> images = load_digits().images
    >>> TuckerHOSVD((None, 4, 3), flatten=False).fit_transform(images).shape
    (1797, 4, 3)
    """

    def __init__(
        self,
        rank: RankLike = 10,
        *,
        sequential: bool = False,
        center: bool = False,
        sample_shape: ShapeLike | None = None,
        flatten: bool = True,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.sequential = sequential
        self.center = center
        self.sample_shape = sample_shape
        self.flatten = flatten
        self.verbose = verbose

    @refitting_in_float64
    @with_common_docs
    def fit(self, X: TensorLike, y: object = None) -> "TuckerHOSVD":
        """Decompose `X`.

        %(fit)s
        """
        with rollback_on_error(self):
            data = self._open_training(X)
            ranks = check_rank(self.rank, data.shape)
            sequential = check_flag("sequential", self.sequential)
            require_memory_for_model(data, ranks)
            # BLAS's own threads would be idle in the products along inner axes.
            with single_threaded_blas():
                tensor, self.mean_ = prepared(self.center, data)
                result = hosvd_for(tensor, ranks, sequential=sequential)
                self._set_model(result, ranks, tensor)
            self.__dict__.pop("_unrotated", None)
        return self

    def __getstate__(self) -> dict[str, Any]:
        self._finish()
        state: dict[str, Any] = super().__getstate__()
        return state

    def __dir__(self) -> list[str]:
        self._finish()
        return super().__dir__()

    if not TYPE_CHECKING:  # A type checker would otherwise accept any attribute.

        def __getattr__(self, name: str) -> Any:
            if name in _ROTATED:
                self._finish()
            return object.__getattribute__(self, name)

    def _finish(self) -> None:
        """Give a model from `hosvd_from` its canonical form, if that is still to be done."""
        if (unrotated := vars(self).get("_unrotated")) is not None:
            with single_threaded_blas():
                self._set_canonical(*unrotated)
            self.__dict__.pop("_unrotated", None)


def hosvd_from(
    model: Decomposition,
    ranks: Ranks,
    norm: float,
    scale: float,
    mean: np.ndarray,
    labels: Labels | None,
) -> TuckerHOSVD:
    """Make a fitted estimator of a centred model with orthonormal factors.

    The canonical form takes a full eigendecomposition of every axis, at a cost cubic in its length.
    So it is deferred until the core or the factors are first asked for.
    """
    new = TuckerHOSVD(ranks, sequential=True, center=True)
    new.mean_, new.n_features_in_, new._labels = mean, math.prod(mean.shape), labels
    new._sample_shape, new._flat_input = mean.shape, False
    new._set_statistics(model, ranks, norm, scale)
    new.__dict__["_unrotated"] = model, ranks, norm, scale
    return new

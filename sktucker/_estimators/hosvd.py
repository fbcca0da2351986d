"""The TuckerHOSVD estimator."""

from __future__ import annotations

from typing import Any

from .._solvers.hosvd import hosvd
from .._solvers.ranks import Ranks, truncating
from .._sources import Source
from .decomposition import Solver, TuckerDecomposition, share_budget
from .docstrings import shared_entries
from .parameters import check_flag


@shared_entries
class TuckerHOSVD(TuckerDecomposition):
    """Tucker decomposition by the higher-order SVD: direct and deterministic.

    Parameters
    ----------
    %(rank)s
    sequential : bool, default=False
        Truncate each axis before the next, the sample axis last. This is faster
        than the classic method and usually as accurate.
    %(layout)s

    Attributes
    ----------
    %(core)s
    %(subspace)s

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
        rank: Any = 10,
        *,
        sequential: bool = False,
        center: bool = False,
        sample_shape: Any = None,
        flatten: bool = True,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.sequential = sequential
        self.center = center
        self.sample_shape = sample_shape
        self.flatten = flatten
        self.verbose = verbose

    def _plan(self, source: Source, ranks: Ranks | float) -> Solver:
        sequential = check_flag("sequential", self.sequential)
        return lambda source: hosvd(
            source,
            share_budget(source, ranks)
            if isinstance(ranks, float)
            else truncating(source.shape, ranks),
            sequential=sequential,
        )

"""The RandomizedTuckerHOOI estimator."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .._solvers.drawn_once import hooi_drawn_once
from .._solvers.hooi import hooi, iterate
from .._solvers.ranks import Ranks, compressed_axes, core_shape, truncating
from .._solvers.redrawn import hooi_redrawn
from .._solvers.result import Decomposition
from .._solvers.sketch_plan import SketchPlan, sketch_sizes
from .._sources import Source
from ..embeddings import Embedding
from ..embeddings._srht import is_mixable
from .decomposition import Solver, TuckerDecomposition, with_share
from .docstrings import shared_entries
from .parameters import (
    check_choice,
    check_dr,
    check_embedding,
    check_init,
    check_integer,
    check_number,
    make_rng,
)


@shared_entries
class RandomizedTuckerHOOI(TuckerDecomposition):
    """Tucker decomposition by HOOI with random embeddings (HOOI-RE and HOOI-RE*).

    Parameters
    ----------
    %(rank)s
    dr : float or sequence of float, default=0.5
        The share m_j / n_j of each axis that its embedding keeps; 1 means no
        embedding. Axes that are not compressed are not embedded.
    variant : {"RE*", "RE"}, default="RE*"
        "RE" solves the core from the sketch. "RE*" projects the full data, and
        so does "RE" if its embedding happens to cancel part of a factor.
    embedding : {"srht", "gaussian", "countsketch"} or Embedding, default="srht"
        The family of embeddings; see :mod:`sktucker.embeddings`.
    resample : bool or "auto", default="auto"
        True draws new embeddings in every sweep: the paper's Algorithm 1. False
        draws once, iterates on the sketch and reads the data twice in all. "auto"
        is True for SRHT on data in memory, and False otherwise: on a file, True
        would write a mixed copy to scratch space.
    oversample : float, default=2.0
        "RE" keeps at least ``oversample * R_j`` rows per axis, since its core solve
        breaks down when m_j is near R_j. 0 gives the paper's literal method, with a
        warning.
    n_refine : int, default=0
        Exact HOOI sweeps after the sketched ones; they stop early on convergence.
    %(init)s
    tol : float, default=1e-5
        As in `TuckerHOOI`. Sketched sweeps cannot see gains below their own noise, so
        they widen it by ``1 + 10 * (1 / s - 1)``, where s is the product of the
        shares in `dr`.
    max_iter : int, default=100
        The most sketched sweeps. Reaching it gives a ``ConvergenceWarning``.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the embeddings and the start.
    %(layout)s

    Attributes
    ----------
    %(core)s
    sketch_size_ : tuple of int
        m_j for each axis; the axis length where it is not embedded.
    n_iter_ : int
        The number of sweeps, exact ones included.
    error_history_ : list of float
        The Frobenius error after each sweep. Sweeps on a sketch drawn once report
        the error on that sketch.
    %(subspace)s

    References
    ----------
    Pietrosanu, Jiang and Kong, "Oblivious subspace embeddings for compressed Tucker
    decompositions" (2024).

    Examples
    --------
    >>> from sktucker import RandomizedTuckerHOOI
    >>> from sktucker.datasets import make_tucker
    >>> X = make_tucker((200, 30, 20), 5, random_state=0)
    >>> model = RandomizedTuckerHOOI(5, dr=0.5, random_state=0).fit(X)
    >>> model.sketch_size_
    (100, 15, 10)
    >>> model.relative_error_ < 1e-12
    True
    """

    def __init__(
        self,
        rank: Any = 10,
        *,
        dr: Any = 0.5,
        variant: str = "RE*",
        embedding: str | Embedding = "srht",
        resample: bool | str = "auto",
        oversample: float = 2.0,
        n_refine: int = 0,
        init: Any = "auto",
        tol: float = 1e-5,
        max_iter: int = 100,
        random_state: Any = None,
        center: bool = False,
        sample_shape: Any = None,
        flatten: bool = True,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.dr = dr
        self.variant = variant
        self.embedding = embedding
        self.resample = resample
        self.oversample = oversample
        self.n_refine = n_refine
        self.init = init
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.center = center
        self.sample_shape = sample_shape
        self.flatten = flatten
        self.verbose = verbose

    def _plan(self, source: Source, ranks: Ranks | float) -> Solver:
        dr = check_dr(self.dr, len(source.shape))
        exact_core = check_choice("variant", self.variant, ["RE*", "RE"]) == "RE*"
        embedding = check_embedding(self.embedding)
        sketched = hooi_redrawn if self._resamples(source, embedding) else hooi_drawn_once
        oversample = check_number("oversample", self.oversample, 0)
        n_refine = check_integer("n_refine", self.n_refine, 0)
        init = check_init(self.init, source.shape, ranks)
        stopping = self._stopping(self.tol, self.max_iter)
        rng = make_rng(self.random_state)
        if oversample == 0 and not exact_core:
            warnings.warn(
                "variant='RE' with oversample=0 breaks down when a sketch size is near "
                "its rank. Check relative_error_, or use oversample=2 or variant='RE*'.",
                stacklevel=3,
            )

        def solve(source: Source, ranks: Ranks) -> Decomposition:
            ranks = truncating(source.shape, ranks)
            sizes = sketch_sizes(source.shape, ranks, dr, oversample, exact_core)
            self.sketch_size_ = core_shape(source.shape, sizes)
            if not compressed_axes(sizes):
                return hooi(source, ranks, init, stopping, rng)
            plan = SketchPlan(embedding, sizes, exact_core)
            share = math.prod(self.sketch_size_) / source.size
            result = sketched(source, ranks, plan, init, stopping.on_sketch(share), rng)
            if not n_refine:
                return result
            refined = iterate(source, ranks, result.factors, replace(stopping, max_iter=n_refine))
            return replace(
                refined, history=result.history + refined.history, converged=result.converged
            )

        if isinstance(ranks, float):
            return with_share(ranks, solve)
        return lambda source: solve(source, ranks)

    def _resamples(self, source: Source, embedding: Embedding) -> bool:
        if not isinstance(self.resample, (bool, np.bool_)):
            check_choice("resample", self.resample, ["auto"], ", True or False")
            return is_mixable(embedding) and source.in_memory
        return bool(self.resample)

"""Starting factors for the iterative solvers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._kernels.backend import like
from .._kernels.maps import DenseMap
from .._kernels.products import Factors
from .._kernels.spectral import orthonormalize
from .._sources import Source
from ..embeddings._base import random_signs
from .bases import rough
from .hosvd import truncate_axes
from .ranks import Ranks, core_shape

Init: TypeAlias = "str | Factors"
""""auto", "hosvd", "random" or the factors themselves."""


@dataclass(frozen=True)
class Start:
    """Factors to iterate from. Sweeps solve the sample axis first, so it may lack one."""

    factors: Factors
    dropped_share: float = 0.0
    """An estimate of the squared relative error, or 0 if there is none."""


def make_start(source: Source, ranks: Ranks, init: Init, rng: np.random.Generator) -> Start:
    """Build the start that `init` names."""
    features = (None, *ranks[1:])
    if isinstance(init, str):
        if init == "auto":
            return sketched_start(source, ranks, rng)
        if init == "hosvd":
            return hosvd_start(source, ranks)
        init = [
            rank and rng.standard_normal((length, rank))
            for length, rank in zip(source.shape, features, strict=True)
        ]
    return Start(
        [
            None
            if rank is None or factor is None
            else orthonormalize(like(factor, source.template)[:, :rank])
            for factor, rank in zip(init, ranks, strict=True)
        ]
    )


def hosvd_start(source: Source, ranks: Ranks) -> Start:
    """Take the feature factors of the classic HOSVD."""
    return Start(truncate_axes(source, (None, *ranks[1:]), sequential=False)[0])


def sketched_start(source: Source, ranks: Ranks, rng: np.random.Generator, rows: int = 16) -> Start:
    """Decompose a few random sums of the samples; a subsample could miss strong ones."""
    features = (None, *ranks[1:])
    core = core_shape(source.shape, features)[1:]
    # Each factor needs about twice its rank in fibres to learn from.
    rows = max(rows, math.ceil(2 * max(core) ** 2 / math.prod(core)))
    if source.shape[0] > 2 * rows:
        signs = random_signs(rows * source.shape[0], rng).reshape(-1, rows)
        source = source.sketch(DenseMap(like(signs, source.template).T / math.sqrt(rows)))
    factors, _, _, dropped = truncate_axes(
        source, features, sequential=True, accuracy=rough(source)
    )
    return Start(factors, dropped / source.squared_norm if dropped else 0.0)

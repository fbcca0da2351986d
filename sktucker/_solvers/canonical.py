"""Rotate a decomposition to its one standard form."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._kernels.backend import Array
from .._kernels.products import project
from .._kernels.spectral import column_signs
from .._sources import Gather, computed_source
from .bases import axis_spectrum
from .ranks import Ranks, compressed_axes
from .result import Decomposition


def canonical_form(
    result: Decomposition, ranks: Ranks
) -> tuple[Decomposition, list[np.ndarray | None]]:
    """Make the core all-orthogonal, strongest first, and fix the signs.

    Also returns the core's singular values along each axis that has a rank.
    """
    core = computed_source(result.core)
    factors = list(result.factors)
    rotations: list[Array | None] = [None] * len(ranks)
    values: list[np.ndarray | None] = [None] * len(ranks)
    for axis in compressed_axes(ranks):
        spectrum = axis_spectrum(core, axis, ranks[axis] or 0)
        rotation, factor = spectrum.vectors, factors[axis]
        factor = rotation if factor is None else factor @ rotation
        signs = column_signs(factor)
        factors[axis], rotations[axis] = factor * signs, rotation * signs
        values[axis] = np.sqrt(spectrum.energies)
    features = [None, *rotations[1:]]
    rotated = core.reduce(lambda piece: project(piece, features), Gather.STACK)
    return replace(result, core=project(rotated, rotations[:1]), factors=factors), values

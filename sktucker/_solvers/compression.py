"""Compress a tensor to a Tucker form with spare columns, in two passes.

The first pass embeds one axis, and that sketch gives the other axes' factors. The second
projects the data on as few of them as make it small, and the rest are found exactly.
Solvers then choose among the columns on the small core.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import _thresholds as thresholds
from .._kernels.backend import Array, like
from .._kernels.maps import DenseMap
from .._kernels.products import Factors, along, cheapest_order, expand, only, without
from .._kernels.spectral import complete, orthonormalize, recast
from .._tensors import Accuracy, Tensor, TuckerForm
from .._tensors.ranks import Ranks, compressed_axes, core_shape, ranks_of, widened
from ..embeddings._base import Embedding, draw_thin_map
from .hosvd import truncate_axes
from .progress import rough, stage

_TOL = 1e-2  # spare columns make up for what a search leaves
_ROUGH = Accuracy(_TOL, is_rough=True)  # where asking for the norm would cost a pass


@dataclass(frozen=True)
class Compressed:
    """The projection of a tensor on factors with spare columns, strongest first."""

    form: TuckerForm
    sketch_size: tuple[int, ...]
    """The shape of the sketch; that of the tensor if there was none."""
    surprise: float = 0.0
    """How much more squared norm the sketch's factors drop from the data than from it."""
    samples: TuckerForm | None = None
    """The projection on the sample factor alone, if that came on the way."""


def choose_sketch(X: Tensor, ranks: Ranks) -> tuple[int, int] | None:
    """Return the axis to embed and its rows, or `None` if a sketch cannot pay."""
    rank = max(rank or 0 for rank in ranks)
    if has_long_sketch(X.shape, ranks):
        return 0, thresholds.LONG_SKETCH * (rank + thresholds.SPARE)
    # The contiguous axis is the slowest to embed, and the quickest to project.
    lengths = [n * (0.7 if axis == X.contiguous_axis else 1) for axis, n in enumerate(X.shape)]
    axis = lengths.index(max(lengths))
    rows = max(thresholds.SKETCH_ROWS, rank + 24, X.shape[axis] // 64)
    rows -= rows % thresholds.THIN_ROWS
    is_big = X.size > thresholds.BIG_SIZE
    most = X.shape[axis] * (thresholds.SKETCH_SHARE if is_big else thresholds.SMALL_SKETCH_SHARE)
    return (axis, rows) if rows <= most and compressed_axes(without(ranks, axis)) else None


def has_long_sketch(shape: tuple[int, ...], ranks: Ranks) -> bool:
    """Tell whether samples are so many and so small that a power step finds their factor."""
    width = max(rank or 0 for rank in ranks) + thresholds.SPARE
    are_many = thresholds.LONG_SKETCH * width <= thresholds.SMALL_SKETCH_SHARE * shape[0]
    are_small = width * math.prod(shape[1:]) <= thresholds.FUSED_SIZE
    return ranks[0] is not None and are_many and are_small


@stage("start")
def compress(
    X: Tensor,
    ranks: Ranks,
    embedding: Embedding,
    rng: np.random.Generator,
    guesses: Factors | None = None,
    may_round: bool = False,
) -> Compressed:
    """Compress through a sketch where that pays, else by a sequential HOSVD.

    `guesses` replace a random start on the sketch. With `may_round`, the form may come in
    float32, which is enough for a start.
    """
    wide, choice = widened(X.shape, ranks, thresholds.SPARE), choose_sketch(X, ranks)
    if choice is None:
        order = _samples_last(X, compressed_axes(wide))
        factors, core = truncate_axes(X, wide, _ROUGH, order=order)
        return Compressed(TuckerForm.of(core, factors), X.shape)
    axis, rows = choice
    axis_map = draw_thin_map(embedding, X.shape[axis], rows, rng)
    sketch = X.times(along(axis, axis_map, len(ranks)), uses=2)
    size = sketch.shape
    if has_long_sketch(X.shape, ranks):
        factors, core = truncate_axes(sketch, wide, _ROUGH)
        del sketch
        basis, samples = X.power_step(0, expand(core.to_array(), without(factors, 0)))
        factors, core = truncate_axes(samples, tuple(without(wide, 0)), _ROUGH)
        form = TuckerForm.of(core, [basis, *factors[1:]])
        return Compressed(form, size, samples=TuckerForm(samples, only(form.factors, 0)))
    spare = _spare(X, ranks)
    factors, kept = _fit_sketch(sketch, axis, _widths(size, ranks, axis, spare), guesses, rng)
    dropped = sketch.squared_norm - kept.squared_norm
    probe = kept.projected(only(factors, axis)).to_array()
    del sketch, kept
    X = X.rounded(dropped) if may_round else X
    factors, probe = recast(without(factors, axis), X.template), like(probe, X.template)
    form, captured = _project(X, axis, widened(X.shape, ranks, spare), factors, probe)
    return Compressed(form, size, X.squared_norm - captured - dropped)


def _spare(X: Tensor, ranks: Ranks) -> int:
    """Double the spare columns where the work on the wide core stays negligible."""
    core = core_shape(X.shape, widened(X.shape, ranks, 2 * thresholds.SPARE))
    return thresholds.SPARE * (2 if math.prod(core) <= thresholds.TINY_CORE_SHARE * X.size else 1)


def _samples_last(X: Tensor, axes: Sequence[int]) -> list[int]:
    """Put the sample axis last, unless it is the contiguous one."""
    return sorted(axes, key=lambda axis: axis == 0 and X.contiguous_axis != 0)


def _cheapest_first(X: Tensor, ranks: Ranks) -> list[int]:
    """Order the axes with a rank by the cost of projecting them."""
    sizes = {axis: ranks[axis] or 0 for axis in compressed_axes(ranks)}
    return _samples_last(X, cheapest_order(X.shape, sizes, X.contiguous_axis))


def _widths(shape: tuple[int, ...], ranks: Ranks, embedded: int, least: int) -> Ranks:
    """Give an axis more spare columns the longer it is, and the fewer fibres it learns from."""
    whole = sorted(n for axis, n in enumerate(shape) if axis != embedded)
    most = thresholds.SKETCHED_SPARE / math.prod(whole[:-2]) ** (2 / 3)

    def width(axis: int, rank: int) -> int:
        spare = least if axis == embedded else max(round(min(shape[axis] / 6, most)), least)
        odd = (rank + spare) % 8  # BLAS works on eight columns at a time
        return min(rank + spare - (odd if odd <= spare / 4 else 0), shape[axis])

    return tuple(rank and width(axis, rank) for axis, rank in enumerate(ranks))


def _fit_sketch(
    Y: Tensor, embedded: int, wide: Ranks, guesses: Factors | None, rng: np.random.Generator
) -> tuple[list[Array], Tensor]:
    """Fit the sketch Y; also return its projection on all factors but the embedded axis's.

    A sequential HOSVD will do if each axis has fibres enough to average out the noise.
    Otherwise a guess stands in for the cheapest axis, and the other factors then give it.
    """
    whole, accuracy = tuple(without(wide, embedded)), rough(Y, _TOL)
    order = _samples_last(Y, compressed_axes(whole))
    if Y.size >= thresholds.MANY_FIBRES * max(Y.shape[axis] for axis in order) ** 2:
        factors, kept = truncate_axes(Y, wide, accuracy, order=order)
        if rank := wide[embedded]:
            factors[embedded] = kept.leading_vectors(embedded, rank, None, accuracy).vectors
        return factors, kept
    first = _cheapest_first(Y, whole)[0]
    width, given = wide[first] or 0, None if guesses is None else guesses[first]
    guess = _guess(Y, embedded, first, min(width + 4, Y.shape[first]), given, rng)
    rest = tuple(without(wide, first))
    order = sorted(compressed_axes(rest), key=lambda axis: axis == embedded)
    guessed = Y.projected(along(first, guess, len(wide)))
    factors = truncate_axes(guessed, rest, accuracy, order=order)[0]
    del guessed
    partial = Y.projected(without(factors, embedded), uses=2)
    strongest = partial.projected(only(factors, embedded))
    factors[first] = strongest.leading_vectors(first, width, guess[:, :width], accuracy).vectors
    return factors, partial.projected(only(factors, first), uses=2)


def _guess(
    Y: Tensor, embedded: int, axis: int, width: int, given: Array | None, rng: np.random.Generator
) -> Array:
    """Make one power step along `axis`, on the sum of the sketch's segments if that is enough."""
    n_axes, n_segments = len(Y.shape), Y.shape[embedded] // thresholds.THIN_ROWS
    if Y.size // (n_segments * Y.shape[axis]) >= 4 * width:  # fibres that the sum has
        summing = DenseMap(np.tile(np.eye(thresholds.THIN_ROWS), n_segments))
        Y = Y.times(along(embedded, summing, n_axes), uses=2)
    if given is None:
        start = like(rng.standard_normal((Y.shape[axis], width)), Y.template)
    else:
        start = complete(given, width)
    return orthonormalize(Y.cross(Y.projected(along(axis, start, n_axes)).to_array(), axis))


def _project(
    X: Tensor, embedded: int, wide: Ranks, factors: Factors, probe: Array
) -> tuple[TuckerForm, float]:
    """Make the second pass; also return the squared norm that `factors` capture."""
    widths = ranks_of(factors)
    fixed: list[int] = []
    for axis in _cheapest_first(X, widths):
        if math.prod((widths[a] or 0) / X.shape[a] for a in fixed) > thresholds.COMPRESSED_SHARE:
            fixed.append(axis)
    core, found = X.projected(only(factors, *fixed), uses=2), list(factors)
    partial, accuracy = core.projected(without(factors, *fixed), uses=2), rough(X, _TOL)
    if wide[embedded] is not None:
        start = orthonormalize(partial.cross(probe, embedded))
        found[embedded] = partial.leading_vectors(embedded, start.shape[1], start, accuracy).vectors
        core = core.projected(only(found, embedded))
    free = tuple(without(widths, *fixed))
    for axis, others in core.projected_on_all_but_each(found, free):
        width = min(wide[axis] or X.shape[axis], free[axis] or 0)
        found[axis] = others.leading_vectors(axis, width, found[axis][:, :width], accuracy).vectors
    core = core.projected(only(found, *compressed_axes(free)))
    return TuckerForm.of(core, found), partial.squared_norm

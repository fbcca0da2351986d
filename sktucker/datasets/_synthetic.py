"""Generate tensors with a known Tucker structure."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from .._estimators.parameters import check_number, check_rank, check_shape, make_rng
from .._kernels.products import expand, squared_norm
from .._kernels.spectral import orthonormalize
from .._kernels.transforms import scale_axis
from .._tensors.ranks import core_shape
from .._tensors.targets import Target
from .._types import RandomStateLike, RankLike, ShapeLike

_NOISE_SLABS = 16  # Noise is added in this many slabs, so that it is never held whole.


def make_tucker(
    shape: ShapeLike,
    rank: RankLike,
    *,
    decay: float = 0.0,
    noise: float = 0.0,
    dtype: DTypeLike = np.float64,
    random_state: RandomStateLike = None,
) -> np.ndarray:
    """Generate a tensor of known multilinear rank, plus Gaussian noise.

    Parameters
    ----------
    shape : tuple of int
        The shape, with at least two axes.
    rank : int or sequence of int or None
        The rank of each axis, as the estimators read it. None is full rank.
    decay : float, default=0.0
        Slice i of a Gaussian core is scaled by ``(i + 1) ** -decay`` along each axis,
        so singular values fall about that fast.
    noise : float, default=0.0
        The standard deviation of the noise. The signal has a root mean square of 1.
    dtype : {numpy.float64, numpy.float32}, default=numpy.float64
        The dtype of the result.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the draw. The signal does not depend on `noise`.

    Returns
    -------
    ndarray
        The tensor.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker.datasets import make_tucker
    >>> X = make_tucker((20, 10, 8), (4, 3, 2), random_state=0)
    >>> int(np.linalg.matrix_rank(X.reshape(20, -1)))
    4
    """
    lengths = check_shape("shape", shape)
    ranks = check_rank(rank, lengths, clip_samples=False)
    if len(lengths) < 2 or isinstance(ranks, Target):
        raise ValueError(
            f"make_tucker needs two or more axes and integer ranks, got {shape!r} and {rank!r}."
        )
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}.")
    decay, noise = check_number("decay", decay, 0), check_number("noise", noise, 0)
    rng = make_rng(random_state)
    core = rng.standard_normal(core_shape(lengths, ranks))
    factors = []
    for axis, size in enumerate(core.shape):
        core = scale_axis(core, np.arange(1.0, size + 1) ** -decay, axis)
        drawn = None if ranks[axis] is None else rng.standard_normal((lengths[axis], size))
        factors.append(None if drawn is None else orthonormalize(drawn))
    core *= math.sqrt(math.prod(lengths) / squared_norm(core))
    tensor = np.ascontiguousarray(expand(core, factors))
    if noise:
        for slab in np.array_split(tensor, min(len(tensor), _NOISE_SLABS)):
            slab += rng.normal(scale=noise, size=slab.shape)
    return tensor.astype(dtype, copy=False)

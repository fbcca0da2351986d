"""Check parameters and put them in the form that solvers take."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._kernels.backend import backend_name, to_numpy
from .._kernels.products import without
from .._max_size import MaxSize
from .._model.decomposition import n_parameters
from .._solvers.hooi import Init
from .._tensors.ranks import Ranks, compressed_axes, feasible_ranks
from .._tensors.targets import ErrorTarget, RanksOrTarget, SizeTarget, Target
from .._warnings import warn
from ..embeddings import CountSketchEmbedding, Embedding, GaussianEmbedding, SRHTEmbedding

EMBEDDINGS = {
    "srht": SRHTEmbedding,
    "gaussian": GaussianEmbedding,
    "countsketch": CountSketchEmbedding,
}


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _plain(value: Any) -> Any:
    """Turn an array into a list or a scalar."""
    return value.tolist() if hasattr(value, "tolist") else value


def _is_sequence(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, (str, bytes))


def check_flag(name: str, value: Any) -> bool:
    """Require True or False."""
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_integer(name: str, value: Any, least: int) -> int:
    """Require an integer of at least `least`."""
    if not _is_integer(value) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")
    return int(value)


def check_number(name: str, value: Any, least: float) -> float:
    """Require a finite number of at least `least`."""
    if not _is_number(value) or value < least:
        raise ValueError(f"{name} must be a number of at least {least}, got {value!r}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Sequence[str], others: str = "") -> str:
    """Return the one of `choices` that `value` spells, in any letter case."""
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise ValueError(
        f"{name} must be one of {', '.join(map(repr, choices))}{others}; got {value!r}."
    )


def check_shape(name: str, value: Any) -> tuple[int, ...]:
    """Require positive lengths."""
    lengths = _plain(value)
    lengths = [lengths] if _is_integer(lengths) else lengths
    if not (_is_sequence(lengths) and lengths and all(_is_integer(n) and n > 0 for n in lengths)):
        raise ValueError(f"{name} must be a tuple of positive integers, got {value!r}.")
    return tuple(int(length) for length in lengths)


def check_feature_axes(
    name: str, value: Any, shape: tuple[int, ...], dims: Sequence[str] | None = None
) -> list[int]:
    """Require axes other than that of the samples, by number or by name. Return their numbers."""
    given, count, names = _plain(value), len(shape), list(dims or ())
    given = list(given) if _is_sequence(given) else [given]
    given = [names.index(axis) if axis in names else axis for axis in given]
    if not all(_is_integer(axis) and 0 < abs(axis) < count for axis in given):
        named = f", named {tuple(names[1:])}" if any(names) else ""
        raise ValueError(
            f"{name} must be among the axes 1 to {count - 1} of X{named}; got {value!r}. X has "
            f"shape {shape}, and must have its samples on axis 0."
        )
    return sorted({int(axis) % count for axis in given})


def _is_share(value: Any) -> bool:
    return _is_number(value) and 0 < value < 1


def check_rank(
    rank: Any,
    shape: tuple[int, ...],
    *,
    lower: bool = True,
    clip_samples: bool = True,
    default_axes: Sequence[int] = (),
) -> RanksOrTarget:
    """Return one rank per axis, or the target by which the fit is to choose some."""
    rank = _plain(rank)
    if isinstance(rank, MaxSize):
        return _size_target(rank, shape, (None,) * len(shape), default_axes or range(len(shape)))
    if _is_share(rank):
        rank = [rank] * len(shape)
    if _is_integer(rank) and rank > 0:
        rank = [min(rank, length) for length in shape]
    if not _is_sequence(rank):
        raise ValueError(
            "rank must be a positive integer, a share strictly between 0 and 1, a MaxSize, or one "
            f"integer, share or None per axis; got {rank!r}."
        )
    if len(rank) != len(shape):
        hint = " If X is flat, set sample_shape." if len(shape) == 2 else ""
        raise ValueError(
            f"rank has {len(rank)} entries, but the tensor has {len(shape)} axes (shape "
            f"{shape}). Give one entry per axis, the sample axis first; None leaves an "
            f"axis alone.{hint}"
        )
    if any(isinstance(entry, MaxSize) for entry in rank):
        raise ValueError("A MaxSize must be the whole rank, as in MaxSize(0.1, axes=(1, 2)).")
    free = [axis for axis, entry in enumerate(rank) if _is_share(entry)]
    if len(shares := {float(rank[axis]) for axis in free}) > 1:
        raise ValueError(
            f"rank has unequal shares, {sorted(shares)}. A share is of the whole tensor's squared "
            "norm, so give the same one on each axis whose rank it may choose."
        )
    rank = without(rank, *free)
    if clip_samples and _is_integer(rank[0]) and rank[0] > shape[0]:
        # Small folds of a search can cause this, so warn instead of failing the candidate.
        warn(f"rank[0] is {rank[0]}, but there are only {shape[0]} samples, so it is lowered.")
        rank[0] = shape[0]
    for axis, (entry, length) in enumerate(zip(rank, shape, strict=True)):
        if entry is not None and not (_is_integer(entry) and 1 <= entry <= length):
            raise ValueError(
                f"rank[{axis}] is {entry!r}, but axis {axis} has length {length}: use an "
                f"integer from 1 to {length}, or None to leave the axis alone."
            )
    ranks = tuple(None if entry is None else int(entry) for entry in rank)
    if free:
        return ErrorTarget(tuple(free), ranks, shares.pop())
    return feasible_ranks(shape, ranks) if lower else ranks


def _size_target(
    limit: MaxSize, shape: tuple[int, ...], ranks: Ranks, default_axes: Sequence[int]
) -> SizeTarget:
    """Resolve a size for this shape. The axes that it does not choose keep their `ranks`."""
    if limit.axes is not None and not all(-len(shape) <= axis < len(shape) for axis in limit.axes):
        hint = " If X is flat, set sample_shape." if len(shape) == 2 else ""
        raise ValueError(f"{limit} names an axis that shape {shape} does not have.{hint}")
    free = tuple(sorted({axis % len(shape) for axis in limit.axes or default_axes}))
    size, entries = limit.size, math.prod(shape)
    # As a decimal, 0.29 of 100 is 29. As a float it is just below.
    size = size if isinstance(size, int) else math.floor(Fraction(repr(size)) * entries)
    fixed = tuple(without(ranks, *free))
    least = n_parameters(shape, tuple(1 if a in free else rank for a, rank in enumerate(fixed)))
    if size < least:
        more = ", or name more axes in it" if limit.axes and len(free) < len(shape) else ""
        fraction = Context(prec=3, rounding=ROUND_CEILING).divide(least, entries)
        raise ValueError(
            f"{limit} allows {size} entries, but for shape {shape} even rank 1 on axes {free} "
            f"takes {least}, which is {fraction} of the data. Raise the size{more}."
        )
    in_fixed = sum(shape[axis] * (fixed[axis] or 0) for axis in compressed_axes(fixed))
    return SizeTarget(free, fixed, size - in_fixed)


def check_lower_rank(rank: Any, shape: tuple[int, ...], fitted: Ranks) -> RanksOrTarget:
    """Return what `check_rank` does, for ranks that a model of the `fitted` ranks holds."""
    if isinstance(rank, MaxSize):
        return _size_target(rank, shape, fitted, compressed_axes(fitted))
    ranks = check_rank(rank, shape, lower=False, clip_samples=False)
    if isinstance(ranks, Target):
        if not ranks.chooses_all:
            raise ValueError(
                f"truncate takes ranks or one share, but not both as in {rank!r}. Truncate to the "
                "fixed ranks first, and then to the share, which keeps the axes left alone."
            )
        return replace(ranks, free=tuple(compressed_axes(fitted)))
    if _is_integer(_plain(rank)) and any(
        r and old and r <= old for r, old in zip(ranks, fitted, strict=True)
    ):
        ranks = tuple(old and min(old, r or old) for r, old in zip(ranks, fitted, strict=True))
    for axis, (new, old) in enumerate(zip(ranks, fitted, strict=True)):
        if old is not None and (new is None or new > old):
            raise ValueError(
                f"The model has ranks {fitted}, so it cannot give rank {new} on axis {axis}. Ask "
                f"for at most {old} there, or fit again."
            )
    return feasible_ranks(shape, ranks)


def check_max_rank(max_rank: Any, shape: tuple[int, ...]) -> Ranks:
    """Return one limit per axis, clipped to its length."""
    limits = _plain(max_rank)
    limits = [limits] * len(shape) if _is_integer(limits) else limits
    if not (_is_sequence(limits) and all(r is None or (_is_integer(r) and r > 0) for r in limits)):
        raise ValueError(
            f"max_rank must be a positive integer, or one such or None per axis; got {max_rank!r}."
        )
    if len(limits) != len(shape):
        raise ValueError(
            f"max_rank has {len(limits)} entries, but the tensor has shape {shape}. Give one per "
            "axis, the sample axis first. If X is flat, set sample_shape."
        )
    return tuple(limit and min(int(limit), n) for limit, n in zip(limits, shape, strict=True))


def check_dr(dr: Any, n_axes: int, allow_auto: bool = False) -> tuple[float, ...]:
    """Return one DR per axis, or an empty tuple for "auto"."""
    if allow_auto and isinstance(dr, str) and dr.lower() == "auto":
        return ()
    dr = _plain(dr)
    fractions = list(dr) if _is_sequence(dr) else [dr] * n_axes
    if len(fractions) != n_axes:
        raise ValueError(
            f"dr has {len(fractions)} entries, but the tensor has {n_axes} axes. Give one "
            "number, or one per axis with 1 for no embedding."
        )
    for axis, fraction in enumerate(fractions):
        if not (_is_number(fraction) and 0 < fraction <= 1):
            name = f"dr[{axis}], for axis {axis}," if _is_sequence(dr) else "dr"
            or_auto = ", or dr may be 'auto'" if allow_auto else ""
            raise ValueError(
                f"{name} must be in (0, 1], where 1 means no embedding{or_auto}; got {fraction!r}."
            )
    return tuple(float(fraction) for fraction in fractions)


def check_embedding(embedding: Any) -> Embedding:
    """Return the embedding that a name or an object stands for."""
    if isinstance(embedding, Embedding):
        return embedding
    others = ", or an instance of sktucker.embeddings.Embedding"
    return EMBEDDINGS[check_choice("embedding", embedding, list(EMBEDDINGS), others)]()


def check_init(
    init: Any,
    shape: tuple[int, ...],
    ranks: RanksOrTarget,
    names: Sequence[str] = ("auto", "hosvd", "random"),
) -> Init:
    """Return the name of an initial guess, or factors with at least the columns needed."""
    if not _is_sequence(init):
        return check_choice("init", init, names, ", or a list of factors")
    if isinstance(ranks, Target):
        raise ValueError(
            "A list of factors as init needs integer ranks that match it, not a share or size."
        )
    if len(init) != len(shape):
        raise ValueError(
            f"init has {len(init)} factors, but the tensor has {len(shape)} axes. Give one "
            "per axis, with None for an axis left alone."
        )
    factors = [f if f is None or backend_name(f) != "numpy" else to_numpy(f) for f in init]
    if factors[0] is not None and factors[0].ndim == 2 and len(factors[0]) != shape[0]:
        factors[0] = None  # A warm start from other samples: a sweep solves this axis first.
    for axis, (factor, length, rank) in enumerate(zip(factors, shape, ranks, strict=True)):
        if rank is None or (factor is None and (axis == 0 or rank == length)):
            continue
        given = None if factor is None else tuple(factor.shape)
        if given is None or len(given) != 2 or given[0] != length or given[1] < rank:
            raise ValueError(
                f"init[{axis}] must have shape {(length, rank)} for axis {axis}, got {given}."
            )
        if "complex" in str(factor.dtype) or not bool((abs(factor) < math.inf).all()):
            raise ValueError(f"init[{axis}] must hold finite real numbers.")
    return factors


def values_of(name: str, params: Mapping[str, Any]) -> list[Any]:
    """Find a candidate's parameter at any depth of a Pipeline, or in a step that a grid swaps."""
    found = [value for key, value in params.items() if key.split("__")[-1] == name]
    return found or [getattr(step, name) for step in params.values() if hasattr(step, name)]


def make_rng(random_state: Any) -> np.random.Generator:
    """Return a generator; `None` takes fresh entropy, never NumPy's global state."""
    if isinstance(random_state, np.random.RandomState):
        seed_words = np.random.SeedSequence(0).pool_size
        return np.random.default_rng(random_state.randint(np.iinfo(np.int32).max, size=seed_words))
    seed = _is_integer(random_state) and random_state >= 0
    if seed or random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    raise ValueError(
        "random_state must be None, a non-negative integer, or a NumPy RandomState or "
        f"Generator; got {random_state!r}."
    )

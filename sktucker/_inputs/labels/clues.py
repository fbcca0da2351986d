"""What each coordinate says about the order of an axis, and how far it can be trusted."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any, TypeAlias

import numpy as np

from .matching import Match, identifies, joint, match
from .record import Coordinate, Labels, index_along, is_level, multiindex_of
from .values import as_array, as_index, shape_of

Pair: TypeAlias = tuple[Coordinate, Coordinate]
"""A wanted coordinate and its given counterpart."""


class Trust(IntEnum):
    """The kinds of coordinate, the most trusted first.

    A counter such as 0, 1, 2 comes last, since it is often regenerated after a reordering.
    """

    INDEX = auto()
    NAMES = auto()
    MEASURE = auto()
    COUNTING_INDEX = auto()
    COUNT = auto()


@dataclass(frozen=True)
class Clue:
    """A coordinate that both sides have; `match` is `None` if they hold other labels."""

    name: str
    trust: Trust
    match: Match | None
    is_shuffled: bool = False
    """Whether it is a counter that is out of order, and so was not regenerated."""

    @property
    def identifies(self) -> bool:
        """Whether it fixes the order on its own."""
        return self.match is not None and identifies(self.match)


def coordinates_along(labels: Labels, axis: int) -> dict[str, Coordinate]:
    """Return the coordinates that vary along an axis."""
    return {each["name"]: each for each in labels["coords"] if axis in each["axes"]}


def has_informative_index(labels: Labels, axis: int) -> bool:
    """Return whether an axis has an index that is more than a counter."""
    return not all(map(_is_counter, index_along(labels, axis)))


def is_informative(each: Coordinate) -> bool:
    """Return whether a coordinate could identify the entries of an axis."""
    return len(each["axes"]) == 1 and not _is_counter(each)


def clues_along(wanted: Labels, given: Labels, axis: int) -> list[Clue]:
    """Pair up the coordinates of an axis and match each pair; the most trusted come first."""
    ours, theirs, dim = (
        coordinates_along(wanted, axis),
        coordinates_along(given, axis),
        wanted["dims"][axis],
    )
    indexes = index_along(wanted, axis), index_along(given, axis)
    pairs = {name: (ours[name], theirs[name]) for name in ours if name in theirs}
    # After `reset_index`, the levels of one side are plain coordinates of the other.
    shared = [index for index in indexes if index and all(c["name"] in pairs for c in index)]
    clues = []
    if shared:
        clues = _of_index([pairs.pop(each["name"]) for each in shared[0]], dim, axis)
    elif all(indexes):
        counts = any(all(map(_is_counter, index)) for index in indexes)
        trust = Trust.COUNTING_INDEX if counts else Trust.INDEX
        clues = [Clue(dim or given["dims"][axis], trust, _match_as_tuples(*indexes))]
    clues += [
        Clue(name, max(map(_trust, pair)), _match(pair, axis)) for name, pair in pairs.items()
    ]
    # `set_index` gives a coordinate the name of its dimension, so a lone one may be the index.
    guesses = [(ours[name], theirs[dim]) for name in ours if name not in theirs and dim in theirs]
    guesses += [(ours[dim], theirs[name]) for name in theirs if name not in ours and dim in ours]
    for pair in guesses:
        if all(map(is_informative, pair)):
            clue = Clue(pair[0]["name"], _trust(pair[0]), _match(pair, axis))
            clues += [clue] if clue.identifies else []
    return sorted(clues, key=lambda clue: (clue.trust, not clue.identifies))


def _of_index(levels: list[Pair], dim: str, axis: int) -> list[Clue]:
    """Match an index by the names of its levels, with counters in a clue of their own."""
    groups: dict[Trust, list[Pair]] = {}
    for pair in levels:
        trust = Trust.COUNTING_INDEX if any(map(_is_counter, pair)) else Trust.INDEX
        groups.setdefault(trust, []).append(pair)
    is_shuffled = len(levels) == 1 and _is_shuffled(levels[0][1])
    return [
        Clue(dim, trust, joint([_match(pair, axis) for pair in pairs]), is_shuffled)
        for trust, pairs in groups.items()
    ]


def _match_as_tuples(wanted: list[Coordinate], given: list[Coordinate]) -> Match | None:
    """Match indexes whose levels have other names, or none as in an old model, as tuples."""
    try:
        return match(whole_index(wanted), whole_index(given))
    except ImportError:
        return None


def whole_index(index: list[Coordinate]) -> Any:
    """Rebuild the index of an axis; the labels of a MultiIndex become tuples."""
    if is_level(index[0]):
        return multiindex_of(index).to_flat_index()
    return as_index(index[0]["values"])


def _is_counter(each: Coordinate) -> bool:
    """Return whether a coordinate only numbers the entries, from zero or one, in any order."""
    values = each["values"]["categories"] if is_level(each) else each["values"]
    if values["kind"] != "array" or values["array"].dtype.kind not in "iuf":
        return False
    numbers = np.sort(values["array"], axis=None)
    is_run = len(numbers) > 0 and numbers[0] in (0, 1) and (numbers[1:] == numbers[:-1] + 1).all()
    return bool(is_run)


def _is_shuffled(each: Coordinate) -> bool:
    if is_level(each) or not _is_counter(each):
        return False
    numbers = each["values"]["array"]
    return bool((numbers[1:] < numbers[:-1]).any())


def _trust(each: Coordinate) -> Trust:
    if _is_counter(each):
        return Trust.COUNT
    values = each["values"].get("categories", each["values"])
    is_text = "array" in values and values["array"].dtype.kind in "USO"
    return Trust.NAMES if is_text else Trust.MEASURE


def _match(pair: Pair, axis: int) -> Match | None:
    wanted, given = pair
    if sorted(wanted["axes"]) != sorted(given["axes"]):
        return None
    try:
        if len(wanted["axes"]) == 1:
            return match(as_index(wanted["values"]), as_index(given["values"]))
        return _match_slices(wanted, given, axis)
    except ImportError:  # Data made without cftime cannot hold the dates of a loaded model.
        return None


def _match_slices(wanted: Coordinate, given: Coordinate, axis: int) -> Match | None:
    """Match the rows of a grid by their minimum, median and maximum.

    These stay the same however the other axes are ordered, so each axis is matched on its own.
    """
    import pandas as pd

    grids = [as_array(each["values"]) for each in (wanted, given)]
    if grids[0].size != grids[1].size:
        return None
    if not all(grid.dtype.kind in "iuf" for grid in grids):
        if (found := match(as_index(wanted["values"]), as_index(given["values"]))) is None:
            return None
        grids = [codes.reshape(grid.shape) for codes, grid in zip(found, grids, strict=True)]
    finite = grids[0][np.isfinite(grids[0])].astype(np.float64)
    spacing = float(np.ptp(finite)) / sum(shape_of(wanted["values"])) if len(finite) else 0.0
    summaries = []
    for each, grid in zip((wanted, given), grids, strict=True):
        rows = np.moveaxis(grid, each["axes"].index(axis), 0)
        rows = np.sort(rows.reshape(len(rows), -1))
        rows = rows.astype(np.promote_types(rows.dtype, np.float32)) if rows.itemsize <= 2 else rows
        summaries.append([pd.Index(rows[:, at]) for at in (0, rows.shape[1] // 2, -1)])
    return joint([match(ours, theirs, spacing) for ours, theirs in zip(*summaries, strict=True)])

"""Choose the order of one axis from what its coordinates say."""

from __future__ import annotations

import numpy as np

from .clues import Clue, Trust, clues_along, coordinates_along, is_informative, whole_index
from .matching import Match, identifies, joint, match, match_text, order_of
from .record import Coordinate, Labels, coordinate
from .values import Values, are_same, as_index, shape_of

BY_POSITION = (
    "It is read by position. Rename or reindex it to match, or pass X.values if position is "
    "what you mean."
)


def order_along(
    wanted: Labels, given: Labels, axis: int, against: str
) -> tuple[np.ndarray | None, str | None]:
    """Return where each wanted entry stands, or `None` to go by position; and any warning."""
    ours, theirs = coordinates_along(wanted, axis), coordinates_along(given, axis)
    if ours.keys() == theirs.keys() and all(
        ours[name]["axes"] == theirs[name]["axes"]
        and are_same(ours[name]["values"], theirs[name]["values"])
        for name in ours
    ):
        return None, None
    clues, dim = clues_along(wanted, given, axis), wanted["dims"][axis]
    if all(clue.trust >= Trust.COUNTING_INDEX for clue in clues) and not _any_reordered(clues):
        lone = [[name for name in side if is_informative(side[name])] for side in (theirs, ours)]
        if all(lone):
            return None, f"X labels {dim!r} by {lone[0]}, but {against} {lone[1]}. {BY_POSITION}"
    chosen, found = _most_trusted(clues)
    order = order_of(found) if found is not None and _any_reordered(chosen) else None
    if found is not None and not identifies(found) and _any_reordered(clues):
        if clues[0].match is not None:
            return _order_with_repeats(clues, found, dim)
        order = None
    for clue in clues:
        if any(clue is each for each in chosen) or _is_overruled(clue, chosen, found):
            continue
        if clue.match is None:
            problem = f"X has other {clue.name!r} coordinates than {against}."
        else:
            problem = f"X has {clue.name!r} and {chosen[0].name!r} coordinates that disagree."
        if order is None:
            return None, f"{problem} {BY_POSITION}"
        cure = "Correct or drop the coordinate that is wrong."
        return order, f"{problem} It is put in order by {chosen[0].name!r}. {cure}"
    return order, None


def order_of_names(
    index: list[Coordinate], names: Values, is_series: bool, against: str
) -> tuple[np.ndarray | None, str | None]:
    """Like `order_along`, for the columns of a table or the index of a Series."""
    if not index or are_same(wanted := index[0]["values"], names):
        return None, None
    if shape_of(wanted) != shape_of(names):  # It is refused later, with a better message.
        return None, None
    if wanted["kind"] == names["kind"] == "strings":
        found = match_text(wanted["array"], names["array"])
    else:
        found = match(whole_index(index), as_index(names))
    if found is not None and (found[0] == found[1]).all():
        return None, None
    if found is not None and identifies(found):
        return order_of(found), None
    # pandas numbers what has no names, and each Series may cover its own span of time.
    are_names = all(map(is_informative, (index[0], coordinate("", (0,), names))))
    if found is None and (not are_names or (is_series and names["kind"] != "strings")):
        return None, None
    what = "index labels" if is_series else "columns"
    problem = f"other {what} than" if found is None else f"repeated {what} in another order than"
    cure = "Rename them to match, or pass its to_numpy() if position is what you mean."
    return None, f"A sample of X has {problem} {against}. It is read by position. {cure}"


def _any_reordered(clues: list[Clue]) -> bool:
    return any(c.match is not None and (c.match[0] != c.match[1]).any() for c in clues)


def _most_trusted(clues: list[Clue]) -> tuple[list[Clue], Match | None]:
    """Combine clues that agree, until they identify every entry."""
    chosen: list[Clue] = []
    found = None
    for clue in clues:
        both = clue.match if found is None else joint([found, clue.match])
        if both is not None:
            chosen, found = [*chosen, clue], both
            if identifies(found):
                break
    return chosen, found


def _is_overruled(clue: Clue, chosen: list[Clue], found: Match | None) -> bool:
    """Return whether a clue that was not followed leaves the order certain."""
    if found is None:
        return False
    if joint([found, clue.match]) is not None:
        return True
    # A flag or a measurement may change, but other names in another order are a conflict.
    conflicts = clue.identifies and (clue.trust < Trust.COUNTING_INDEX or clue.is_shuffled)
    return identifies(found) and chosen[-1].trust < clue.trust and not conflicts


def _order_with_repeats(clues: list[Clue], found: Match, dim: str) -> tuple[np.ndarray | None, str]:
    """Choose an order and a warning for labels that are reordered but not unique."""
    problem = (
        f"X has its {clues[0].name!r} coordinates in another order, and some repeat, so they "
        f"cannot tell which entry of {dim!r} is which."
    )
    cure = f"Give {dim!r} unique labels, or pass X.values in the right order."
    # A coordinate with repeats may be just a flag, so only an index is followed.
    if clues[0].trust == Trust.INDEX:
        return order_of(found), f"{problem} Equal labels are read by position. {cure}"
    for clue in clues:
        if clue.trust == Trust.COUNTING_INDEX and clue.match is not None and _any_reordered([clue]):
            return order_of(clue.match), f"{problem} It is put in order by its index. {cure}"
    return None, f"{problem} It is read by position. {cure}"

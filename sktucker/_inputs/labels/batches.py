"""Align each sample of a list separately, so that its result does not depend on the others."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._kernels.backend import Array, backend_of
from ..._warnings import warn
from ..lists import arrays_in, with_arrays
from .alignment import Alignment
from .record import Labels, has_labels, index_along, labels_of


@dataclass(frozen=True)
class Alignments:
    """How each array of a list was put in order, and how deep in the list it lies."""

    each: list[Alignment]
    depths: list[int]

    @staticmethod
    def of(X: Any, wanted: Labels | None, first: int, against: str) -> Alignments | None:
        """Match each array; return `None` if the list runs along an axis that must itself move."""
        found, depths = [], []
        for array, depth in arrays_in(X):
            whole = Alignment.of(_nested(array, depth), wanted, first, against)
            if list(whole.axes[:depth]) != list(range(depth if whole.axes else 0)):
                return None
            orders = {axis - depth: order for axis, order in whole.orders.items()}
            found.append(Alignment([axis - depth for axis in whole.axes[depth:]], orders))
            depths.append(depth)
        return Alignments(found, depths)

    def __bool__(self) -> bool:
        return any(self.each)

    def apply(self, X: Any) -> Any:
        """Return a list of the same arrays, in the wanted order."""
        pairs = zip(self.each, arrays_in(X), strict=True)
        return with_arrays(X, (alignment.apply(array) for alignment, (array, _) in pairs))

    def undo(self, array: Array) -> Array:
        """Put each part of a result back in the order of the sample that it came from."""
        if not self:
            return array
        shape, flat, start, parts = tuple(array.shape), array.reshape(-1), 0, []
        for depth in self.depths:
            end = start + math.prod(shape[depth:])
            parts.append(flat[start:end].reshape(shape[depth:]))
            start = end
        undone = [alignment.undo(part) for alignment, part in zip(self.each, parts, strict=True)]
        shapes = [(*shape[: len(shape) - part.ndim], *part.shape) for part in undone]
        if len(set(shapes)) > 1:  # No array holds samples that are transposed in different ways.
            return _of_list(self.each[0], self.depths[0]).undo(array)
        return (
            backend_of(array).concatenate([part.reshape(-1) for part in undone]).reshape(shapes[0])
        )


def in_one_order(X: Any) -> Any:
    """Put the arrays of a list in the order of the first one that has labels."""
    if (labels := labels_of(X, keep_all=True)) is None:
        return X
    alignments = Alignments.of(X, labels, 0, "its first sample has")
    return X if alignments is None else alignments.apply(X)


def warn_of_mixed_orders(X: Any, wanted: Labels | None, alignments: Alignments) -> None:
    """Warn if samples have their labels in different orders, and `fit` recorded none to match."""
    axes = range(max(alignments.depths), len(wanted["dims"])) if wanted else ()
    if wanted and all(index_along(wanted, axis) for axis in axes):
        return
    own = labels_of(X, keep_all=True)
    pairs = zip(arrays_in(X), alignments.each, strict=True)
    labelled = [(_nested(*place), alignment) for place, alignment in pairs if has_labels(place[0])]
    for array, alignment in labelled[1:]:
        if _are_same(alignment, labelled[0][1]) and Alignment.quietly(array, own, 0, "")[0]:
            warn(
                "The samples of X have their labels in different orders, but there are none to "
                "match them to, so each is read by position. Put them in one order, or fit on "
                "labelled samples."
            )
            return


def _are_same(one: Alignment, other: Alignment) -> bool:
    if list(one.axes) != list(other.axes) or one.orders.keys() != other.orders.keys():
        return False
    return all(np.array_equal(order, other.orders[axis]) for axis, order in one.orders.items())


def _of_list(own: Alignment, depth: int) -> Alignment:
    """Extend the alignment of one array to the whole list that holds it."""
    axes = [*range(depth), *(depth + axis for axis in own.axes)] if own.axes else []
    return Alignment(axes, {depth + axis: order for axis, order in own.orders.items()})


def _nested(array: Any, depth: int) -> Any:
    return _nested([array], depth - 1) if depth else array

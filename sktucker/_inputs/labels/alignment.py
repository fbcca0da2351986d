"""Put labelled data in the order of recorded labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._kernels.backend import Array, take
from ..._tensors.sparse import Entries
from ..._warnings import warn
from ..lists import first_sample
from .clues import coordinates_along, has_informative_index
from .ordering import BY_POSITION, order_along, order_of_names
from .record import Labels, coordinates_of, dims_of, index_along, is_labelled
from .stacking import is_stacked, unstacked
from .tables import n_table_axes, names_of, reordered
from .values import shape_of


@dataclass(frozen=True)
class Alignment:
    """A transposition, and then a reordering along some axes."""

    axes: Sequence[int] = ()
    orders: dict[int, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def of(X: Any, wanted: Labels | None, first: int = 1, against: str = "fit saw") -> Alignment:
        """Match the labels from axis `first` on, and warn if they are ambiguous."""
        alignment, problems = Alignment.quietly(X, wanted, first, against)
        for problem in problems:
            warn(problem)
        return alignment

    @staticmethod
    def quietly(
        X: Any, wanted: Labels | None, first: int, against: str
    ) -> tuple[Alignment, list[str]]:
        """Like `of`, but return the warnings."""
        (sample, depth), problems = first_sample(X), list[str]()
        if wanted is not None and (n_axes := n_table_axes(sample)):
            last = len(wanted["dims"]) - 1
            index = index_along(wanted, last) if depth + n_axes - 1 == last >= first else []
            order, problem = order_of_names(index, names_of(sample), n_axes == 1, against)
            return Alignment((), {} if order is None else {last: order}), [
                problem
            ] if problem else []
        if wanted is None or (dims := dims_of(X)) is None:
            return Alignment(), problems
        if len(dims) == len(wanted["dims"]):
            return _of_same_layout(X, dims, wanted, first, against, problems), problems
        return _across_layouts(X, dims, wanted, problems) if first == 1 else Alignment(), problems

    def __bool__(self) -> bool:
        return bool(self.axes or self.orders)

    def apply(self, X: Any) -> Any:
        """Return a view of `X` in the wanted order; lazy data stays lazy."""
        if not self:
            return X
        if n_table_axes(X):
            return reordered(X, *self.orders.values())
        X = getattr(X, "variable", X)  # Its coordinates need no reordering.
        axes = self.axes or range(len(X.shape))
        if isinstance(X, Entries):
            coords = [X.coords[axis] for axis in axes]
            for axis, order in self.orders.items():
                coords[axis] = np.argsort(order)[coords[axis]]
            return Entries(tuple(X.shape[axis] for axis in axes), coords, X.values)
        # Indexing comes first: after a transposition xarray would index every entry.
        for axis, order in self.orders.items():
            X = X[(slice(None),) * axes[axis] + (_as_index(order),)]
        if not self.axes:
            return X
        return X.transpose(*(X.dims[axis] if is_labelled(X) else axis for axis in axes))

    def undo(self, array: Array) -> Array:
        """Put a result back in the order of the caller's data."""
        for axis, order in self.orders.items():
            array = take(array, np.argsort(order), axis)
        return array.transpose(np.argsort(self.axes).tolist()) if self.axes else array


def _of_same_layout(
    X: Any, dims: list[str], wanted: Labels, first: int, against: str, problems: list[str]
) -> Alignment:
    if (axes := _axes(dims, wanted["dims"], first, against, problems)) is None:
        return Alignment()

    def is_needed(name: str, its_axes: tuple[int, ...], is_lazy: bool) -> bool:
        moved = [axes.index(axis) for axis in its_axes]
        if not moved or min(moved) < first:
            return False
        is_known = name in coordinates_along(wanted, moved[0])
        if not is_lazy:
            return is_known or len(moved) == 1
        # Computing a coordinate can cost a pass over the data, so an index is preferred.
        indexed = first_sample(X)[0].coords
        return is_known and not all(
            dims[axes[axis]] in indexed and has_informative_index(wanted, axis) for axis in moved
        )

    given: Labels = {"dims": dims, "coords": coordinates_of(X, is_needed), "attrs": []}
    return _with_orders(given, wanted, axes, first, against, problems)


def _across_layouts(X: Any, dims: list[str], wanted: Labels, problems: list[str]) -> Alignment:
    """Match stacked rows with whole samples, as a model with `sample_shape` takes both."""
    unmatched = f"X and fit differ in layout, and the stacked one is no whole grid. {BY_POSITION}"
    if is_stacked(wanted):
        if (whole := unstacked(wanted)) is None:
            problems.append(unmatched)
        elif len(whole[0]["dims"]) == len(dims):
            return _of_same_layout(X, dims, whole[0], 1, "fit saw", problems)
        return Alignment()
    if len(dims) != 2:
        return Alignment()
    coords = coordinates_of(X, lambda _, axes, is_lazy: len(axes) == 1 and not is_lazy)
    names = set(wanted["dims"][1:])
    for flat_axes in ([0, 1], [1, 0]):
        flat = _transposed({"dims": dims, "coords": coords, "attrs": []}, flat_axes)
        if not (is_stacked(flat) and names & coordinates_along(flat, 1).keys()):
            continue
        if (whole := unstacked(flat)) is None or len(whole[0]["dims"]) != len(wanted["dims"]):
            problems.append(unmatched)
        elif axes := _axes(whole[0]["dims"], wanted["dims"], 1, "fit saw", problems):
            inner = _with_orders(whole[0], wanted, axes, 1, "fit saw", problems)
            places = np.arange(np.prod(whole[1])).reshape(1, *whole[1])
            order = inner.apply(places).ravel()
            orders = {} if (order == places.ravel()).all() else {1: order}
            return Alignment(flat_axes if flat_axes[0] else (), orders)
    return Alignment()


def _axes(
    dims: list[str], wanted: list[str], first: int, against: str, problems: list[str]
) -> list[int] | None:
    """Return the given axis for each wanted one. Those without a name fill the gaps in order."""
    found: dict[int, int] = {}
    for axis, name in list(enumerate(wanted))[first:]:
        free = [at for at, each in enumerate(dims) if each == name and at not in found.values()]
        if name and free:
            found[axis] = free[0]
    rest = (axis for axis in range(len(dims)) if axis not in found.values())
    axes = [found[axis] if axis in found else next(rest) for axis in range(len(dims))]
    pairs = [(wanted[axis], dims[at]) for axis, at in list(enumerate(axes))[first:]]
    if all("" in pair or pair[0] == pair[1] for pair in pairs):
        return axes
    problems.append(f"X has dimensions {tuple(dims)}, but {against} {tuple(wanted)}. {BY_POSITION}")
    return None


def _transposed(labels: Labels, axes: list[int]) -> Labels:
    return {
        **labels,
        "dims": [labels["dims"][axis] for axis in axes],
        "coords": [{**c, "axes": tuple(map(axes.index, c["axes"]))} for c in labels["coords"]],
    }


def _with_orders(
    given: Labels, wanted: Labels, axes: list[int], first: int, against: str, problems: list[str]
) -> Alignment:
    given, orders = _transposed(given, axes), {}
    features = [each for each in wanted["coords"] if min(each["axes"], default=-1) >= first]
    wanted = {**wanted, "coords": features}
    for axis in range(first, len(axes)):
        # Data of another shape is refused later, with a better message.
        if len(_lengths(wanted, axis) | _lengths(given, axis)) == 1:
            order, problem = order_along(wanted, given, axis, against)
            if order is not None:
                orders[axis] = order
            if problem and problem not in problems:
                problems.append(problem)
    return Alignment(() if axes == sorted(axes) else axes, orders)


def _lengths(labels: Labels, axis: int) -> set[int]:
    coords = coordinates_along(labels, axis).values()
    return {shape_of(each["values"])[each["axes"].index(axis)] for each in coords}


def _as_index(order: np.ndarray) -> slice | np.ndarray:
    """Prefer a slice, which copies nothing, for the usual case of a flipped axis."""
    return slice(None, None, -1) if (np.diff(order) == -1).all() else order

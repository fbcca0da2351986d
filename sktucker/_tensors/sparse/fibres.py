"""Compressed sparse fibres: entries sorted into a tree, to multiply its lower axes by matrices.

The lowest axis takes one sparse product, which leaves a dense row per distinct fibre. Each
axis above it then takes one small dense product per node.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ... import _thresholds as thresholds
from ..._kernels.threads import parallel_reduce
from .entries import Entries, run_starts

_BRANCH_SIZE = 2**16  # With fewer nonzeros in one job, the calls take longer than the products.
_SMALLEST_BRANCH = 256  # With fewer nonzeros, call overhead dominates however long the rows are.
# A branch has at most this many top rows per nonzero, since those rows are the longest.
_TOP_ROW_FRACTION = 1 / 16
_PADDING_GROWTH = 1.3  # Fibres within this factor in length are padded to make one product.


@dataclass(frozen=True)
class _Level:
    """Nodes grouped by their padded number of children, so that each group is one product."""

    axis: int
    n_nodes: int
    groups: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    """The nodes, their children, and the children's positions along `axis`."""

    @staticmethod
    def of(axis: int, positions: np.ndarray, starts: np.ndarray) -> _Level:
        """Group nodes whose children start at `starts`; padding is one past the last child."""
        counts = np.diff(starts, append=len(positions))
        kinds = np.ceil(np.log(counts) / math.log(_PADDING_GROWTH)).astype(np.intp)
        groups = []
        for kind in np.flatnonzero(np.bincount(kinds)):
            nodes = np.flatnonzero(kinds == kind)
            steps = np.arange(counts[nodes].max())
            is_real = steps < counts[nodes, None]
            children = np.where(is_real, starts[nodes, None] + steps, len(positions))
            along = positions.take(children, mode="clip")
            groups.append((nodes.astype(np.int32), children.astype(np.int32), along))
        return _Level(axis, len(starts), groups)

    def contract(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Sum each node's outer products of weights and rows. Both end in a row of zeros."""
        sums = np.empty((self.n_nodes + 1, weights.shape[1], rows.shape[1]))
        sums[-1] = 0
        for nodes, children, along in self.groups:
            left, right = weights.take(along, 0).transpose(0, 2, 1), rows.take(children, 0)
            sums[nodes] = left * right if children.shape[1] == 1 else left @ right
        return sums.reshape(len(sums), -1)


class Branch:
    """Some consecutive entries of a tree, whose top axes are kept and the others multiplied."""

    def __init__(self, entries: Entries, kept: Sequence[int], mapped: Sequence[int]) -> None:
        order, length = [*kept, *mapped], len(entries.values)
        coords = [entries.coords[axis] for axis in order]
        self._leaves, self._levels = entries.values[:, None], list[_Level]()
        self._leaf_axis = mapped[-1] if mapped else None
        for axis in reversed(mapped):
            positions = coords.pop()
            starts = run_starts(coords, len(positions))
            coords = [at[starts] for at in coords]
            if axis == self._leaf_axis:
                edges = np.append(starts, [length, length]).astype(positions.dtype)
                shape = len(edges) - 1, entries.shape[axis]
                self._leaves = scipy.sparse.csr_array((entries.values, positions, edges), shape)
            else:
                self._levels.append(_Level.of(axis, positions, starts))
        self.keys = coords
        """For each kept axis, the position of each row of `contract`."""

    def contract(self, weights: Mapping[int, np.ndarray]) -> np.ndarray:
        """Multiply the mapped axes by their (length, width) weights, and flatten them."""
        if self._leaf_axis is None:
            return self._leaves
        rows = self._leaves @ weights[self._leaf_axis]
        for level in self._levels:
            rows = level.contract(rows, weights[level.axis])
        return rows[:-1]

    @functools.cached_property
    def fibres(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Describe the fibres along the last kept axis.

        Gives the row where each starts, the positions in use, and each row's among those.
        """
        used, among = np.unique(self.keys[-1], return_inverse=True)
        starts = run_starts(self.keys[:-1], len(among))
        return starts.astype(np.int32), used, among.astype(np.int32)


class Forest:
    """The trees of some sorted entries, each built when it is first needed."""

    def __init__(self, entries: Entries) -> None:
        self.entries = entries
        self._trees: dict[tuple[object, ...], list[Branch]] = {}
        self._used: dict[int, np.ndarray] = {}

    def used(self, axis: int) -> np.ndarray:
        """Return the positions along an axis whose slices are not empty."""
        if axis not in self._used:
            self._used[axis] = np.flatnonzero(np.bincount(self.entries.coords[axis]))
        return self._used[axis]

    def tree(self, kept: Sequence[int], mapped: Sequence[int], width: int) -> list[Branch]:
        """Return branches whose products stay small if each entry makes `width` values.

        If several axes are kept, no fibre along the last of them is split between branches.
        """
        # Sizes are rounded down to even powers of two, so that similar widths share a tree.
        wanted = max(thresholds.MODEST_SIZE // width, _SMALLEST_BRANCH)
        fitting = 2 ** (int(math.log2(wanted)) // 2 * 2)
        key = tuple(kept), tuple(mapped), (size := min(fitting, _BRANCH_SIZE))
        tree = self._trees.pop(key, None)
        if tree is None:
            if len(self._trees) >= len(self.entries.shape):  # a sweep needs no more
                del self._trees[next(iter(self._trees))]
            tree = self._grow(kept, mapped, size)
        self._trees[key] = tree
        return tree

    def _grow(self, kept: Sequence[int], mapped: Sequence[int], size: int) -> list[Branch]:
        entries, length = self.entries, len(self.entries.values)
        if not length:
            return []
        order = entries.sorting([*kept, *mapped])
        starts = run_starts([entries.coords[axis][order] for axis in kept[:-1] or kept], length)
        count = math.ceil(length / size)
        cuts = np.linspace(0, length, count + (count % 2 if count > 1 else 0), False, dtype=int)
        if len(kept) > 1:
            cuts = starts[np.searchsorted(starts, cuts, "right") - 1]
        else:
            cuts = np.append(cuts, starts[:: max(int(_TOP_ROW_FRACTION * size), 1)])

        def grow(edges: tuple[int, int]) -> list[Branch]:
            some = order[slice(*edges)]
            part = Entries(entries.shape, [at[some] for at in entries.coords], entries.values[some])
            return [Branch(part, kept, mapped)]

        return parallel_reduce(
            grow, list(itertools.pairwise([*np.unique(cuts), length])), operator.iadd
        )

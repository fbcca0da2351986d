"""Sparse entries times a thin matrix along some axes, computed only in parts, in float64."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..._kernels.maps import CountSketch, Maps, as_hash
from ..._kernels.products import squared_norm
from ..._kernels.threads import parallel_reduce
from ..._passes.memory import require_memory, working_bytes
from .fibres import Branch, Forest

_DENSE_GRAM = 16  # With up to this many entries per nonzero, BLAS forms a Gram matrix faster.

_Addend = tuple[Any, np.ndarray]
"""An index without repeats, and what to add there."""


@dataclass(frozen=True)
class Product:
    """An axis is *mapped* if it has weights, and *free* if it is still sparse."""

    forest: Forest
    weights: dict[int, np.ndarray]
    """For each mapped axis, the transpose of its map."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the product."""
        lengths = enumerate(self.forest.entries.shape)
        return tuple(self.weights[a].shape[1] if a in self.weights else n for a, n in lengths)

    @property
    def free(self) -> list[int]:
        """The free axes, longest first."""
        return [axis for axis in self._longest_first if axis not in self.weights]

    @property
    def _longest_first(self) -> list[int]:
        lengths = self.forest.entries.shape
        return sorted(range(len(lengths)), key=lambda axis: -lengths[axis])

    def times(self, maps: Maps) -> Product:
        """Multiply by more maps. A CountSketch keeps its axis free."""
        weights, hashes = dict(self.weights), dict[int, CountSketch]()
        for axis, axis_map in enumerate(maps):
            if axis_map is None:
                continue
            if axis in weights:
                weights[axis] = np.ascontiguousarray(axis_map.apply(weights[axis], 1))
            elif (hashing := as_hash(axis_map)) is not None:
                hashes[axis] = hashing
            else:
                require_memory(
                    working_bytes(math.prod(axis_map.shape)),
                    f"A dense map of axis {axis} of sparse X",
                    "Use embedding='countsketch', which keeps it sparse, or a lower rank or dr.",
                )
                weights[axis] = np.ascontiguousarray(axis_map.transposed(), np.float64)
        forest = Forest(self.forest.entries.hashed(hashes).summed()) if hashes else self.forest
        return Product(forest, weights)

    def freeing(self, axis: int) -> Product:
        """Return the product without its map of one axis."""
        return Product(self.forest, {a: each for a, each in self.weights.items() if a != axis})

    def axis_order(self, first: int) -> list[int]:
        """List the axes in the order that `slices` gives them."""
        return [first, *(axis for axis in self.free if axis != first), *self._mapped]

    def slices(self, axis: int, positions: np.ndarray) -> np.ndarray:
        """Return some slices along a free axis. No slice between them may hold an entry."""
        order = self.axis_order(axis)
        kept, shape = order[: len(self.free)], (len(positions), *(self.shape[a] for a in order[1:]))

        def part(branch: Branch) -> _Addend:
            rows = slice(*np.searchsorted(branch.keys[0], [positions[0], positions[-1] + 1]))
            first, *rest = (key[rows] for key in branch.keys)
            values = branch.contract(self.weights)[rows].reshape((len(first), *shape[len(kept) :]))
            index = np.searchsorted(positions, first), *rest
            # Only its first row can be shared with the branch before, so the rest need not wait.
            total[tuple(at[1:] for at in index)] = values[1:]
            return tuple(at[:1] for at in index), values[:1].copy()

        total = np.zeros(shape)
        branches = [
            branch
            for branch in self._tree(kept)
            if branch.keys[0][0] <= positions[-1] and branch.keys[0][-1] >= positions[0]
        ]
        return _add_up(part, branches, total)

    def to_array(self) -> np.ndarray:
        """Return the whole product."""
        if self.free:
            axis = self.free[0]
            whole = self.slices(axis, np.arange(self.shape[axis]))
            return whole.transpose(np.argsort(self.axis_order(axis)))
        axis = self._longest_first[-1]
        rest = self.freeing(axis)

        def part(branch: Branch) -> _Addend:
            return ..., self.weights[axis][branch.keys[0]].T @ branch.contract(self.weights)

        shape = [self.shape[each] for each in rest.axis_order(axis)]
        whole = _add_up(part, rest._tree([axis]), np.zeros((shape[0], math.prod(shape[1:]))))
        return whole.reshape(shape).transpose(np.argsort(rest.axis_order(axis)))

    def squared_norm(self) -> float:
        """Return the squared norm of a product with several free axes."""
        if not (self.weights and (tree := self._tree(self.free))):
            return squared_norm(self.forest.entries.values[None])
        return parallel_reduce(
            lambda part: squared_norm(part.contract(self.weights)), tree, operator.add
        )

    def cross(self, other: np.ndarray, axis: int) -> np.ndarray:
        """Multiply the unfolding by the transposed unfolding of `other`."""
        if axis in self.weights:
            return self.weights[axis].T @ self.freeing(axis).cross(other, axis)
        across = self.axis_order(axis)[1 : len(self.free)]
        other = other.transpose([*self._mapped, *across, axis])

        def part(branch: Branch) -> _Addend:
            if not across:
                return branch.keys[0], branch.contract(self.weights) @ flat
            starts, used, _ = branch.fibres
            theirs = other[(..., *(key[starts] for key in branch.keys[:-1]), slice(None))]
            return used, self._fibres(branch).T @ theirs.reshape(-1, other.shape[-1])

        flat = None if across else other.reshape(-1, other.shape[-1])
        total = np.zeros((self.shape[axis], other.shape[-1]))
        return _add_up(part, self._tree([*across, axis]), total)

    def gram_times(self, axis: int, vectors: np.ndarray) -> np.ndarray:
        """Return M M' vectors for the unfolding M; another axis must be free."""
        if (weights := self.weights.get(axis)) is not None:
            return weights.T @ self.freeing(axis).gram_times(axis, weights @ vectors)

        def part(branch: Branch) -> _Addend:
            fibres, used = self._fibres(branch), branch.fibres[1]
            return used, fibres.T @ (fibres @ vectors[used])

        return _add_up(part, self._tree_across(axis), np.zeros(vectors.shape))

    def gram(self, axis: int, rows: np.ndarray) -> np.ndarray:
        """Return M M' for the rows of the unfolding that hold all entries, as `gram_times` does."""
        if axis in self.weights:
            return self.gram_times(axis, np.eye(self.shape[axis]))

        def part(branch: Branch) -> _Addend:
            fibres, used = self._fibres(branch), np.searchsorted(rows, branch.fibres[1])
            if math.prod(fibres.shape) > _DENSE_GRAM * fibres.nnz:
                return np.ix_(used, used), (fibres.T @ fibres).toarray()
            fibres = fibres.toarray()
            return np.ix_(used, used), fibres.T @ fibres

        return _add_up(part, self._tree_across(axis), np.zeros((len(rows),) * 2))

    @property
    def _mapped(self) -> list[int]:
        """The longest axis goes last, where it leaves the fewest fibres."""
        return [axis for axis in reversed(self._longest_first) if axis in self.weights]

    def _tree(self, kept: Sequence[int]) -> list[Branch]:
        widths = [self.shape[axis] for axis in self._mapped]
        return self.forest.tree(kept, self._mapped, math.prod(widths[len(kept) == 1 :]))

    def _tree_across(self, axis: int) -> list[Branch]:
        return self._tree([*(each for each in self.free if each != axis), axis])

    def _fibres(self, branch: Branch) -> Any:
        """Return a branch's columns of the unfolding, as the rows of a sparse matrix."""
        (starts, used, among), values = branch.fibres, branch.contract(self.weights)
        count, width = values.shape
        kind = np.int32 if values.size <= np.iinfo(np.int32).max else np.int64
        edges = np.append(np.add.outer(count * np.arange(width), starts), values.size).astype(kind)
        parts = values.T.ravel(), np.tile(among, width), edges
        return scipy.sparse.csr_array(parts, (len(edges) - 1, len(used)))


def _add_up(
    part: Callable[[Branch], _Addend], branches: list[Branch], total: np.ndarray
) -> np.ndarray:
    """Compute parts in parallel, and add them to `total` in their order."""

    def add(*addends: _Addend | None) -> None:
        for index, values in filter(None, addends):
            total[index] += values

    if branches:
        add(parallel_reduce(part, branches, add))
    return total

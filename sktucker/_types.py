"""The types that public signatures share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import Any, Protocol, TypeAlias

import numpy as np

from ._max_size import MaxSize


class Shaped(Protocol):
    """An array, table or stored dataset of any library."""

    @property
    def shape(self) -> Any: ...


class Splitter(Protocol):
    """A scikit-learn cross-validation generator."""

    def split(self, X: Any, y: Any, groups: Any) -> Iterable[tuple[Any, Any]]: ...


Integer: TypeAlias = int | np.integer[Any]
Real: TypeAlias = float | np.floating[Any]
TensorLike: TypeAlias = Shaped | Sequence[Any]
RankLike: TypeAlias = Integer | Real | MaxSize | Sequence[Integer | Real | None] | np.ndarray
ShapeLike: TypeAlias = Integer | Sequence[Integer] | np.ndarray
DrLike: TypeAlias = Real | Sequence[Real] | np.ndarray
FactorsLike: TypeAlias = Sequence[TensorLike | None]
InitLike: TypeAlias = str | FactorsLike
RandomStateLike: TypeAlias = Integer | np.random.RandomState | np.random.Generator | None
MaxRankLike: TypeAlias = Integer | Sequence[Integer | None] | np.ndarray
CvLike: TypeAlias = Integer | Splitter | Iterable[tuple[Any, Any]] | None
IndexLike: TypeAlias = Integer | slice | EllipsisType | Sequence[Any] | np.ndarray | None

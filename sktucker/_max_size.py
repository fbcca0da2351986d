"""A rank that is given as the size of the model."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


class MaxSize:
    """A `rank` that asks for the least error within a size, and lets the fit choose the ranks.

    The size counts the entries of the core and the factors, but not those of `mean_`.

    Parameters
    ----------
    size : float or int
        A float in (0, 1] is a fraction of the data's entries. An int counts entries.
    axes : int or sequence of int, default=None
        The axes that get a rank, where 0 is that of the samples. The others are left alone. By
        default all get one.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sktucker import MaxSize, TuckerHOOI
    >>> model = TuckerHOOI(MaxSize(0.25, axes=(1, 2))).fit(load_digits().images)
    >>> model.rank_, model.compression_ratio_ >= 4
    ((None, 5, 3), True)
    """

    __module__ = "sktucker"  # Pickles name this public module, which outlives the private layout.

    def __init__(
        self,
        size: float | np.number[Any],
        axes: int | np.integer[Any] | Sequence[int] | np.ndarray | None = None,
    ) -> None:
        is_count = isinstance(size, Integral) and not isinstance(size, bool) and int(size) > 0
        is_fraction = isinstance(size, Real) and not isinstance(size, Integral)
        if not (is_count or (is_fraction and 0 < float(size) <= 1)):
            raise ValueError(
                "size must be a float in (0, 1] for a fraction of the data's entries, or a "
                f"positive int for a number of entries; got {size!r}."
            )
        listed = None if axes is None else np.asarray(axes).ravel().tolist()
        if listed is not None and not (listed and all(type(axis) is int for axis in listed)):
            raise ValueError(f"axes must be None, or one or more integers; got {axes!r}.")
        self.size: float = int(size) if is_count else float(size)
        self.axes: tuple[int, ...] | None = listed and tuple(listed)

    def __repr__(self) -> str:
        return f"MaxSize({self.size}{'' if self.axes is None else f', axes={self.axes}'})"

    def __eq__(self, other: object) -> bool:
        # Unlike the numbers, the text tells one entry from all of them.
        return isinstance(other, MaxSize) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

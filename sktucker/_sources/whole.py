"""A source that is one piece: a small NumPy array, or a PyTorch or JAX array."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from .._kernels.backend import Array, precision
from .._kernels.maps import AxisMap
from .base import Combine, Gather, Source, Task
from .preparation import Preparation


class WholeSource(Source):
    """Runs each pass in one call, on the array's own backend."""

    def __init__(self, data: Array, shape: tuple[int, ...], preparation: Preparation) -> None:
        super().__init__(preparation.cast(data).reshape(shape), shape, preparation)

    @property
    def template(self) -> Array:
        return self.data

    def _scan(self, task: Task, combines: Sequence[Combine], width: int) -> list[Any]:
        outputs = task(self.data, (slice(0, self.shape[0]),))
        return [
            _stored(output) if combine is Gather.STORE else output
            for output, combine in zip(outputs, combines, strict=True)
        ]

    def _scan_columns(self, task: Task, combines: Sequence[Combine]) -> list[Any]:
        return self._scan(task, combines, 0)

    def _sketch(
        self, prepare: Callable[[Task], Task], axis_map: AxisMap, gather: Gather
    ) -> list[Any]:
        task = prepare(lambda piece, _: (axis_map.apply(piece, 0),))
        return self._scan(task, [gather, Gather.STACK], 0)


def _stored(array: Array) -> Source:
    preparation = Preparation(precision(array).bits)
    return WholeSource(array, tuple(array.shape), preparation).trusted()

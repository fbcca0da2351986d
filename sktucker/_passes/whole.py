"""A reader of one piece: a small NumPy array, or a PyTorch or JAX array."""

from __future__ import annotations

from typing import Any

from .._kernels.backend import Array
from .._kernels.maps import AxisMap
from .preparation import Preparation
from .reader import Reader
from .reduction import Gather, Reduction


class WholeReader(Reader):
    """Runs each pass in one call, on the array's own backend."""

    def __init__(self, data: Array, shape: tuple[int, ...], preparation: Preparation) -> None:
        super().__init__(preparation.cast(data).reshape(shape), shape, preparation)

    @property
    def template(self) -> Array:
        return self.data

    def in_one_piece(self) -> Reader:
        return self

    def to_array(self) -> Array:
        return self.data if self.preparation.changes_nothing else super().to_array()

    def _run(self, reduction: Reduction) -> list[Any]:
        outputs = reduction.function(self.data, (slice(0, self.shape[0]),))
        return [
            WholeReader(output, tuple(output.shape), Preparation.of_computed(output))
            if combine is Gather.STORE
            else output
            for output, combine in zip(outputs, reduction.combines, strict=True)
        ]

    def _times_samples(self, axis_map: AxisMap, preparation: Preparation) -> list[Any]:
        product = Reduction.of(lambda piece: axis_map.apply(piece, 0), Gather.STORE)
        return self._run(product.after(preparation))

"""Read the labels of flat, stacked rows as those of the samples that they stand for."""

from __future__ import annotations

import math

import numpy as np

from .record import Labels, coordinate, index_along, is_level
from .values import as_index, plain_array, plain_index


def is_stacked(labels: Labels) -> bool:
    """Return whether labels are those of flat rows with a MultiIndex."""
    return len(labels["dims"]) == 2 and any(map(is_level, index_along(labels, 1)))


def unstacked(labels: Labels) -> tuple[Labels, tuple[int, ...]] | None:
    """Give each level an axis; return `None` unless the rows run through a whole grid."""
    import pandas as pd

    # The level that changes least often is the slowest axis.
    levels = index_along(labels, 1)
    levels.sort(key=lambda each: np.count_nonzero(np.diff(each["values"]["array"])))
    shape = tuple(len(np.unique(each["values"]["array"])) for each in levels)
    if math.prod(shape) != len(levels[0]["values"]["array"]):
        return None
    dims = [labels["dims"][0], *(each["name"] for each in levels)]
    coords = []
    for each in labels["coords"]:
        if each["axes"] != (1,) or each["values"]["kind"] == "objects":
            continue
        index = as_index(each["values"])
        codes = pd.factorize(index)[0].reshape(shape)
        axes = [axis for axis in range(len(shape)) if np.diff(codes, axis=axis).any()]
        if is_level(each):
            own = dims.index(each["name"], 1) - 1
            if not set(axes) <= {own}:
                return None
            axes = [own]
        if not axes:
            continue
        selection = tuple(slice(None) if axis in axes else 0 for axis in range(len(shape)))
        places = np.arange(len(index)).reshape(shape)[selection]
        is_line = len(axes) == 1
        values = plain_index(index[places]) if is_line else plain_array(np.asarray(index)[places])
        coords.append(coordinate(each["name"], tuple(1 + axis for axis in axes), values))
    return {"dims": dims, "coords": coords, "attrs": []}, shape

"""Record all of an array but its values: its dtype, its holes and its labels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .compressed import Compressed, dtype_name, stored_dtype
from .hole_masks import hole_bits, markers_of, pack_holes
from .own_values import read_around, read_samples
from .source import Source


def header_of(source: Source, offset: float, unit: float, norm: float) -> Compressed:
    """Return a file without values."""
    header = Compressed(
        source.shape, dtype_name(source.dtype), source.is_masked, None, offset, unit, 1.0, 1.0, 0.0,
        norm, b"", None, source.labels, source.name, encoding=source.encoding or None,
    )  # fmt: skip
    place, dtype = (0,) * len(header.tensor_shape), stored_dtype(source.dtype)
    if source.reader.survey.n_missing:
        bits = hole_bits(source.reader)
        header, first = replace(header, holes=pack_holes(bits)), int(bits.any(1).argmax())
        within = np.unravel_index(np.unpackbits(bits[first]).argmax(), header.tensor_shape[1:])
        place = (first, *map(int, within))
        if source.marks_holes:
            blocks = source.reader.blocks()
            markers, places = markers_of(lambda: (read_samples(source.data, at) for at in blocks))
            return replace(header, markers=markers.astype(dtype), marker_holes=places or None)
    elif not source.is_masked:
        return header
    # A file or a Dask array may show its mask and its fill value only where it has a hole.
    sample = read_around(source.data, place)
    if not (source.is_masked or np.ma.isMaskedArray(sample)):
        return header
    fill = np.array(np.ma.MaskedArray(sample).fill_value)
    is_default = fill.item() == np.ma.default_fill_value(sample.dtype)
    return replace(header, is_masked=True, fill_value=None if is_default else fill.astype(dtype))

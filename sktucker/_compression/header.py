"""Record all of an array but its values: its dtype, its holes and its labels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._passes import Reduction
from .compressed import Compressed, dtype_name, stored_dtype
from .hole_masks import commonest_at_holes, hole_bits, pack_holes, pack_other_markers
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
            marker = commonest_at_holes(read_samples(source.data, slice(first, first + 1)))
            blocks = (read_samples(source.data, rows) for rows in source.reader.blocks())
            others = pack_other_markers(blocks, marker, dtype)
            return replace(header, marker=marker.astype(dtype), other_markers=others)
    elif not source.is_masked:
        return header
    # A file or a Dask array may show its mask and its fill value only where it has a hole.
    sample = read_around(source.data, place)
    if not (source.is_masked or np.ma.isMaskedArray(sample)):
        return header
    fill = np.array(np.ma.MaskedArray(sample).fill_value)
    is_default = fill.item() == np.ma.default_fill_value(sample.dtype)
    return replace(header, is_masked=True, fill_value=None if is_default else fill.astype(dtype))


def avoided_values(
    source: Source, header: Compressed, low: float, high: float
) -> tuple[float, ...]:
    """List the values in a range that stand for holes alone, which no other entry may take."""
    fills = [*source.markers, *([] if header.fill_value is None else [header.fill_value])]
    within = sorted({float(each) for each in fills if low < each < high})
    if not within:
        return ()
    # The fill value of a masked array may be a value of its data too.
    scaled = np.array(within) / source.reader.scale
    are_held = Reduction.of(
        lambda piece: np.array([(piece == v).any() for v in scaled]), np.logical_or
    )
    return tuple(np.compress(~source.reader.run(are_held)[0], within).tolist())

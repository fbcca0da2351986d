"""Cut index ranges into spans and tiles."""

from __future__ import annotations

import itertools
import math


def spans(start: int, stop: int, step: int) -> list[slice]:
    """Cut a range into spans of `step`; the last may be shorter."""
    return [slice(edge, min(edge + step, stop)) for edge in range(start, stop, step)]


def even_spans(length: int, longest: int, multiple: int = 1) -> list[slice]:
    """Cut a range into near-equal spans, a multiple of `multiple` of them."""
    count = math.ceil(length / max(longest, 1))
    return equal_spans(length, min(math.ceil(count / multiple) * multiple, length))


def equal_spans(length: int, count: int) -> list[slice]:
    """Cut a range into so many near-equal spans."""
    edges = [length * part // count for part in range(count + 1)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def shifted(span: slice, offset: int) -> slice:
    """Move a span."""
    return slice(span.start + offset, span.stop + offset)


def tiles(
    shape: tuple[int, ...], largest: int, multiple: int, column_major: bool
) -> list[tuple[slice, ...]]:
    """Cut a shape into tiles of at most `largest` entries, each contiguous in memory."""
    if column_major:
        return [tile[::-1] for tile in tiles(shape[::-1], largest, multiple, False)]
    cuts = []
    for axis, length in enumerate(shape):
        inner = math.prod(shape[axis + 1 :])
        cuts.append(even_spans(length, largest // inner, multiple))
        if inner <= largest:
            cuts += [[slice(0, rest)] for rest in shape[axis + 1 :]]
            break
    return list(itertools.product(*cuts))

"""The first pass over an array to compress: its mean, its range, and any undeclared fill."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._kernels.products import squared_norm
from .._passes import Reader, Reduction
from .._tensors.dense import merge_means
from .._warnings import warn
from .sampling import stride_for

_SAMPLE_SIZE = 2**14  # This many entries show the range of all but the rarest values.
_MAX_FILLS = 4  # Data products have at most a few flags at each end: cloud, water, no data.
_MIN_GAP = 10  # A fill lies this many of the other values' standard deviations beyond their range.
_MIN_OTHERS = 30  # Among fewer entries, such a gap can open by chance.
_MIN_STD_RATIO = 10  # A fill that inflates the standard deviation this much costs a whole digit.


@dataclass(frozen=True)
class Overview:
    """The observed entries, in the caller's units. Without any, all is zero."""

    mean: float
    low: float
    high: float
    subsample: np.ndarray
    """Evenly strided entries from among them."""

    @staticmethod
    def of(data: Reader) -> Overview:
        """Make one pass, which also finds any holes."""
        stride = stride_for(data.size, _SAMPLE_SIZE)

        def summarize(piece: np.ndarray, _: object) -> tuple[object, ...]:
            values = piece.ravel("K")
            if math.isnan(low := values.min()):
                values = values[values == values]
                low = values.min(initial=math.inf)
            # Subtracting one entry first avoids roundoff from a large offset.
            mean = low + (values - low).mean() if len(values) else 0.0
            high = values.max(initial=-math.inf)
            return (len(values), mean), low, high, [values[::stride].copy()]

        def merge(left: tuple[int, float], right: tuple[int, float]) -> tuple[int, float]:
            return merge_means(left, right) if right[0] else left

        (count, mean), low, high, subsample = data.run(
            Reduction(summarize, [merge, min, max, operator.add])
        )
        numbers = (mean, low, high) if count else (0, 0, 0)
        mean, low, high = (float(each) * data.scale for each in numbers)
        return Overview(mean, low, high, np.concatenate(subsample) * data.scale)


def warn_of_undeclared_fill(data: Reader, overview: Overview, std: float, error: float) -> None:
    """Warn if a few extremes dominate the standard deviation that `error` is relative to."""
    levels = np.unique([*overview.subsample, overview.low, overview.high])
    for low, high in _ranges_clear_of_extremes(levels, overview.subsample, std):
        # The subsample may miss many values, so confirm each candidate by a full pass.
        below, above = levels[levels < low], levels[levels > high]
        count, n_others, low, high, inner_std = _statistics_between(
            data, below.max(initial=-math.inf), above.min(initial=math.inf), low
        )
        gaps = [*(low - below), *(above - high)]
        dominates = (
            inner_std * _MIN_STD_RATIO < std if count > len(gaps) else inner_std < error * std
        )
        if dominates and n_others >= _MIN_OTHERS and min(gaps) > _MIN_GAP * inner_std:
            fills = ", ".join(f"{value:.9g}" for value in (*below, *above))
            warn(
                f"X has {count} entries equal to {fills}, far outside all others, which lie from "
                f"{low:.9g} to {high:.9g}. They inflate its standard deviation, so that "
                f"error={error} allows a root mean square error of {error * std:.3g}, where the "
                f"others have a standard deviation of {inner_std:.3g}. If they mark missing "
                "values, mask them, as with numpy.ma.masked_values. If not, state the error as "
                "rmse."
            )
            return


def _ranges_clear_of_extremes(
    levels: np.ndarray, subsample: np.ndarray, std: float
) -> Iterator[tuple[float, float]]:
    """Yield the ranges of the sorted levels that leave out a few far ones, the widest first."""
    last = len(levels) - 1
    for first, beyond in sorted(itertools.product(range(_MAX_FILLS + 1), repeat=2), key=sum)[1:]:
        if (end := last - beyond) <= first:
            continue
        low, high = float(levels[first]), float(levels[end])
        gaps = [low - float(levels[first - 1])] if first else []
        gaps += [float(levels[end + 1]) - high] if beyond else []
        inner_std = _std_between(subsample, low, high)
        if min(gaps) > _MIN_GAP * inner_std and inner_std * _MIN_STD_RATIO < std:
            yield low, high


def _std_between(values: np.ndarray, low: float, high: float) -> float:
    inside = values[(low <= values) & (values <= high)]
    return float(((inside - low) / (high - low)).std()) * (high - low) if len(inside) else 0.0


def _statistics_between(
    data: Reader, floor: float, ceiling: float, origin: float
) -> tuple[int, int, float, float, float]:
    """Return the counts outside and inside two limits, and the range and deviation inside."""
    scale = data.scale

    def tally(piece: np.ndarray, _: object) -> tuple[object, ...]:
        values = piece[piece == piece] * scale
        inside = values[(floor < values) & (values < ceiling)]
        with np.errstate(over="ignore"):
            sums = [len(values) - len(inside), len(inside), (inside - origin).sum()]
            sums.append(squared_norm(inside - origin))
        return np.array(sums), inside.min(initial=math.inf), inside.max(initial=-math.inf)

    sums, low, high = data.run(Reduction(tally, [operator.add, min, max]))
    count, n_inside, total, squares = sums.tolist()
    variance = squares / n_inside - (total / n_inside) * (total / n_inside)
    return int(count), int(n_inside), float(low), float(high), math.sqrt(max(variance, 0.0))

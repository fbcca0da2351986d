"""Find the matrix of an affine function from its values, and test that it has one."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.parallel import delayed

from .. import _thresholds as thresholds
from .._estimators.verbose import run_tasks
from .._passes.tiling import spans

# An affine function has no truncation error, and so long a step makes its offset negligible.
_STEP = 2.0**60
# The units of the data are unknown, so test for nonlinearity at all these sizes of input.
_TEST_SCALES = np.repeat(10.0 ** np.arange(0, 16, 3), 3)
_TOLERANCE = 1e-4  # Steps may compute in float32, and so err by this fraction of their terms.
_ROUNDING = 1e-12  # Offsets that cancel within the steps leave up to this in a standardized value.
_NO_SUM = "its output is no weighted sum of its input"


class NotAffineError(ValueError):
    """A function failed on some input, or strayed from every affine one."""


@dataclass(frozen=True)
class Probe:
    """A function of samples of one shape, seen as one of flat rows."""

    function: Callable[[np.ndarray], Any]
    shape: tuple[int, ...]

    @property
    def width(self) -> int:
        """The length of a row."""
        return math.prod(self.shape)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        try:
            # Steps warn of values so far from the data, which are not the caller's.
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                values = self.function(rows.reshape(-1, *self.shape).copy())
            values = values.toarray() if hasattr(values, "toarray") else values
            return np.asarray(values, float).reshape(len(rows), -1)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            failure = f"it fails on some samples of shape {self.shape}, given without labels"
            raise NotAffineError(failure) from error


def pulled_back(
    probe: Probe, weights: np.ndarray | None, typical: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return W and b such that `probe(x) @ weights.T` is `x @ W.T + b`, on `typical` rows too.

    Without `weights`, those are of the function itself.
    """
    rng = np.random.default_rng(0)
    tests = rng.standard_normal((len(_TEST_SCALES), probe.width)) * _TEST_SCALES[:, None]
    tests = tests if typical is None else np.vstack([tests, typical])
    (offset,), values = probe(np.zeros((1, probe.width))), probe(tests)
    floor = _ROUNDING * min(abs(values).max(), 1)

    def mix(rows: np.ndarray, transform: Callable[..., np.ndarray] = np.asarray) -> np.ndarray:
        return rows if weights is None else rows @ transform(weights).T

    def agree(found: np.ndarray, expected: np.ndarray, terms: np.ndarray) -> bool:
        with np.errstate(invalid="ignore"):
            return bool((abs(found - expected) <= _TOLERANCE * terms + floor).all())

    # This refuses most other functions before they are called for each entry.
    if not agree(
        values + probe(-tests), 2 * offset, abs(values).max(1, keepdims=True) + abs(offset)
    ):
        raise NotAffineError(_NO_SUM)
    if weights is not None and len(offset) == probe.width:
        slopes = (probe(np.full((1, probe.width), _STEP))[0] - offset) / _STEP
        if agree(values, tests * slopes + offset, abs(tests * slopes) + abs(offset)):
            return weights * slopes, mix(offset)  # Each entry is scaled by itself.

    def rows_of_matrix(part: slice) -> np.ndarray:
        units = _STEP * np.eye(part.stop - part.start, probe.width, part.start)
        return mix(probe(units) - offset) / _STEP

    parts = spans(0, probe.width, max(thresholds.MODEST_SIZE // probe.width, 1))
    matrix = np.vstack(run_tasks("linear_maps", list(map(delayed(rows_of_matrix), parts)), 1))
    terms = abs(tests) @ abs(matrix) + mix(abs(offset), abs)
    if not agree(mix(values), tests @ matrix + mix(offset), terms):
        raise NotAffineError(_NO_SUM)
    return matrix.T, mix(offset)

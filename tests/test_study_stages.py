"""The study's timers find the functions that they wrap, and leave them as they were."""

import pytest
from stages import timing_stages
from support import noisy

from sktucker import RandomizedTuckerHOOI, TensorSketchTucker, TuckerHOOI, TuckerHOSVD


@pytest.mark.parametrize(
    "kind", [TuckerHOOI, TuckerHOSVD, RandomizedTuckerHOOI, TensorSketchTucker]
)
def test_factors_and_core_are_timed(kind):
    with timing_stages() as seconds:
        kind(3).fit(noisy())
    during = dict(seconds)
    kind(3).fit(noisy())
    assert during["factors"] > 0 and during["core"] > 0 and seconds == during

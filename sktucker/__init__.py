"""Fast, scikit-learn compatible Tucker decompositions."""

from . import (
    datasets,
    decomposition,
    embeddings,
    inspection,
    metrics,
    model_selection,
    plot,
    preprocessing,
    theory,
)
from ._cv.estimator import TuckerCV
from ._estimators.hooi import TuckerHOOI
from ._estimators.hosvd import TuckerHOSVD
from ._estimators.randomized import RandomizedTuckerHOOI
from ._incremental.estimator import IncrementalTucker
from ._max_size import MaxSize
from ._monitor.estimator import TuckerMonitor
from ._nonnegative.estimator import NonNegativeTucker
from ._robust.estimator import RobustTucker
from ._tensorsketch.estimator import TensorSketchTucker
from .io import compress, decompress, load, save

__version__ = "0.5.0"

__all__ = [
    "IncrementalTucker",
    "MaxSize",
    "NonNegativeTucker",
    "RandomizedTuckerHOOI",
    "RobustTucker",
    "TensorSketchTucker",
    "TuckerCV",
    "TuckerHOOI",
    "TuckerHOSVD",
    "TuckerMonitor",
    "compress",
    "datasets",
    "decomposition",
    "decompress",
    "embeddings",
    "inspection",
    "load",
    "metrics",
    "model_selection",
    "plot",
    "preprocessing",
    "save",
    "theory",
]

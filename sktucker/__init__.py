"""Fast, scikit-learn compatible Tucker decompositions."""

from . import datasets, embeddings
from ._estimators.hooi import TuckerHOOI
from ._estimators.hosvd import TuckerHOSVD
from ._estimators.incremental import IncrementalTucker
from ._estimators.randomized import RandomizedTuckerHOOI
from ._estimators.tensorsketch import TensorSketchTucker

__version__ = "0.1.0"

__all__ = [
    "IncrementalTucker",
    "RandomizedTuckerHOOI",
    "TensorSketchTucker",
    "TuckerHOOI",
    "TuckerHOSVD",
    "datasets",
    "embeddings",
]

# Pickles then name the public path, which outlives the private layout.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__

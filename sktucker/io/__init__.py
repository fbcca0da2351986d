"""Save and load fitted estimators and compressed arrays, without pickle."""

from .._compression.api import compress, decompress
from ._models import load, save

__all__ = ["compress", "decompress", "load", "save"]

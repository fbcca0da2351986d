"""Save and load fitted estimators, without pickle."""

from ._archive import load, save

__all__ = ["load", "save"]

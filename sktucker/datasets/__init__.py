"""Real and synthetic tensors."""

from ._orl import load_orl_faces
from ._synthetic import make_tucker

__all__ = ["load_orl_faces", "make_tucker"]

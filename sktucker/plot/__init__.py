"""Plots of fitted models and searches. They need matplotlib, the ``plot`` extra.

Each function draws on `ax`, or on a new figure, and returns the axes it drew on. Models
that were fitted on labelled data are drawn with its dimension names and coordinates.
"""

from ._models import plot_convergence, plot_factors, plot_spectra
from ._samples import plot_components, plot_reconstruction
from ._searches import plot_grid_search, plot_rank_search

__all__ = [
    "plot_components",
    "plot_convergence",
    "plot_factors",
    "plot_grid_search",
    "plot_rank_search",
    "plot_reconstruction",
    "plot_spectra",
]

"""Plots of fitted models and searches. They need matplotlib, the ``plot`` extra.

Each function draws on `ax`, or on a new figure, and returns the axes it drew on. Models
that were fitted on labelled data are drawn with its dimension names and coordinates. A Pipeline
or a fitted search stands for the last sktucker estimator in it.
"""

from ._factors import plot_factors
from ._grids import plot_grid_search
from ._models import plot_convergence, plot_spectra
from ._monitor import plot_monitor
from ._samples import plot_components, plot_reconstruction
from ._scores import plot_scores
from ._searches import plot_rank_search, plot_rank_tradeoff

__all__ = [
    "plot_components",
    "plot_convergence",
    "plot_factors",
    "plot_grid_search",
    "plot_monitor",
    "plot_rank_search",
    "plot_rank_tradeoff",
    "plot_reconstruction",
    "plot_scores",
    "plot_spectra",
]

"""Figures of effects and diagnostics. Each function draws on `ax`, or on a new figure, and returns the axes."""

from elgm.plots.comparison import against, ecdf_difference, marginals
from elgm.plots.effects import effect
from elgm.plots.grid import covariance, loadings, nodes, scree
from elgm.plots.model import contraction, pit

__all__ = [
    "against",
    "contraction",
    "covariance",
    "ecdf_difference",
    "effect",
    "loadings",
    "marginals",
    "nodes",
    "pit",
    "scree",
]

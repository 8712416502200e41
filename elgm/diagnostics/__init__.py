"""Tables that check a grid, a model, or one fit against another. Each function takes a fit or a fitted pipeline."""

from elgm.diagnostics.between import distances, exceedance, mmd, moment_errors
from elgm.diagnostics.criteria import information_criteria
from elgm.diagnostics.export import to_arviz
from elgm.diagnostics.grid import evidence_grid, explained_variance, loadings, node_coverage
from elgm.diagnostics.model import contraction, interval_coverage, log_likelihood, pit, predictive_draws
from elgm.diagnostics.weights import psis

__all__ = [
    "contraction",
    "distances",
    "evidence_grid",
    "exceedance",
    "explained_variance",
    "information_criteria",
    "interval_coverage",
    "loadings",
    "log_likelihood",
    "mmd",
    "moment_errors",
    "node_coverage",
    "pit",
    "predictive_draws",
    "psis",
    "to_arviz",
]

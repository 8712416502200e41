"""Figures of a model against its prior and its data."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from scipy import stats

from elgm import diagnostics
from elgm.diagnostics.model import pit_values
from elgm.marginals.fits import Fit
from elgm.plots.style import BAND, COLOURS, GUIDE, axes, legend, line_style, plain


def contraction(fit: Fit, ax: Axes | None = None) -> Axes:
    """A point for each parameter's contraction, in a row for its block. `fit` may be the diagnostic's table."""
    table = fit if isinstance(fit, pd.DataFrame) else diagnostics.contraction(fit)
    if not {"block", "kind", "contraction"} <= set(table.columns):
        raise ValueError("Pass a fitted estimator, or the table that `contraction` returns.")
    rows, blocks = pd.factorize(table["block"])
    ax, entries = axes(ax, 6.0, 1.8 + 0.17 * len(blocks)), []
    for kind, label, colour, marker in zip(
        ("latent", "hyper"), ("Latent", "Hyperparameter"), COLOURS, "oD", strict=False
    ):
        if (own := (table["kind"] == kind).to_numpy()).any():
            entries += [
                ax.scatter(table["contraction"][own], rows[own], 16, colour, marker=marker, alpha=0.7, label=label)
            ]
    ax.axvline(0, color=GUIDE, linestyle=":")
    ax.set_yticks(range(len(blocks)), map(plain, blocks), fontsize="small")
    ax.set(xlabel="1 - posterior variance / prior variance", ylim=(len(blocks) - 0.4, -0.6))
    ax.set_xlim(right=1.04)
    ax.grid(axis="y", color=BAND)
    ax.set_axisbelow(True)
    ax.legend(handles=entries, frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def pit(fit: Fit, source: str | None = None, ax: Axes | None = None) -> Axes:
    """The distribution function of each source's PIT, less the uniform one. `fit` may be the diagnostic's table.

    With one source, a band shows where uniform values would lie at 95% of points. A curve that is low on the left and
    high on the right means that the predictive distributions are too wide, and the reverse that they are too narrow.
    """
    groups = dict(list(pit_values(fit).groupby("source", sort=False)))
    if source is not None and source not in groups:
        raise ValueError(f"There is no source {source!r}. The sources are {list(groups)}.")
    groups = groups if source is None else {source: groups[source]}
    ax, grid = axes(ax), np.linspace(0, 1, 501)
    entries: list[tuple[Artist, str]] = []
    for number, (name, values) in enumerate(groups.items()):
        below = np.searchsorted(np.sort(values), grid, side="right") / len(values)
        entries.append((ax.plot(grid, below - grid, **line_style(number))[0], f"{name} (n = {len(values)})"))
        if len(groups) == 1:
            low, high = np.array(stats.binom.interval(0.95, len(values), grid)) / len(values) - grid
            entries.append((ax.fill_between(grid, low, high, color=BAND), "Uniform: 95% at each point"))
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    ax.set(xlabel="PIT", ylabel="ECDF less uniform", xlim=(0, 1))
    legend(ax, entries)
    return ax

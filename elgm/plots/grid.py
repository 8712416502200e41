"""Figures of the nodes over the hyperparameters."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.ticker import MaxNLocator, PercentFormatter

from elgm import diagnostics
from elgm.diagnostics.between import as_draws
from elgm.diagnostics.grid import components_of, nodes_of
from elgm.engine.arrays import Floats
from elgm.estimators.base import Estimator
from elgm.marginals import hyperparameter_marginals
from elgm.marginals.fits import Fit, FitOrTable, fitted, select
from elgm.plots.style import BAND, COLOURS, GUIDE, axes, legend, plain
from elgm.validation import check_count

_BINS = 40


def scree(fit: Fit, ax: Axes | None = None) -> Axes:
    """Each principal component's share of the hyperparameters' variance, and the running total."""
    table = diagnostics.explained_variance(_with_hyperparameters(fit))
    ax = axes(ax)
    bars = ax.bar(table.index, table["share"], color=COLOURS[0])
    [line] = ax.plot(table.index, table["cumulative"], "o-", color=COLOURS[1], markersize=3)
    if used := getattr(fitted(fit), "n_components_", 0):
        share = table["cumulative"][used]
        ax.vlines(used, 0, share, color=GUIDE, linestyle=":")
        ax.annotate(f"{used} used: {share:.0%}", (used, share), (5, -14), textcoords="offset points")
    ax.set(xlabel="Principal component", ylabel="Share of variance", ylim=(0, 1.0), yticks=np.linspace(0, 1, 6))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend(ax, [(line, "Running total"), (bars, "Each component")])
    return ax


def loadings(fit: Fit, n_components: int | None = None, ax: Axes | None = None) -> Axes:
    """Which hyperparameters make up the leading components: by default those that the fit varies, or else all."""
    fit = _with_hyperparameters(fit)
    table = diagnostics.loadings(fit).iloc[
        :, : _component_count(fit, n_components, len(fit.posterior_.problem.hyper_names))
    ]
    ax = axes(ax, 3.8 + 0.25 * table.shape[1], 1.6 + 0.19 * len(table))
    image = ax.imshow(table.to_numpy(), cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    ax.set_xticks(range(table.shape[1]), table.columns, fontsize="small")
    ax.set_yticks(range(len(table)), map(plain, table.index), fontsize="small")
    ax.set_xlabel("Principal component")
    ax.figure.colorbar(image, ax=ax, label="Loading")
    return ax


def covariance(fit: Fit, n_components: int | None = None, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """The hyperparameters' covariance, beside what the leading components keep of it. `ax` is a pair of axes.

    By default the components are those that the fit varies, or else those that explain 90% of the variance.
    """
    fit = _with_hyperparameters(fit)
    names, cumulative = fit.posterior_.problem.hyper_names, diagnostics.explained_variance(fit)["cumulative"]
    count = _component_count(fit, n_components, int((cumulative < 0.9).sum()) + 1)
    full, leading = fit.posterior_.optimum.covariance, components_of(fit)[0][:, :count]
    pair = _pair(ax, len(names))
    # The variances differ a hundredfold, and on a linear scale the small ones would all be white.
    norm = SymLogNorm(max(np.diag(full).min(), full.max() / 1e3), vmin=-full.max(), vmax=full.max())
    for side, matrix, title in zip(pair, (full, leading @ leading.T), ("Full", f"Rank {count}"), strict=True):
        image = side.imshow(matrix, cmap="RdBu_r", norm=norm)
        side.set_xticks(range(len(names)), map(plain, names), rotation=90, fontsize="x-small")
        side.set_yticks(range(len(names)), map(plain, names), fontsize="x-small")
        side.set_title(title)
    pair[1].tick_params(labelleft=False)
    bar = pair[1].figure.colorbar(image, ax=pair, label="Covariance (log scale)", shrink=0.7, format="%.2g")
    bar.set_ticks([sign * size for sign in (-1, 1) for size in (norm.linthresh, full.max())] + [0])
    return pair


def nodes(fit: Fit, name: str, reference: FitOrTable | None = None, ax: Axes | None = None) -> Axes:
    """The nodes' values of one hyperparameter, over its marginal or over a `reference`'s draws.

    `name` is on the unconstrained scale. A stem is as high as the weight of the nodes at or near its value.
    """
    fit = _with_hyperparameters(fit)
    [column] = select([name], fit.posterior_.problem.hyper_names, "hyperparameter on the unconstrained scale named")[:1]
    theta, weight = nodes_of(fit)
    values, ax = theta[:, column], axes(ax)
    if reference is None:
        marginal = hyperparameter_marginals(fit, name, scale="unconstrained")[name]
        grid = np.linspace(marginal.quantile(0.001), marginal.quantile(0.999), 200)
        density = marginal.pdf(grid)
        shape: Artist = ax.fill_between(grid, density, facecolor=BAND, edgecolor=GUIDE)
    else:
        density, grid = np.histogram(as_draws(reference, "reference", [name]), _BINS, density=True)
        shape = ax.stairs(density, grid, fill=True, facecolor=BAND, edgecolor=GUIDE, linewidth=0.8)
    places, mass = _gather(values, weight, np.ptp(grid) / _BINS)
    heights = mass / mass.max() * density.max()
    stems = ax.vlines(places, 0, heights, color=COLOURS[1])
    ax.plot(places, heights, "o", color=COLOURS[1], markersize=3)
    ax.set(xlabel=plain(name), ylabel="Density", ylim=(0, 1.05 * density.max()))
    legend(ax, [(shape, "Marginal" if reference is None else "Reference"), (stems, "Nodes, by relative weight")])
    return ax


def _gather(values: Floats, weight: Floats, reach: float) -> tuple[Floats, Floats]:
    """The mean values and total weights of groups, each of which is the heaviest node left and those within reach."""
    groups = []
    while len(values):
        near = abs(values - values[weight.argmax()]) <= reach
        groups.append((np.average(values[near], weights=weight[near]), weight[near].sum()))
        values, weight = values[~near], weight[~near]
    places, mass = np.transpose(sorted(groups))
    return places, mass


def _with_hyperparameters(fit: Fit) -> Estimator:
    fit = fitted(fit)
    if not fit.posterior_.problem.n_hyper:
        raise ValueError("The model has no free hyperparameters, so there is nothing to draw.")
    return fit


def _component_count(fit: Estimator, given: int | None, otherwise: int) -> int:
    count = (getattr(fit, "n_components_", 0) or otherwise) if given is None else check_count("n_components", given)
    return min(count, fit.posterior_.problem.n_hyper)


def _pair(ax: Sequence[Axes] | None, size: int) -> list[Axes]:
    if ax is None:
        from matplotlib import pyplot

        return list(pyplot.subplots(1, 2, figsize=(5 + 0.22 * size, 3 + 0.1 * size), layout="constrained")[1])
    if np.shape(ax) != (2,):  # type: ignore[arg-type]
        raise ValueError("ax must be a pair of axes, as from `subplots(1, 2)`.")
    return [axes(side) for side in ax]

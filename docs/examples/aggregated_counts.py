"""Counts seen only as totals over 30 regions, from a model on 225 cells, checked against NUTS."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from scipy.ndimage import gaussian_filter

from elgm import AGHQ, ICAR, NUTS, Column, Graph, Intercept, Linear, Model, PCSigma, Poisson, exp

SIDE = 15


def simulate(rng):
    def surface(smoothness):
        values = gaussian_filter(rng.normal(size=(SIDE, SIDE)), smoothness).ravel()
        return (values - values.mean()) / values.std()

    places = np.argwhere(np.ones((SIDE, SIDE)))
    towns = places[rng.choice(len(places), 30, replace=False)]
    cells = pd.DataFrame({"cell": range(len(places)), "wetness": surface(1.2), "population": 400 * np.exp(surface(2))})
    cells["region"] = np.linalg.norm(places[:, None] - towns, axis=2).argmin(axis=1)
    cells["truth"] = np.exp(-4.5 + 0.5 * cells.wetness + 0.3 * surface(4))
    cases = pd.Series(rng.poisson(cells.population * cells.truth)).groupby(cells.region).sum()
    touching = np.argwhere(np.linalg.norm(places[:, None] - places, axis=2) == 1)
    return {"cells": cells, "regions": cases.reset_index(name="cases")}, Graph.from_edges(touching, cells.cell)


def build_model(graph):
    rate = exp(Intercept() + Linear(["wetness"]) + ICAR("cell", graph, sigma=PCSigma(1, 0.01)))
    total = (Column("population") * rate).sum("cells", by="region")
    return Model(Poisson(total, table="regions", response="cases"), outputs={"rate": rate.on("cells")})


def draw(cells, regions):
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.1), layout="constrained")
    observed = regions.set_index("region").cases / cells.groupby("region").population.sum()
    maps = {
        "True rate": cells.truth,
        "Observed, by region": cells.region.map(observed),
        "Posterior mean": cells["mean"],
    }
    for axis, (title, rate) in zip(axes, maps.items(), strict=False):
        image = axis.imshow(1000 * rate.to_numpy().reshape(SIDE, SIDE), norm=LogNorm(2, 50))
        axis.set(title=title, xticks=[], yticks=[])
    bar = figure.colorbar(image, ax=axes[:3], ticks=[2, 5, 10, 20, 50], format="%g", label="cases per 1,000", pad=0.02)
    bar.minorticks_off()
    axes[3].axline((0, 0), slope=1, color="0.7", zorder=0)
    for name in ("mean", "sd"):
        axes[3].plot(1000 * cells[f"nuts_{name}"], 1000 * cells[name], ".", label=name)
    axes[3].set(title="Each cell's rate", xlabel="NUTS", ylabel="AGHQ")
    axes[3].legend()
    return figure


def main():
    tables, graph = simulate(np.random.default_rng(1))
    model = build_model(graph)
    fit = AGHQ(model, k=7, random_state=0).fit(tables)
    nuts = NUTS(model, n_draws=2000, random_state=0).fit(tables)

    cells = tables["cells"]
    cells["mean"], cells["sd"] = fit.predict(return_std=True, expression="rate", n_draws=4000)
    cells["nuts_mean"], cells["nuts_sd"] = nuts.predict(return_std=True, expression="rate")
    print(fit.summary().loc[["intercept", "wetness", "cell.sigma"]].round(3))
    return fit, nuts, cells, draw(cells, tables["regions"])


if __name__ == "__main__":
    fit, nuts, results, figure = main()
    figure.savefig("aggregated_counts.png", dpi=80)

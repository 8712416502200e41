"""Disaggregation: a map of 400 cells from counts that are seen only as totals over 45 regions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from scipy.ndimage import gaussian_filter

from elgm import Auto, Column, Formula, Matern, Mesh, Model, PCRange, PCSigma, Poisson, exp

SIDE = 20


def simulate(rng):
    def surface(smoothness):
        values = gaussian_filter(rng.normal(size=(SIDE, SIDE)), smoothness).ravel()
        return (values - values.mean()) / values.std()

    places = np.argwhere(np.ones((SIDE, SIDE)))
    towns = places[rng.choice(len(places), 45, replace=False)]
    cells = pd.DataFrame(places, columns=["y", "x"]).assign(wetness=surface(1.2), population=400 * np.exp(surface(2)))
    cells["region"] = np.linalg.norm(places[:, None] - towns, axis=2).argmin(axis=1)
    cells["truth"] = np.exp(-4.5 + 0.5 * cells.wetness + 0.4 * surface(3))
    cases = pd.Series(rng.poisson(cells.population * cells.truth)).groupby(cells.region).sum()
    return cells, cases.reset_index(name="cases")


def build_model(cells):
    mesh = Mesh.around(cells[["x", "y"]], max_edge=4, margin=8)
    rate = exp(Formula("wetness") + Matern(["x", "y"], mesh, sigma=PCSigma(1, 0.05), range=PCRange(5, 0.05)))
    total = (Column("population") * rate).sum("cells", by="region")
    return Model(Poisson(total, table="regions", response="cases"), outputs={"rate": rate.on("cells")})


def borders(cells):
    region = cells.region.to_numpy().reshape(SIDE, SIDE)
    across = [[(x - 0.5, y + 0.5), (x + 0.5, y + 0.5)] for y, x in np.argwhere(np.diff(region, axis=0))]
    upright = [[(x + 0.5, y - 0.5), (x + 0.5, y + 0.5)] for y, x in np.argwhere(np.diff(region, axis=1))]
    return LineCollection(across + upright, colors="white", linewidths=0.6)


def draw(cells, regions):
    figure, axes = plt.subplots(1, 4, figsize=(12.5, 3.1), layout="constrained")
    observed = regions.set_index("region").cases / cells.groupby("region").population.sum()
    maps = {"Observed, by region": cells.region.map(observed), "Posterior mean": cells["mean"], "Truth": cells.truth}
    for axis, (title, rate) in zip(axes, maps.items(), strict=False):
        image = axis.imshow(1000 * rate.to_numpy().reshape(SIDE, SIDE), norm=LogNorm(2, 50), origin="lower")
        axis.set(title=title, xticks=[], yticks=[])
    axes[0].add_collection(borders(cells))
    bar = figure.colorbar(image, ax=axes[:3], ticks=[2, 5, 10, 20, 50], format="%g", label="cases per 1,000", pad=0.02)
    bar.minorticks_off()
    for title, colour in (("Observed, by region", "0.7"), ("Posterior mean", "C0")):
        axes[3].loglog(1000 * cells.truth, 1000 * maps[title], ".", color=colour, markersize=3, label=title)
    axes[3].axline((1, 1), (10, 10), color="black", linewidth=0.6)
    axes[3].set(title="Each cell's rate", xlabel="truth", ylabel="estimate", xlim=(1, 100), ylim=(1, 100))
    axes[3].legend(fontsize="small", markerscale=3)
    return figure


def main():
    cells, regions = simulate(np.random.default_rng(1))
    model = build_model(cells)
    fit = Auto(model, random_state=0).fit({"cells": cells, "regions": regions})

    cells["mean"], cells["sd"] = fit.predict(return_std=True, expression="rate")
    regions["mean"], regions["sd"] = fit.predict(return_std=True)
    print(fit.summary().loc[["intercept", "wetness", "field.range", "field.sigma"]].round(3))
    return fit, cells, regions, draw(cells, regions)


if __name__ == "__main__":
    fit, results, regions, figure = main()
    figure.savefig("aggregated_counts.png", dpi=80)

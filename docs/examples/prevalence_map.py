"""A map of prevalence from surveys in 150 villages, with a Matérn field for what rainfall leaves unexplained."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special

from elgm import Auto, Binomial, Formula, Matern, Mesh, Model, PCRange, PCSigma, expit

WIDTH, HEIGHT = 48, 32  # Cells of 5 km.


def surface(rng, places, reach):
    """A draw of a Matérn field with sd 1, as a sum of waves."""
    waves = rng.normal(size=(2, 400)) / np.sqrt(rng.chisquare(2, 400)) * np.sqrt(8) / reach
    return np.cos(places @ waves + rng.uniform(0, 2 * np.pi, 400)).sum(axis=1) / np.sqrt(200)


def simulate(rng):
    grid = pd.DataFrame(5 * np.argwhere(np.ones((HEIGHT, WIDTH))) + 2.5, columns=["north", "east"])
    places = grid.to_numpy()
    grid["rainfall"] = 900 + 200 * surface(rng, places, 150)
    grid["truth"] = special.expit(-1.7 + (grid.rainfall - 900) / 400 + 0.8 * surface(rng, places, 80))
    villages = grid.sample(150, weights=np.where((grid.east > 170) & (grid.north > 90), 0, 1), random_state=rng)
    villages["tested"] = rng.integers(40, 120, len(villages))
    villages["positive"] = rng.binomial(villages.tested, villages.truth)
    return villages, grid


def build_model(grid):
    mesh = Mesh.around(grid[["east", "north"]], max_edge=20, margin=60)
    field = Matern(["east", "north"], mesh, sigma=PCSigma(2, 0.05), range=PCRange(20, 0.05))
    return Model(Binomial(expit(Formula("rainfall") + field), "tested"))


def draw(villages, grid):
    figure, axes = plt.subplots(2, 2, figsize=(9.5, 6.2), sharex=True, sharey=True, layout="constrained")
    share = {"vmin": 0, "vmax": 0.6, "cmap": "YlOrRd"}
    panels = {
        "True prevalence, and the surveys": ("truth", share),
        "Posterior mean": ("mean", share),
        "Posterior sd": ("sd", {"vmin": 0, "cmap": "Purples"}),
        "Probability that prevalence is over 20%": ("over_20", {"vmin": 0, "vmax": 1, "cmap": "RdBu_r"}),
    }
    for axis, (title, (column, colours)) in zip(axes.flat, panels.items(), strict=True):
        values = grid[column].to_numpy().reshape(HEIGHT, WIDTH)
        figure.colorbar(axis.imshow(values, origin="lower", extent=(0, 5 * WIDTH, 0, 5 * HEIGHT), **colours))
        axis.set_title(title)
    observed = villages.positive / villages.tested
    axes[0, 0].scatter(villages.east, villages.north, 22, observed, edgecolors="black", linewidths=0.5, **share)
    axes[1, 0].plot(villages.east, villages.north, "k.", markersize=2)
    figure.supxlabel("km east")
    figure.supylabel("km north")
    return figure


def main():
    villages, grid = simulate(np.random.default_rng(2))
    model = build_model(grid)
    fit = Auto(model, random_state=0).fit(villages, villages.positive)

    grid["mean"], grid["sd"] = fit.predict(grid, return_std=True)
    grid["over_20"] = (fit.evaluate(fit.sample(2000), X=grid) > 0.2).mean(axis=0)
    print(fit.summary().loc[["rainfall", "field.range", "field.sigma"]].round(4))
    return fit, grid, draw(villages, grid)


if __name__ == "__main__":
    fit, results, figure = main()
    figure.savefig("prevalence_map.png", dpi=80)

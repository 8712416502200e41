"""Disease mapping: smooth the relative risks of 100 areas with BYM2, and check the result against NUTS."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm

from elgm import AGHQ, BYM2, NUTS, Beta, Column, Graph, Intercept, Linear, Model, PCSigma, Poisson, exp


def simulate(rng):
    centres, square = rng.random((100, 2)), shapely.box(0, 0, 1, 1)
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=square, ordered=True)
    areas = pd.DataFrame({"area": range(100), "deprivation": rng.normal(size=100), "expected": rng.gamma(3, 3, 100)})
    pattern = 0.5 * np.sin(5 * centres[:, 0]) + 0.4 * np.cos(4 * centres[:, 1]) + rng.normal(0, 0.15, 100)
    areas["truth"] = np.exp(0.2 * areas.deprivation + pattern)
    areas["cases"] = rng.poisson(areas.expected * areas.truth)
    return areas, shapely.intersection(cells.geoms, square)


def build_model(polygons):
    spatial = BYM2("area", Graph.from_polygons(polygons), sigma=PCSigma(1, 0.01), mixing=Beta(1, 1))
    risk = exp(Intercept() + Linear(["deprivation"]) + spatial)
    return Model(Poisson(Column("expected") * risk), outputs={"risk": risk})


def draw(areas, polygons):
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.1), layout="constrained")
    outlines = [shapely.get_coordinates(polygon) for polygon in polygons]
    maps = {"True risk": areas.truth, "Cases / expected": areas.cases / areas.expected, "Posterior mean": areas["mean"]}
    for axis, (title, risk) in zip(axes, maps.items(), strict=False):
        shapes = PolyCollection(outlines, array=risk.clip(0.25, 4), cmap="RdBu_r", norm=LogNorm(0.25, 4), ec="0.6")
        axis.add_collection(shapes)
        axis.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
    figure.colorbar(shapes, ax=axes[:3], ticks=[0.25, 0.5, 1, 2, 4], format="%g", pad=0.02).minorticks_off()
    axes[3].axline((0, 0), slope=1, color="0.7", zorder=0)
    for name in ("mean", "sd"):
        axes[3].plot(areas[f"nuts_{name}"], areas[name], ".", label=name)
    axes[3].set(title="Each area's risk", xlabel="NUTS", ylabel="AGHQ")
    axes[3].legend()
    return figure


def main():
    areas, polygons = simulate(np.random.default_rng(1))
    model = build_model(polygons)
    fit = AGHQ(model, k=5, random_state=0).fit(areas, areas.cases)
    nuts = NUTS(model, n_draws=2000, random_state=0).fit(areas, areas.cases)

    areas["mean"], areas["sd"] = fit.predict(return_std=True, expression="risk", n_draws=4000)
    areas["nuts_mean"], areas["nuts_sd"] = nuts.predict(return_std=True, expression="risk")
    print(fit.summary().loc[["deprivation", "area.sigma", "area.mixing"]].round(3))
    return fit, nuts, areas, draw(areas, polygons)


if __name__ == "__main__":
    fit, nuts, results, figure = main()
    figure.savefig("disease_mapping.png", dpi=80)

"""Kinds of model for simulation-based calibration, each with proper priors and a table to simulate on."""

import numpy as np
import pandas as pd

from elgm import (
    AR1,
    ICAR,
    IID,
    Binomial,
    Gaussian,
    Graph,
    HalfNormal,
    Intercept,
    Linear,
    Model,
    NegativeBinomial,
    Normal,
    Poisson,
    Unconstrained,
    exp,
    expit,
)


def _clusters(count, size):
    x = np.random.default_rng(0).standard_normal(count * size)
    return pd.DataFrame({"group": np.repeat(np.arange(count), size), "x": x})


def _mixed(level, sigma):
    return Intercept(Normal(level, 0.5)) + Linear("x", Normal(0, 0.5)) + IID("group", sigma=HalfNormal(sigma))


def _lattice(side=8, block=2):
    row, column = np.divmod(np.arange(side**2), side)
    graph = Graph.from_matrix(1.0 * (abs(row[:, None] - row) + abs(column[:, None] - column) == 1))
    cells = pd.DataFrame({"cell": range(side**2), "region": row // block * side + column // block})
    return graph, {"cells": cells, "regions": cells[["region"]].drop_duplicates(ignore_index=True)}


def binary_pairs():
    return Model(Binomial(expit(_mixed(0, 1.5)))), _clusters(80, 2)


def binary_clusters():
    return Model(Binomial(expit(_mixed(-0.5, 1.0)))), _clusters(20, 25)


def rare_counts():
    return Model(Poisson(exp(_mixed(-1.5, 1.0)))), _clusters(120, 1)


def normal_funnel():
    return Model(Gaussian(_mixed(0, 1.0), sigma=HalfNormal(1))), _clusters(8, 3)


def count_series():
    series = AR1("group", sigma=HalfNormal(0.7), correlation=Unconstrained(Normal(1.5, 1)))
    counts = NegativeBinomial(exp(Intercept(Normal(2, 0.5)) + series), Unconstrained(Normal(2.5, 0.5)))
    return Model(counts), _clusters(60, 1)


def summed_counts():
    graph, tables = _lattice()
    rate = exp(Intercept(Normal(1.5, 1)) + ICAR("cell", graph, sigma=HalfNormal(0.8)))
    return Model(Poisson(rate.sum("cells", by="region"), table="regions")), tables


def averaged_proportions():
    _, tables = _lattice(6, 3)
    share = expit(Intercept(Normal(-1, 0.5)) + IID("cell", sigma=HalfNormal(1))).sum("cells", by="region") / 9
    return Model(Binomial(share, 300, table="regions")), tables


KINDS = [binary_pairs, binary_clusters, rare_counts, normal_funnel, count_series, summed_counts, averaged_proportions]

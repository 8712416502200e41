"""The zoo's models that show an effect."""

import numpy as np
from scipy import stats

import elgm
from elgm import AR1, ICAR, IID, Flat, Formula, Gaussian, Graph, HalfNormal, Model, Normal, PCSigma, Poisson, exp, expit
from tests.zoo import slow
from tests.zoo.scoring import Case, moments, reference, table

FLAT, WIDE = Flat(), Normal(0, 10)


def _columns(name, labels, values):
    return {f"{name}[{label}]": column for label, column in zip(labels, values.T, strict=True)}


def sleepstudy():
    data = table("sleepstudy")
    eta = Formula("days", FLAT) + elgm.Correlated("subject", ["days"], sigma=FLAT, correlation=FLAT)
    names = {"sd_intercept": "subject.sigma[intercept]", "sd_days": "subject.sigma[days]"}
    names |= {"correlation": "subject.correlation", "sigma": "gaussian.sigma"}
    return Case(Model(Gaussian(eta, FLAT), outputs={"eta": eta}), data, data["reaction"], names)


def cake():
    data = table("cake")
    batches = IID("replicate", sigma=FLAT) + IID("recipe", replicate="replicate", sigma=FLAT)
    eta = Formula("recipe * temperature", FLAT) + batches
    names = {"sd_replicate": "replicate.sigma", "sd_recipe_replicate": "recipe.sigma", "sigma": "gaussian.sigma"}
    return Case(Model(Gaussian(eta, FLAT), outputs={"eta": eta}), data, data["angle"], names)


def meuse():
    data = table("meuse")
    eta = Formula("root_distance", FLAT) + elgm.GaussianProcess(
        ["x", "y"], "exponential", sigma=FLAT, length_scale=FLAT
    )
    names = {"sd_field": "field.sigma", "scale": "field.length_scale", "sigma": "gaussian.sigma"}
    model = Model(Gaussian(eta, FLAT), outputs={"eta": eta})
    return Case(model, data, data["log_zinc"], names, lambda fit: {"new": moments(fit, table("meuse", "new"))})


def mcycle():
    data, knots = table("mcycle"), range(2, 60, 3)
    # The reference's evidence is for a flat prior on the straight line, which absorbs the spline's own.
    eta = Formula("time", FLAT) + elgm.Smooth("time", knots, sigma=FLAT, name="curve")

    def more(fit):
        spread, noise = fit.hyperparameters_[["curve.sigma", "gaussian.sigma"]]
        tau = spread / np.sqrt(fit.posterior_.binding.layouts["curve"].typical_variance * np.ptp(knots) ** 3)
        return {
            "hyperparameters": {"tau": tau, "sigma": noise},
            "curve": moments(fit, {"time": reference("mcycle")["curve"]["time"]}),
            "effective_degrees_of_freedom": (moments(fit, data)["sd"] ** 2).sum() / noise**2,
        }

    return Case(Model(Gaussian(eta, FLAT), outputs={"eta": eta}), data, data["acceleration"], more=more)


def seatbelts():
    data = table("seatbelts")
    eta = Formula("law + log_petrol", FLAT) + elgm.RW2("month", cyclic=True, sigma=FLAT) + IID("year", sigma=FLAT)
    names = {"sd_month": "month.sigma", "sd_year": "year.sigma"}

    def more(fit):
        return {"month": fit.summary()["mode"].filter(like="month[")}

    return Case(Model(Poisson(exp(eta)), outputs={"eta": eta}), data, data["killed"], names, more)


def gp_counts():
    data = table("gp_counts")
    field = elgm.GaussianProcess("x", "rbf", sigma=HalfNormal(2), length_scale=stats.gamma(25, scale=1 / 4))

    def more(fit, draws):
        return _columns("field", data.index, fit.evaluate(draws, "field"))

    names = {"length": "field.length_scale", "sd_field": "field.sigma"}
    return Case(Model(Poisson(exp(field))), data, data["count"], names, more)


@slow
def toenail():
    data = table("toenail")
    eta = Formula("terbinafine * month", WIDE) + IID("patient", sigma=HalfNormal(5))
    return Case(Model(elgm.Binomial(expit(eta))), data, data["severe"], {"sd_patient": "patient.sigma"})


def lip():
    data = table("lip")
    graph = Graph.from_edges(table("lip", "edges"), data["district"])
    risk = exp(Formula("outdoor", WIDE) + elgm.BYM2("district", graph, sigma=PCSigma(1, 0.01)))

    def more(fit, draws):
        return _columns("risk", data["district"], fit.evaluate(draws, "risk"))

    names = {"sd_district": "district.sigma", "mixing": "district.mixing"}
    return Case(Model(Poisson("expected" * risk), outputs={"risk": risk}), data, data["observed"], names, more)


@slow
def loaloa():
    data, new = table("loaloa"), table("loaloa", "new")
    mesh = elgm.Mesh(table("loaloa", "vertices"), table("loaloa", "triangles"))
    field = elgm.Matern(["x", "y"], mesh, sigma=PCSigma(2, 0.05), range=elgm.PCRange(0.3, 0.05))
    model = Model(elgm.Binomial(expit(Formula("elevation + ndvi", WIDE) + field), "examined"))

    def more(fit, draws):
        fitted = _columns("probability", data.index, fit.evaluate(draws))
        return fitted | _columns("new_field", new.index, fit.evaluate(draws, "field", new))

    return Case(model, data, data["infected"], {"range": "field.range", "sd_field": "field.sigma"}, more)


@slow
def glasgow():
    data = table("glasgow")
    space, time = ICAR("zone", Graph.from_edges(table("glasgow", "edges"))), AR1("year", correlation=elgm.LKJ(1))
    field = elgm.Separable(space, time, sigma=PCSigma(1, 0.01), name="field")
    risk = exp(Formula("pm10 + jsa + C(year)", WIDE) + field)

    def more(fit, draws):
        return _columns("risk", data["zone"] + "," + data["year"].astype(str), fit.evaluate(draws, "risk"))

    names = {"sd_field": "field.sigma", "correlation": "field.correlation"}
    return Case(Model(Poisson("expected" * risk), outputs={"risk": risk}), data, data["observed"], names, more)


@slow
def trees():
    regions, cells = table("trees"), table("trees", "cells")
    places = cells[["column", "row"]].to_numpy()
    graph = Graph.from_matrix(abs(places[:, None] - places).sum(axis=2) == 1, cells["cell"])
    log_rate = Formula("elevation + gradient", WIDE) + ICAR("cell", graph, sigma=PCSigma(2, 0.05))
    counts = Poisson(exp(log_rate).sum("cells", by="region"), table="regions", response="trees")

    def more(fit, draws):
        rates = _columns("log_rate", cells["cell"], fit.evaluate(draws, "log_rate"))
        return rates | _columns("total", regions["region"], fit.evaluate(draws))

    model = Model(counts, outputs={"log_rate": log_rate.on("cells")})
    return Case(model, {"regions": regions, "cells": cells}, None, {"sd_field": "cell.sigma"}, more)


@slow
def sp500():
    data = table("sp500")
    log_variance = Formula("1", WIDE) + AR1("day", sigma=HalfNormal(2.5), correlation=stats.beta(20, 1.5, -1, 2))

    def more(fit, draws):
        return _columns("log_variance", data["day"], fit.evaluate(draws, "log_variance"))

    model = Model(Gaussian(0, exp(log_variance / 2)), outputs={"log_variance": log_variance})
    return Case(model, data, data["change"], {"sd_day": "day.sigma", "correlation": "day.correlation"}, more)

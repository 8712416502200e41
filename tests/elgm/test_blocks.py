"""Every likelihood, effect and prior: its value against a closed form, and its derivatives against autograd."""

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from autograd.scipy.special import expit
from scipy import integrate, linalg, special, stats

import elgm
from elgm import IID, Column, Graph, Hyperparameter, Intercept, Model, Poisson
from elgm.domains import DOMAINS
from elgm.model.model import bind
from tests.elgm.oracles import assert_close, check_laplace

X = pd.DataFrame(
    {
        "site": list("ABCDEFAB"),
        "time": [1, 2, 3, 5, 5, 1, 2, 3],
        "arm": list("ppqqpqqp"),
        "dose": [0.5, -1.0, 2.0, 0.3, 1.0, -0.2, 0.7, 1.5],
        "n": [10, 12, 9, 20, 7, 15, 11, 8],
    }
)
Y = np.array([0.0, 3, 9, 4, 1, 6, 2, 5])
N = X["n"].to_numpy(dtype=float)
GRAPH = Graph.from_edges([("A", "B"), ("B", "C"), ("D", "E")], nodes=list("ABCDEF"))
SIGMA = 0.7


def extended_binomial(y, n, p):
    """The binomial mass, continued to fractions, is a beta density in p."""
    return stats.beta.logpdf(p, y + 1, n - y + 1) - np.log(n + 1)


# The block around a predictor; its observations; its arguments from the predictor; and its distribution given those.
LIKELIHOODS = {
    "Gaussian": (elgm.Gaussian, Y, lambda u: {"mean": u}, lambda mean, sigma: stats.norm(mean, sigma)),
    "Poisson": (lambda u: Poisson(elgm.exp(u)), Y, lambda u: {"mean": anp.exp(u)}, lambda mean: stats.poisson(mean)),
    "NegativeBinomial": (
        lambda u: elgm.NegativeBinomial(elgm.exp(u)),
        Y,
        lambda u: {"mean": anp.exp(u)},
        lambda mean, size: stats.nbinom(size, size / (size + mean)),
    ),
    **{
        name: (
            lambda u, name=name: getattr(elgm, name)(elgm.expit(u), "n"),
            Y,
            lambda u: {"probability": expit(u), "trials": N},
            lambda probability, trials: stats.binom(trials.astype(int), probability),
        )
        for name in ("Binomial", "XBin")
    },
    "NormalApproxBinomialSum": (
        lambda u: elgm.NormalApproxBinomialSum(elgm.expit(u), "n"),
        Y,
        lambda u: {"mean": N * expit(u), "variance": N * expit(u) * expit(-u)},
        lambda mean, variance: stats.norm(mean, np.sqrt(variance)),
    ),
    "NestedBinomial": (
        lambda u: elgm.NestedBinomial(elgm.expit(u), elgm.expit(1 - u), "n"),
        np.column_stack([Y, Y // 2]),
        lambda u: {"probability": expit(u), "nested_probability": expit(1 - u), "trials": N},
        lambda probability, nested_probability, trials: stats.binom(
            np.column_stack([trials, Y]).astype(int), np.column_stack([probability, nested_probability])
        ),
    ),
}


def scaled(precision):
    return precision * np.exp(np.log(np.diag(np.linalg.pinv(precision))).mean())


def differences(size, order):
    matrix = np.diff(np.eye(size), order, axis=0)
    return matrix.T @ matrix


def summing_to_zero(precision):
    """With a sum whose standard deviation is 0.001 for each element."""
    return precision + (0.001 * len(precision)) ** -2


def icar_covariance():
    parts = [summing_to_zero(scaled(differences(size, 1))) for size in (3, 2)]
    return np.linalg.inv(linalg.block_diag(*parts, 1.0))


def bym2_covariance(mixing):
    structured, loading = icar_covariance(), SIGMA * np.sqrt(mixing)
    total = loading**2 * structured + SIGMA**2 * (1 - mixing) * np.eye(6)
    return np.block([[total, loading * structured], [loading * structured, structured]])


def rw2_covariance(size):
    change = np.eye(size)[-1] - np.eye(size)[0]
    return np.linalg.inv(summing_to_zero(scaled(differences(size, 2))) / SIGMA**2 + np.outer(change, change) / 100**2)


AR1_COVARIANCE = SIGMA**2 * (-0.6) ** abs(np.subtract.outer([1, 2, 3, 5], [1, 2, 3, 5]))

# The block given its hyperparameters; their values; and the covariance of its elements at those.
EFFECTS = {
    "Intercept": (Intercept, {}, np.eye(1) * 100**2),
    "Linear": (lambda: elgm.Linear(["dose", "n"], elgm.Normal(0, 2)), {}, 4 * np.eye(2)),
    "IID": (lambda **h: IID("site", slope="dose", **h), {"sigma": SIGMA}, SIGMA**2 * np.eye(6)),
    "AR1": (lambda **h: elgm.AR1("time", **h), {"sigma": SIGMA, "correlation": -0.6}, AR1_COVARIANCE),
    "AR1 replicated": (
        lambda **h: elgm.AR1("time", replicate="arm", **h),
        {"sigma": SIGMA, "correlation": -0.6},
        np.kron(np.eye(2), AR1_COVARIANCE),
    ),
    "RW1": (
        lambda **h: elgm.RW1("time", **h),
        {"sigma": SIGMA},
        SIGMA**2 * np.linalg.inv(summing_to_zero(scaled(differences(5, 1)))),
    ),
    "RW2": (lambda **h: elgm.RW2("time", **h), {"sigma": SIGMA}, rw2_covariance(5)),
    "ICAR": (lambda **h: elgm.ICAR("site", GRAPH, **h), {"sigma": SIGMA}, SIGMA**2 * icar_covariance()),
    "BYM2": (lambda **h: elgm.BYM2("site", GRAPH, **h), {"sigma": SIGMA, "mixing": 0.3}, bym2_covariance(0.3)),
}

# The prior; its domain; and its distribution, or a value and the probability beyond it.
PRIORS = {
    "Normal": (elgm.Normal(1.0, 2.0), "real", stats.norm(1, 2)),
    "HalfNormal": (elgm.HalfNormal(2.5), "positive", stats.halfnorm(scale=2.5)),
    "Beta": (elgm.Beta(2.0, 0.5), "unit", stats.beta(2, 0.5)),
    "Unconstrained": (elgm.Unconstrained(elgm.Normal(1.0, 0.5)), "positive", stats.lognorm(0.5, scale=np.e)),
    "PCSigma": (elgm.PCSigma(2.0, 0.05), "positive", stats.expon(scale=-2 / np.log(0.05))),
    "PCCorrelation": (elgm.PCCorrelation(0.7, 0.2), "correlation", (0.7, 0.1)),
    "PCMixing": (elgm.PCMixing(0.4, 0.1)._on_graph(GRAPH.structure().toarray()), "unit", (0.4, 0.1)),
    "Flat": (elgm.Flat(), "positive", None),
}


def log_mass(distribution, y):
    return (distribution.logpmf if hasattr(distribution, "logpmf") else distribution.logpdf)(y)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihood_values(name):
    make, y, arguments, distribution = LIKELIHOODS[name]
    likelihood = make(Column("dose"))
    hypers = dict.fromkeys(likelihood.domains, 1.3)
    given = arguments(X["dose"].to_numpy()) | hypers
    expected = distribution(**given)
    value = Model(likelihood.set_params(**hypers)).log_density(X, y, pd.DataFrame(index=[0]))
    assert_close(value, log_mass(expected, y).sum())
    assert_close(likelihood.cdf(y, **given), expected.cdf(y))
    draws = likelihood.sample(
        np.random.default_rng(0), **{k: np.broadcast_to(v, (20_000, 8)) for k, v in given.items()}
    )
    first, mean, sd = (np.atleast_2d(a.T)[0] for a in (draws.mean(axis=0), expected.mean(), expected.std()))
    assert (abs(first - mean) < 4 * sd / np.sqrt(20_000)).all()
    np.testing.assert_allclose(np.atleast_2d(draws.std(axis=0).T)[0], sd, rtol=0.05)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihood_derivatives(name):
    make, y, arguments, _ = LIKELIHOODS[name]
    check_laplace(Model(make(IID("time"))), X, y, lambda effects, _: arguments(effects["time"]))


def test_fractional_counts():
    table, y = X.assign(n=N + 0.37), Y * 0.9
    value = Model(elgm.XBin(elgm.expit("dose"), "n")).log_density(table, y, pd.DataFrame(index=[0]))
    assert_close(value, extended_binomial(y, table["n"], special.expit(X["dose"])).sum())


def test_counts_that_are_summed_and_passed_on():
    tables = {
        "cells": pd.DataFrame({"home": [0, 0, 1], "n": [100, 50, 80], "p": [0.2, 0.5, 0.3]}),
        "flows": pd.DataFrame({"home": [0, 0, 1, 1], "clinic": [0, 1, 0, 1], "share": [0.9, 0.1, 0.3, 0.7]}),
        "counts": pd.DataFrame({"clinic": [0, 1], "count": [50, 20]}),
    }
    sums = {"over": "cells", "by": "home", "share": "share", "shared_over": "flows", "shared_by": "clinic"}
    model = Model(elgm.NormalApproxBinomialSum("p", "n", table="counts", response="count", **sums))
    terms = tables["cells"].merge(tables["flows"]).eval("mean = n * p * share").eval("var = mean * (1 - p * share)")
    totals = terms.groupby("clinic").sum()
    expected = stats.norm.logpdf([50, 20], totals["mean"], np.sqrt(totals["var"])).sum()
    assert_close(model.log_density(tables, None, pd.DataFrame(index=[0])), expected)


@pytest.mark.parametrize("name", EFFECTS)
def test_effect_density_and_draws(name):
    make, hypers, covariance = EFFECTS[name]
    model = Model(elgm.Gaussian(make(**hypers), sigma=50.0))
    if name == "Intercept":
        model.set_params(intercept__prior=elgm.Normal(0, 100))
    y = np.resize([1.0, -1.0], 8)  # Of size and spread 1, the unit of the default priors.
    draws = model.sample_prior(X, 3000, random_state=0)
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.to_numpy().T)
    np.testing.assert_allclose(white @ white.T / 3000, np.eye(len(white)), atol=0.1)  # 4 standard errors.
    few = draws[:3]
    prior = model.log_density(X, y, few) - stats.norm.logpdf(y, model.evaluate(X, few), 50.0).sum(axis=1)
    expected = -0.5 * ((white[:, :3] ** 2).sum(axis=0) + np.linalg.slogdet(2 * np.pi * covariance)[1])
    assert_close(prior, expected, 1e-6)  # The dense inverse of a tight constraint is only this exact.


@pytest.mark.parametrize("name", EFFECTS)
def test_effect_derivatives(name):
    model = Model(Poisson(elgm.exp(EFFECTS[name][0]())))
    check_laplace(model, X, Y, lambda effects, _: {"mean": anp.exp(sum(effects.values()))})


@pytest.mark.parametrize("name", PRIORS)
def test_prior_density_and_draws(name):
    prior, domain, expected = PRIORS[name]
    model = Model(Poisson(1.0), hyperparameters=[Hyperparameter("h", prior, domain)])
    t = np.sinh(np.linspace(-6, 6, 20_001))
    values = pd.DataFrame({DOMAINS[domain].prefix + "h": t})
    log_density = model.log_density(X[:1], [0], values) + 1.0
    if expected is None:
        assert (log_density == 0).all()
        with pytest.raises(ValueError, match="improper"):
            model.sample_prior(X)
        return
    cdf = integrate.cumulative_trapezoid(np.exp(log_density), t, initial=0)
    draws = model.sample_prior(X, 2000, scale="unconstrained", random_state=0).to_numpy()[:, 0]
    assert stats.kstest(draws, lambda value: np.interp(value, t, cdf)).pvalue > 0.01
    if isinstance(expected, tuple):
        # The corner of the correlation's prior is rounded off, which moves about 0.1% of its mass.
        assert cdf[-1] == pytest.approx(1, abs=3e-3)
        assert cdf[-1] - np.interp(DOMAINS[domain].unconstrained(expected[0]), t, cdf) == pytest.approx(
            expected[1], 3e-3
        )
    else:
        np.testing.assert_allclose(cdf, expected.cdf(DOMAINS[domain].natural(t)), atol=1e-6)


@pytest.mark.parametrize("name", PRIORS)
def test_prior_derivatives(name):
    prior, domain, _ = PRIORS[name]
    model = Model(Poisson(elgm.exp(IID("arm", sigma=1.0) * Hyperparameter("h", prior, domain))))
    check_laplace(model, X, Y, lambda effects, hypers: {"mean": anp.exp(effects["arm"] * hypers["h"])})


def test_nonlinear_sums_and_softmax():
    share = elgm.softmax(IID("site") + Column("dose"), by="arm")
    model = Model(Poisson((share * elgm.exp(IID("arm"))).sum(by="time") * Column("n")))
    same_arm, same_time = (np.equal.outer(X[c].tolist(), X[c].tolist()) * 1.0 for c in ("arm", "time"))

    def arguments(effects, _):
        weight = anp.exp(effects["site"] + X["dose"].to_numpy())
        return {"mean": N * anp.dot(same_time, weight / anp.dot(same_arm, weight) * anp.exp(effects["arm"]))}

    check_laplace(model, X, Y, arguments)


def lattice(side):
    pairs = [(i, i + 1) for i in range(side * side) if (i + 1) % side]
    return Graph.from_edges(pairs + [(i, i + side) for i in range(side * (side - 1))], nodes=range(side * side))


def dense_precision(name, graph):
    size = len(graph.nodes)
    if name == "RW2":
        return np.linalg.inv(rw2_covariance(size))
    adjacency = np.zeros((size, size))
    adjacency[tuple(np.transpose(graph.edges))] = 1
    laplacian = np.diag((adjacency + adjacency.T).sum(axis=0)) - adjacency - adjacency.T
    return summing_to_zero(scaled(differences(size, 1) if name == "RW1" else laplacian)) / SIGMA**2


def large_effect(name, graph, **options):
    arguments = (graph,) if name in ("ICAR", "BYM2") else ()
    return getattr(elgm, name)("node", *arguments, sigma=SIGMA, **options)


@pytest.mark.parametrize("name", ["RW1", "RW2", "ICAR", "BYM2"])
def test_large_constrained_blocks_equal_dense_algebra(name):
    graph, rng = lattice(9), np.random.default_rng(0)
    table = pd.DataFrame({"node": np.tile(np.arange(81), 2), "copy": np.repeat([0, 1], 81)})
    y = rng.normal(size=162)
    y = (y - y.mean()) / y.std()
    prior = np.linalg.inv(dense_precision(name, graph))
    if name == "BYM2":
        prior = 0.3 * prior + 0.7 * SIGMA**2 * np.eye(81)
    prior = np.kron(np.eye(2), prior)
    effect = large_effect(name, graph, replicate="copy", **({"mixing": 0.3} if name == "BYM2" else {}))
    fit = elgm.EmpiricalBayes(Model(elgm.Gaussian(effect, sigma=0.5))).fit(table, y)
    gain = np.linalg.solve(prior + 0.25 * np.eye(162), prior)
    summary = fit.summary()[:162]
    assert_close(fit.log_evidence_, stats.multivariate_normal(cov=prior + 0.25 * np.eye(162)).logpdf(y), 1e-7)
    assert_close(summary["mean"], y @ gain, 1e-6)
    assert_close(summary["sd"], np.sqrt(np.diag(0.25 * gain)), 1e-6)


@pytest.mark.parametrize("constraint, chain", [("all", 0), ("component", 0), ("component", 70)])
def test_large_maps_with_islands_and_chains_equal_dense_algebra(constraint, chain):
    size, rng = 81 + chain + 3, np.random.default_rng(0)
    edges = lattice(9).edges + [(i, i + 1) for i in range(81, 80 + chain)]
    graph = Graph.from_edges(edges, nodes=rng.permutation(size).tolist())
    groups = [graph.nodes] if constraint == "all" else [group for group in graph.components if len(group) > 1]
    sums = np.array([np.isin(graph.nodes, group) / (0.001 * len(group)) for group in groups])
    covariance = np.linalg.inv(graph.structure().toarray() + sums.T @ sums) + np.eye(size)
    y, effect = rng.normal(size=size), elgm.ICAR("node", graph, sigma=1.0, constraint=constraint)
    fit = elgm.EmpiricalBayes(Model(elgm.Gaussian(effect, sigma=1.0))).fit({"node": graph.nodes}, y)
    assert_close(fit.log_evidence_, stats.multivariate_normal(cov=covariance).logpdf(y), 1e-7)
    assert_close(fit.summary()["mean"], y - np.linalg.solve(covariance, y), 1e-6)


@pytest.mark.parametrize("name", ["RW1", "RW2", "ICAR", "BYM2"])
def test_a_constraint_leaves_the_hessian_sparse(name):
    entries = []
    for side in (20, 40):
        model = Model(Poisson(elgm.exp(large_effect(name, lattice(side)))))
        binding = bind(model, pd.DataFrame({"node": range(side**2)}), np.ones(side**2))
        entries.append(len(elgm.model.compilation.compile_problem(binding, "scipy").objective.analysis.row))
    assert entries[1] < 6 * entries[0]  # Four times the nodes: a dense block would have 16 times the entries.
    assert entries[1] < 0.1 * 1600**2 / 2


def test_prior_draws_hold_the_hyperparameters_that_are_given():
    model = Model(Poisson(elgm.exp(IID("site") + IID("arm"))))
    draws = model.sample_prior(X, 300, hyperparameters={"site.sigma": 0.2}, random_state=0)
    np.testing.assert_allclose(draws["site.sigma"], 0.2)
    assert stats.kstest(draws["site[A]"] / 0.2, "norm").pvalue > 0.01
    assert stats.kstest(draws["arm[p]"] / draws["arm.sigma"], "norm").pvalue > 0.01
    assert stats.kstest(draws["arm.sigma"], stats.halfnorm(scale=2.5).cdf).pvalue > 0.01

"""Likelihoods against SciPy's distributions and brute force: densities, limits, draws and what they refuse."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import elgm
from elgm import (
    BetaBinomial,
    BetaProportion,
    Binomial,
    Column,
    CoxPH,
    EmpiricalBayes,
    Flat,
    Gamma,
    Hurdle,
    Intercept,
    Linear,
    Model,
    NegativeBinomial,
    Ordinal,
    Poisson,
    StudentT,
    Tweedie,
    Weibull,
    ZeroInflated,
    diagnostics,
    exp,
    expit,
)
from elgm.engine.evaluation.objective import Workspace
from elgm.model.compilation import compile_problem
from elgm.model.model import bind

FLAT, ETA = Flat(), Intercept(Flat())
COUNTS, AMOUNTS = np.array([0.0, 1, 2, 5, 9, 12]), np.array([0.0, 0.01, 0.4, 1.3, 2.0, 7.5])


def log_mass(distribution, y):
    return (distribution.logpmf if hasattr(distribution, "logpmf") else distribution.logpdf)(y)


def compound(mean, dispersion, power, most=400):
    """Tweedie's distribution, as a mixture over the number of gamma variables."""
    number, count = stats.poisson(mean ** (2 - power) / (dispersion * (2 - power))), np.arange(1, most)[:, None]
    total = stats.gamma(count * (2 - power) / (power - 1), scale=dispersion * (power - 1) * mean ** (power - 1))
    return SimpleNamespace(
        logpdf=lambda y: np.where(
            y == 0, number.logpmf(0), special.logsumexp(number.logpmf(count) + total.logpdf(y + (y == 0)), axis=0)
        ),
        cdf=lambda y: number.pmf(0) + (number.pmf(count) * total.cdf(y)).sum(axis=0),
        mean=lambda: mean,
    )


def with_zeros(inner, probability, truncated):
    lost = float(np.squeeze(inner.cdf(np.zeros(1)))) if truncated else 0.0
    share = (1 - probability) / (1 - lost)

    def cdf(y):
        return probability + share * (inner.cdf(y) - lost)

    return SimpleNamespace(
        logpdf=lambda y: np.where(y == 0, np.log(cdf(np.zeros(1))), np.log(share) + log_mass(inner, y)),
        cdf=cdf,
        mean=lambda: share * inner.mean(),
    )


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


RATE, SHARE = np.exp(0.7), special.expit(0.7)
CLASSES = stats.rv_discrete(
    values=([1, 2, 5, 9], np.diff(special.expit(np.array([-np.inf, -1, 0.5, 2, np.inf]) - 0.7)))
)
# With the predictor at 0.7: the block, its hyperparameters, some observations and their distribution.
CASES = {
    "Gamma": (Gamma(exp(ETA), FLAT), {"gamma.shape": 2.5}, AMOUNTS[1:], stats.gamma(2.5, scale=RATE / 2.5)),
    "StudentT": (
        StudentT(ETA, FLAT, FLAT),
        {"studentt.scale": 1.5, "studentt.df": 4.5},
        COUNTS - 3,
        stats.t(4.5, 0.7, 1.5),
    ),
    "BetaProportion": (
        BetaProportion(expit(ETA), FLAT),
        {"betaproportion.precision": 4.0},
        AMOUNTS[1:] / 8,
        stats.beta(4 * SHARE, 4 * (1 - SHARE)),
    ),
    "BetaBinomial": (
        BetaBinomial(expit(ETA), 12, FLAT),
        {"betabinomial.precision": 4.0},
        COUNTS,
        stats.betabinom(12, 4 * SHARE, 4 * (1 - SHARE)),
    ),
    "Tweedie": (
        Tweedie(exp(ETA), FLAT, FLAT),
        {"tweedie.dispersion": 1.3, "tweedie.power": 1.4},
        AMOUNTS,
        compound(RATE, 1.3, 1.4),
    ),
    "Weibull": (
        Weibull(exp(ETA), FLAT),
        {"weibull.shape": 1.7},
        AMOUNTS[1:],
        stats.weibull_min(1.7, scale=RATE ** (-1 / 1.7)),
    ),
    "Ordinal": (Ordinal(ETA, [-1, 0.5, 2], classes=[1, 2, 5, 9]), {}, COUNTS[1:5], CLASSES),
    **{
        f"{wrapper.__name__} {type(block).__name__}": (
            wrapper(block, FLAT, name="w"),
            hypers | {"w.probability": 0.3},
            y,
            with_zeros(inner, 0.3, wrapper is Hurdle),
        )
        for wrapper in (ZeroInflated, Hurdle)
        for block, hypers, y, inner in [
            (Poisson(0.01 * exp(ETA)), {}, COUNTS, stats.poisson(0.01 * RATE)),
            (NegativeBinomial(exp(ETA), FLAT), {"negativebinomial.size": 0.2}, COUNTS, negative_binomial(RATE, 0.2)),
            (Binomial(expit(ETA - 2), 12), {}, COUNTS, stats.binom(12, special.expit(-1.3))),
            (Gamma(exp(ETA), 2.5), {}, AMOUNTS, stats.gamma(2.5, scale=RATE / 2.5)),
            (Tweedie(exp(ETA), 3.0, 1.4), {}, AMOUNTS, compound(RATE, 3.0, 1.4)),
        ]
    },
}


def rows(count):
    return pd.DataFrame(index=range(count))


def log_density(likelihood, y, X=None, **values):
    return Model(likelihood).log_density(rows(len(y)) if X is None else X, y, pd.Series(values, dtype=float))[0]


@pytest.mark.parametrize("name", CASES)
def test_density_distribution_function_mean_and_draws(name):
    likelihood, hypers, y, expected = CASES[name]
    values = {"intercept": 0.7} | hypers
    assert log_density(likelihood, y, **values) == pytest.approx(log_mass(expected, y).sum(), rel=1e-10)
    binding = bind(Model(likelihood), rows(len(y)), y)
    evaluator = elgm.model.evaluation.Evaluator.of_arguments(
        binding, binding.tables, *binding.responses, observed=False
    )
    arguments = evaluator(binding.parameters.from_frame(pd.Series(values)), None)
    np.testing.assert_allclose(likelihood.cdf(y, **arguments)[0], expected.cdf(y), rtol=1e-8)
    np.testing.assert_allclose(likelihood._expected(**arguments), expected.mean(), rtol=1e-10)
    many = {key: np.broadcast_to(value[:, :1], (20_000, 1)) for key, value in arguments.items()}
    draws = likelihood.sample(np.random.default_rng(0), **many)
    np.testing.assert_allclose((draws <= y).mean(axis=0), expected.cdf(y), atol=0.012)


@pytest.mark.parametrize("name", [name for name in CASES if not name.endswith(("Poisson", " Binomial"))])
def test_a_long_table_is_the_sum_of_its_rows(name):
    """The engine compiles long tables in another way."""
    likelihood, hypers, y, _ = CASES[name]
    short, long = (energy_and_slope(likelihood, np.tile(y, k), [0.7], [0.3] * len(hypers)) for k in (1, 2100))
    np.testing.assert_allclose(np.hstack(long), 2100 * np.hstack(short), rtol=1e-9)


def energy_and_slope(likelihood, y, x, theta=()):
    workspace = Workspace(compile_problem(bind(Model(likelihood), rows(len(y)), y), "scipy").objective)
    return workspace.value(np.array(x, dtype=float), np.array(theta, dtype=float)), workspace.gradient


@pytest.mark.parametrize(
    "likelihood, y, limit",
    [
        (NegativeBinomial(exp(ETA), FLAT), COUNTS, stats.poisson(RATE)),
        (BetaBinomial(expit(ETA), 12, FLAT), COUNTS, stats.binom(12, SHARE)),
        (StudentT(ETA, 1.0, FLAT), COUNTS, stats.norm(0.7)),
        (Hurdle(NegativeBinomial(exp(ETA), FLAT), 0.3), COUNTS, with_zeros(stats.poisson(RATE), 0.3, True)),
    ],
)
def test_vanishing_overdispersion_reaches_its_limit(likelihood, y, limit):
    for log_size in (35.0, 100.0):
        energy, gradient = energy_and_slope(likelihood, y, [0.7], [log_size])
        assert -energy == pytest.approx(log_mass(limit, y).sum(), abs=1e-10) and abs(gradient[1]) < 1e-10


@pytest.mark.parametrize(
    "likelihood, y, eta, expected",
    [
        (Hurdle(Poisson(exp(ETA)), 0.5), [1.0, 2.0], -60, -60 - 3 * np.log(2)),
        (ZeroInflated(Poisson(exp(ETA)), 0.5), [0.0], 20, -np.log(2)),
        (ZeroInflated(Poisson(1.0), expit(ETA)), [1.0], 300, -301),
        (Ordinal(ETA, [0, np.log(2)], classes=[0, 1, 2]), [1.0], 800, -800),
        (Ordinal(ETA, [0, np.log(2)], classes=[0, 1, 2]), [1.0], -800, -800 - np.log(2)),
        (BetaProportion(expit(ETA), 1.0), [0.5], 60, -60 + np.log(2)),
        (BetaBinomial(expit(ETA), 1, 3.0), [0.0], 60, -60),
        (Weibull(exp(ETA), 50.0), [np.exp(20)], -1000, np.log(50) - 21),
    ],
)
def test_far_tails_are_exact(likelihood, y, eta, expected):
    energy, gradient = energy_and_slope(likelihood, y, [eta])
    assert -energy == pytest.approx(expected, abs=1e-6) and np.isfinite(gradient).all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-3, 3), st.floats(-5, 2), st.floats(1.03, 1.97), st.floats(-2, 2))
def test_tweedie_over_its_range(log_mean, log_dispersion, power, z):
    mean, dispersion = np.exp(log_mean), np.exp(log_dispersion)
    y = np.array([mean * np.exp(z * min(np.sqrt(dispersion * mean ** (power - 2)), 1))])
    expected, block = compound(mean, dispersion, power, most=8000), Tweedie(1.0)
    np.testing.assert_allclose(block.cdf(y, mean, dispersion, power), expected.cdf(y), atol=1e-7)
    found = log_density(
        Tweedie(exp(ETA), FLAT, FLAT, name="t"), y, intercept=log_mean, **{"t.dispersion": dispersion, "t.power": power}
    )
    assert found == pytest.approx(expected.logpdf(y)[0], abs=1e-8)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 3000), st.floats(0.02, 0.98), st.floats(-2, 12))
def test_the_beta_binomials_distribution_function(trials, probability, log_precision):
    precision, y = np.exp(log_precision), np.linspace(0, trials, 12).round()
    mass = stats.betabinom.pmf(np.arange(trials + 1), trials, probability * precision, (1 - probability) * precision)
    found = BetaBinomial(0.5, 1).cdf(y, probability, trials, precision)
    np.testing.assert_allclose(found, mass.cumsum()[y.astype(int)], atol=1e-6)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([0.0, 2020.0]))
def test_coxs_partial_likelihood_with_ties(seed, centre):
    rng = np.random.default_rng(seed)
    x, time, event = rng.normal(size=12), rng.integers(0, 6, 12), np.append(rng.random(11) < 0.6, True)
    at_risk = (time >= time[:, None]) @ np.exp(0.8 * x)
    found = log_density(CoxPH(exp(Linear("x", FLAT)), event="d"), time, {"x": x + centre, "d": event}, x=0.8)
    assert found == pytest.approx((0.8 * x - np.log(at_risk))[event].sum(), abs=1e-9)


def test_a_censored_time_counts_by_its_survival():
    event, expected = np.array([0, 1, 0, 1, 1, 0]), CASES["Weibull"][3]
    found = log_density(Weibull(exp(ETA), 1.7, Column("status") > 1), AMOUNTS, {"status": event + 1}, intercept=0.7)
    assert found == pytest.approx(np.where(event, expected.logpdf(AMOUNTS), expected.logsf(AMOUNTS)).sum())


def test_fractional_poisson_counts():
    found = log_density(Poisson(exp(ETA), fractional=True), AMOUNTS, intercept=0.7)
    assert found == pytest.approx(stats.gamma.logpdf(RATE, AMOUNTS + 1).sum())


RNG = np.random.default_rng(1)
SIMULATED = pd.DataFrame({"x": RNG.normal(size=600)})
MEAN = np.exp(0.5 * SIMULATED["x"].to_numpy())
TIMES, CENSORING = RNG.weibull(2, 600) / MEAN**0.5, RNG.uniform(0, 2, 600)
SIMULATED["event"] = TIMES < CENSORING
LINE = Intercept() + Linear("x")


@pytest.mark.parametrize(
    "likelihood, y",
    [
        (Weibull(exp(LINE), event="event"), np.minimum(TIMES, CENSORING)),
        (CoxPH(exp(Linear("x")), event="event"), np.minimum(TIMES, CENSORING)),
        (CoxPH(exp(Linear("x"))), np.ceil(8 * TIMES)),
        (Tweedie(exp(LINE)), RNG.gamma(RNG.poisson(MEAN**0.5), MEAN**0.5)),
        (Hurdle(Gamma(exp(LINE))), RNG.gamma(2, MEAN) * (RNG.random(600) < 0.5)),
        (ZeroInflated(Poisson(exp(LINE))), RNG.poisson(2 * MEAN) * (RNG.random(600) < 0.5)),
        (Ordinal(Linear("x")), np.digitize(np.log(MEAN) + RNG.logistic(size=600), [-1, 0.5])),
    ],
    ids=["Weibull", "Cox", "Cox with ties", "Tweedie", "Hurdle", "ZeroInflated", "Ordinal"],
)
def test_the_pit_is_uniform_despite_censoring_and_point_masses(likelihood, y):
    fit = EmpiricalBayes(Model(likelihood), random_state=0).fit(SIMULATED, y)
    assert abs(fit.summary().loc["x", "mean"] - 0.5) < 3 * fit.summary().loc["x", "sd"] < 0.3
    assert stats.kstest(diagnostics.pit(fit, n_draws=100)["pit"], "uniform").pvalue > 0.01


@pytest.mark.filterwarnings("ignore:intercept moves with")
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("block, link", [(StudentT, lambda eta: eta), (Gamma, exp), (Tweedie, exp), (Weibull, exp)])
def test_default_priors_follow_the_units(block, link, unit):
    y = TIMES[:150] * (SIMULATED["event"][:150] if block is Tweedie else 1)
    first, second = (
        EmpiricalBayes(Model(block(link(LINE))), random_state=0).fit(SIMULATED[:150], s * y) for s in (1, unit)
    )
    # Far from a time of 1, Weibull's intercept truly hangs on its shape.
    assert second.converged_
    assert [note[:15] for note in second.warnings_] == ["intercept moves"] * (block is Weibull)
    np.testing.assert_allclose(second.predict_response() / unit, first.predict_response(), rtol=0.01)


def test_large_zero_inflated_counts_are_not_taken_for_overdispersion():
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(2, 200 * MEAN)) * (rng.random(600) < 0.7)
    counts = NegativeBinomial(exp(LINE), exp(Intercept(FLAT, name="size")))
    fit = EmpiricalBayes(Model(ZeroInflated(counts, expit(Intercept(FLAT, name="zero"))))).fit(SIMULATED, y)
    assert fit.summary().loc["zero", "mode"] == pytest.approx(special.logit(np.mean(y == 0)), abs=0.01)


TABLE = pd.DataFrame({"d": [1, 2, 1], "zero": 0, "n": 5, "p": [1.5, 2.5, 1.5]}, index=list("abc"))


@pytest.mark.parametrize(
    "likelihood, y, message",
    [
        (Gamma(exp(ETA)), [1, 0, 2], "In y, row 'b'.*must be positive.*Tweedie"),
        (Hurdle(Gamma(exp(ETA))), [0, -1, 2], "In y, row 'b'.*must be positive"),
        (Tweedie(exp(ETA)), [1, 0, -2], "row 'c'.*negative"),
        (Tweedie(exp(ETA), power=2.0), [1, 0, 2], "'tweedie.power'.*between 1.0 and 2.0"),
        (Tweedie(exp(ETA), power="p"), [1, 0, 2], "column 'p', row 'b'.*not a power from 1 to 2"),
        (BetaProportion(expit(ETA)), [0.2, 1, 0.3], "row 'b'.*strictly between"),
        (BetaBinomial(expit(ETA), "n"), [1, 6, 2], "row 'b'.*more than the trials, in column 'n'"),
        (BetaBinomial(expit(ETA), exp(ETA)), [1, 1, 2], "`trials` must be a column"),
        (ZeroInflated(Poisson(exp(ETA))), [0, 0.5, 2], "row 'b'.*whole number"),
        (ZeroInflated(exp(ETA)), [0, 1, 2], r"as in ZeroInflated\(Poisson"),
        (Hurdle(elgm.Gaussian(ETA)), [0, 1, 2], "wraps a likelihood of counts"),
        (Hurdle(Poisson(exp(ETA), response="n"), response="d"), None, "differ in `response`"),
        (Weibull(exp(ETA), event="d"), [1, 1, 2], "column 'd', row 'b'.*1 for an event"),
        (Weibull(exp(ETA)), [1, 0, 2], "row 'b'.*must be positive"),
        (CoxPH(exp(Linear("p"))), [1, -1, 2], "row 'b'.*negative"),
        (CoxPH(exp(Linear("p")), "zero"), [1, 1, 2], "none in column 'zero'"),
        (CoxPH(exp(Linear()), Column("d") > 1), [1, 1, 2], "also the response 'd'"),
        (Ordinal(Linear("p")), ["low", "high", "low"], "row 'a'.*has no order"),
        (Ordinal(Linear("p")), [1, 2.5, 3], "row 'b'.*not a whole number"),
        (Ordinal(Linear("p")), [1, np.nan, 3], "row 'b'.*missing"),
        (Ordinal(Linear("p")), [1, 1, 1], "2 to 200 different"),
        (Ordinal(Linear("p"), classes=["low", "high"]), ["low", "high", "mid"], "row 'c'.*not among the classes"),
        (Ordinal(Linear("p"), [1, 0]), [1, 2, 3], "2 ascending `thresholds`"),
    ],
)
def test_bad_input_is_refused(likelihood, y, message):
    with pytest.raises(ValueError, match=message):
        EmpiricalBayes(Model(likelihood)).fit(TABLE, y)

"""The zoo's models that show a likelihood or a prior."""

from itertools import accumulate

import numpy as np
from scipy import stats

import elgm
from elgm import IID, Column, Flat, Formula, Hyperparameter, Intercept, Linear, Model, Normal, PCSigma, exp, expit
from tests.zoo.scoring import Case, table

FLAT, WIDE = Flat(), Normal(0, 10)


def _case(likelihood, eta, data, names, **options):
    return Case(Model(likelihood, outputs={"eta": eta}), data, data.iloc[:, 0], names, **options)


def owls():
    eta = Formula("food * parent + arrival", FLAT) + IID("nest", sigma=FLAT)
    calls = elgm.NegativeBinomial(Column("brood") * exp(eta), size=exp(Formula("food", FLAT, name="dispersion")))
    likelihood = elgm.ZeroInflated(calls, probability=expit(Formula("food", FLAT, name="zero")))
    return _case(likelihood, eta, table("owls"), {"sd_nest": "nest.sigma"}, variant="all_integrated")


def arabidopsis():
    eta = Formula("nutrient + clipping + rack", FLAT) + IID("population", sigma=FLAT)
    zero = Formula("nutrient + rack", FLAT, name="zero") + IID("population", sigma=FLAT, name="barren")
    likelihood = elgm.Hurdle(elgm.NegativeBinomial(exp(eta), size=FLAT), probability=expit(zero))
    names = {"sd_population": "population.sigma", "sd_population_zero": "barren.sigma", "size": "negativebinomial.size"}
    return _case(likelihood, eta, table("arabidopsis"), names, variant="all_integrated")


def chicks():
    eta = Formula("day + day:diet", FLAT) + IID("chick", sigma=FLAT)
    return _case(elgm.Gamma(exp(eta), FLAT), eta, table("chicks"), {"sd_chick": "chick.sigma", "shape": "gamma.shape"})


def gasoline():
    eta = Formula("endpoint", FLAT) + IID("crude", sigma=FLAT)
    names = {"sd_crude": "crude.sigma", "precision": "betaproportion.precision"}
    return _case(elgm.BetaProportion(expit(eta), FLAT), eta, table("gasoline"), names)


def hearing():
    eta = Formula("loud + noise", FLAT) + IID("child", sigma=FLAT)
    names = {"sd_child": "child.sigma", "precision": "betabinomial.precision"}
    return _case(elgm.BetaBinomial(expit(eta), "trials", FLAT), eta, table("hearing"), names)


def cod():
    eta = (
        Intercept(FLAT) + Linear({"depth": "depth", "I(depth^2)": Column("depth") ** 2}, FLAT) + IID("year", sigma=FLAT)
    )
    names = {"sd_year": "year.sigma", "dispersion": "tweedie.dispersion", "power": "tweedie.power"}
    return _case(elgm.Tweedie(exp(eta), FLAT, FLAT), eta, table("cod"), names)


def wine():
    """By maximum likelihood: what is not integrated out is a hyperparameter."""
    data = table("wine").eval("temperaturewarm = temperature == 'warm'").eval("contactyes = contact == 'yes'")
    steps = [Hyperparameter("lowest", FLAT), *(Hyperparameter(f"gap{j}", FLAT, "positive") for j in range(3))]
    fixed = ["temperaturewarm", "contactyes"]
    eta = sum(Hyperparameter(column, FLAT) * Column(column) for column in fixed) + IID("judge", sigma=FLAT)

    def more(fit):
        found, modes = fit.hyperparameters_, fit.summary()["mode"].filter(like="judge[")
        thresholds = found[[step.name for step in steps]].cumsum().to_numpy()
        return {"thresholds": thresholds, "fixed": found[fixed], "judge": modes.rename(lambda name: name[6:-1])}

    return _case(elgm.Ordinal(eta, list(accumulate(steps))), eta, data, {"sd_judge": "judge.sigma"}, more=more)


def rats():
    data = table("rats").eval("time = time / 100")
    eta = Formula("treated + male", WIDE) + IID("litter", sigma=PCSigma(2, 0.05))
    likelihood = elgm.Weibull(exp(eta), shape=stats.lognorm(1), event="event")
    return _case(likelihood, eta, data, {"sd_litter": "litter.sigma", "shape": "weibull.shape"})


def kidney():
    eta = Formula("age + female + GN + AN + PKD", WIDE) + IID("patient", sigma=PCSigma(2, 0.5))
    return _case(elgm.CoxPH(exp(eta), event="event"), eta, table("kidney"), {"sd_patient": "patient.sigma"})


def orthodont():
    eta = Formula("age * female", Normal(0, 100)) + IID("child", sigma=stats.halfnorm(scale=5))
    likelihood = elgm.StudentT(eta, scale=stats.halfnorm(scale=2.5), df=stats.gamma(2, scale=10))
    names = {"sd_child": "child.sigma", "scale": "studentt.scale"}
    return _case(
        likelihood, eta, table("orthodont"), names, more=lambda _, draws: {"log_df": np.log(draws["studentt.df"])}
    )


def schools():
    def more(fit, draws):
        return {f"mean[{school}]": values for school, values in enumerate(fit.evaluate(draws).T, 1)}

    eta = Intercept(stats.norm(0, 5)) + IID("school", sigma=stats.halfcauchy(scale=5))
    return _case(elgm.Gaussian(eta, sigma="se"), eta, table("schools"), {"sd_school": "school.sigma"}, more=more)

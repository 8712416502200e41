"""Prevalence in 30 villages, from a test whose sensitivity and specificity are uncertain, checked against NUTS."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special

from elgm import IID, NUTS, Beta, Binomial, HalfNormal, Hyperparameter, Intercept, LaplaceImportance, Model, expit


def simulate(rng):
    villages = pd.DataFrame({"village": range(30), "tested": rng.integers(150, 400, 30)})
    villages["truth"] = np.sort(special.expit(rng.normal(-1.7, 0.7, 30)))
    villages["positive"] = rng.binomial(villages.tested, 0.85 * villages.truth + 0.05 * (1 - villages.truth))
    return villages


def build_model():
    # In a validation study the test found 85 of 100 known cases, and cleared 380 of 400 known non-cases.
    sensitivity = Hyperparameter("sensitivity", Beta(1 + 85, 1 + 15))
    specificity = Hyperparameter("specificity", Beta(1 + 380, 1 + 20))
    prevalence = expit(Intercept() + IID("village", sigma=HalfNormal(1)))
    positive = sensitivity * prevalence + (1 - specificity) * (1 - prevalence)
    return Model(Binomial(positive, trials="tested"), outputs={"prevalence": prevalence})


def draw(villages, fit, nuts):
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.6), width_ratios=[3, 1], layout="constrained")
    for shift, label, estimator in ((-0.15, "LaplaceImportance", fit), (0.15, "NUTS", nuts)):
        mean, lower, upper = estimator.predict(interval=0.95, expression="prevalence")
        left.errorbar(villages.village + shift, mean, [mean - lower, upper - mean], fmt=".", label=label)
        specificity = estimator.sample(2000)["specificity"]
        right.hist(specificity, np.linspace(0.91, 0.99, 17), density=True, histtype="step", linewidth=1.5)
    left.plot(villages.village, villages.truth, "k_", markersize=14, label="truth")
    left.plot(villages.village, villages.positive / villages.tested, "x", color="0.4", label="share testing positive")
    left.set(title="Prevalence, with 95% intervals", xlabel="village", ylim=0)
    left.legend()
    right.set(title="Specificity", ylabel="posterior density")
    return figure


def main():
    villages, model = simulate(np.random.default_rng(1)), build_model()
    fit = LaplaceImportance(model, random_state=0).fit(villages, villages.positive)
    nuts = NUTS(model, n_draws=2000, random_state=0).fit(villages, villages.positive)

    villages["mean"], villages["sd"] = fit.predict(return_std=True, expression="prevalence", n_draws=4000)
    villages["nuts_mean"], villages["nuts_sd"] = nuts.predict(return_std=True, expression="prevalence")
    print(fit.summary().loc[["sensitivity", "specificity", "village.sigma"]].round(3))
    return fit, nuts, villages, draw(villages, fit, nuts)


if __name__ == "__main__":
    fit, nuts, results, figure = main()
    figure.savefig("imperfect_test.png", dpi=80)

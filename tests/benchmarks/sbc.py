"""Simulation-based calibration: draw from the priors, simulate, fit, and rank the truth among the draws.

    python -m tests.benchmarks.sbc [DATA SETS OF EACH KIND] [FIRST SEED] [KIND ...]

Each fit is also set beside a long run of NUTS. It is wrong if a parameter's or a fitted mean's mean is off by over
0.25 sds, or its sd by over 25%, by more than three Monte Carlo errors. It is silent if it gave no warning.
"""

import sys
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import elgm
from elgm.model.evaluation import Evaluator
from elgm.model.model import bind
from tests.benchmarks.sbc_models import KINDS

DRAWS, REFERENCE_DRAWS = 4000, 12_000
ESTIMATORS = {
    "EmpiricalBayes": elgm.EmpiricalBayes,
    "AGHQ": elgm.AGHQ,
    "PCAAGHQ": elgm.PCAAGHQ,
    "LaplaceImportance": elgm.LaplaceImportance,
    "Auto": elgm.Auto,
    "NUTS": lambda model, **settings: elgm.NUTS(model, DRAWS, **settings),
}


def simulate(model, X, seed):
    truth, rng = model.sample_prior(X, 1, scale="unconstrained", random_state=seed), np.random.default_rng([seed, 1])
    binding = bind(model, X, observed=False)
    [(name, likelihood)] = binding.structure.likelihoods.items()
    arguments = Evaluator.of_arguments(binding, binding.tables, name)(truth.to_numpy(), rng)
    return truth.iloc[0], likelihood.sample(rng, **arguments)[0]


def quantities(fit, n_draws):
    draws = fit.sample(n_draws, scale="unconstrained")
    fitted = fit.evaluate(draws)
    if isinstance(fit, elgm.EmpiricalBayes):
        # A grid's nodes are no marginal, so its hyperparameters are judged as `summary` describes them.
        for name, marginal in elgm.marginals.hyperparameter_marginals(fit, scale="unconstrained").items():
            draws[name] = marginal.sample(n_draws, random_state=0)
    return np.hstack([draws, fitted])


def worst_errors(values, exact, effective):
    """Of a mean and of a log sd, each less three times its Monte Carlo error."""
    noise = np.sqrt(1 / len(values) + 1 / effective)
    kurtosis = np.maximum(stats.kurtosis(values, fisher=False), stats.kurtosis(exact, fisher=False))
    means = abs(values.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0) - 3 * noise
    # The noise of an sd is known only where the tails are moderate. Elsewhere the spread of the middle 95% stands in.
    sds = abs(np.log(values.std(axis=0) / exact.std(axis=0))) - 1.5 * noise * np.sqrt(kurtosis - 1)
    widths = [np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0) for draws in (values, exact)]
    return means.max(), np.where(kurtosis < 30, sds, abs(np.log(widths[0] / widths[1])) - 6 * noise).max()


def trial(kind, seed):
    model, X = kind()
    truth, y = simulate(model, X, len(KINDS) * seed + KINDS.index(kind))
    with warnings.catch_warnings(action="ignore"):
        reference = elgm.NUTS(model, REFERENCE_DRAWS, target_ess=2000, max_draws=60_000, random_state=seed + 10**6)
        exact, rows = quantities(reference.fit(X, y), REFERENCE_DRAWS), []
        for name, estimator in ESTIMATORS.items():
            fit = estimator(model, random_state=seed).fit(X, y)
            values = quantities(fit, DRAWS)
            ranks = (values[:, : len(truth)] < truth.to_numpy()).mean(axis=0)
            is_hyper = np.arange(len(truth)) >= len(truth) - len(fit.hyperparameters_)
            mean, sd = worst_errors(values, exact, min(reference.diagnostics_["min_ess"], REFERENCE_DRAWS))
            is_wrong = mean > 0.25 or sd > np.log(1.25)
            rows.append(
                {"kind": kind.__name__, "seed": seed, "estimator": name, "mean error": mean, "sd error": sd}
                | {f"{level}% latent": np.mean(abs(ranks[~is_hyper] - 0.5) < level / 200) for level in (50, 95)}
                | {"95% hyper": np.mean(abs(ranks[is_hyper] - 0.5) < 0.475), "rank": ranks[-1]}
                | {"warned": bool(fit.warnings_), "wrong": is_wrong, "wrong and silent": is_wrong and not fit.warnings_}
                | {"sampled": getattr(fit, "method_", "") == "nuts", "reference converged": reference.converged_}
            )
    return rows


def main(count=60, first=0, *names):
    seeds = range(int(first), int(first) + int(count))
    trials = [
        joblib.delayed(trial)(kind, seed) for kind in KINDS if kind.__name__ in names or not names for seed in seeds
    ]
    table = pd.DataFrame([row for rows in joblib.Parallel(n_jobs=-1)(trials) for row in rows])
    shares = table.drop(columns=["kind", "seed", "rank", "mean error", "sd error"]).groupby("estimator", sort=False)
    uniformity = table.groupby("estimator")["rank"].agg(lambda ranks: stats.kstest(ranks, "uniform").pvalue)
    print(f"Per cent, over {len(trials)} data sets; and the p-value of uniform ranks for the last hyperparameter")
    print((100 * shares.mean()).round(1).assign(p=uniformity.round(3)).to_string())
    for column in ("warned", "wrong", "wrong and silent"):
        by_kind = 100 * table.pivot_table(column, "kind", "estimator", sort=False)
        print(f"\nPer cent {column}\n{by_kind.round(1).to_string()}")
    missed = table[table["wrong and silent"] & table["estimator"].isin(["LaplaceImportance", "Auto", "NUTS"])]
    print(missed[["kind", "seed", "estimator", "mean error", "sd error"]].round(2).to_string(index=False))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""How often intervals hold the truth, in small countries simulated from the model.

python -m tests.benchmarks.calibration [--countries 100]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import elgm
import naomi
from naomi.simulate.country import simulate_country

LEVELS = (0.5, 0.8, 0.95)
# A full grid on 24 hyperparameters is out of reach, so AGHQ varies the first five along the Cholesky axes.
ESTIMATORS = {
    "EmpiricalBayes, uncorrected": (elgm.EmpiricalBayes, {"correction": False}),
    "EmpiricalBayes": (elgm.EmpiricalBayes, {}),
    "AGHQ, k = 3 on 5 axes": (elgm.AGHQ, {"k": [3] * 5 + [1] * 19}),
    "PCAAGHQ, 5 components": (elgm.PCAAGHQ, {"n_components": 5}),
    "LaplaceImportance": (elgm.LaplaceImportance, {}),
}


def district_rates(tables, evaluate, parameters):
    """Prevalence, coverage and incidence at ages 15-49, with a row for each draw and a column for each district."""
    strata = tables["strata"]
    rho, alpha, incidence = (evaluate(parameters, name) for name in ("prevalence", "art_coverage", "incidence"))
    people = (strata["population"] * strata["age_15to49"]).to_numpy()

    def mean(value, weight):
        sums = (
            (people * x).reshape(len(parameters), len(tables["districts"]), -1).sum(axis=2)
            for x in (value * weight, weight)
        )
        return np.divide(*sums)

    return {
        "prevalence": mean(rho, np.ones_like(rho)),
        "coverage": mean(alpha, rho),
        "incidence": mean(incidence, 1 - rho),
    }


def study(seed):
    """For one country: the share of districts inside each interval, by estimator and indicator."""
    country = simulate_country(6 + seed % 7, seed)
    tables = naomi.Prepare(**country.options).fit_transform(country.read_inputs())
    rows = []
    for label, (kind, settings) in ESTIMATORS.items():
        with warnings.catch_warnings(action="ignore"):
            fit = kind(naomi.SimplifiedModel(), random_state=seed, **settings).fit(tables)
        truth = district_rates(tables, fit.evaluate, country.parameters.to_frame().T)
        for indicator, draws in district_rates(tables, fit.evaluate, fit.sample(1000)).items():
            distance = abs(2 * (draws < truth[indicator]).mean(axis=0) - 1)
            held = {f"{level:.0%}": (distance <= level).mean() for level in LEVELS}
            rows.append({"estimator": label, "indicator": indicator, "converged": fit.converged_, **held})
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--countries", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    results = pd.concat(Parallel(arguments.jobs)(delayed(study)(seed) for seed in range(arguments.countries)))
    groups = results.groupby(["indicator", "estimator"], sort=False)
    print((100 * groups.mean()).sort_index(level=0, sort_remaining=False).round(1).to_string())
    print("Largest standard errors, in points:", (100 * groups.sem().max()).round(1).to_dict())


if __name__ == "__main__":
    main()

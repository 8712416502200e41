"""The default's check must not cry wolf: its alarms, over many seeds, on fits that are known to be right.

python -m tests.benchmarks.alarms [SEEDS] [CASE ...]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

import elgm
import naomi
from tests.references import case_tables

CASES = ["binary", "counts", "zones", "dhs2010", "malawi", "full-zones", "full-malawi"]


def problem(case, seed):
    if case not in ("binary", "counts"):
        return naomi.FullModel() if case.startswith("full") else naomi.SimplifiedModel(), case_tables(case), None
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"group": np.arange(2500) % 50, "x": rng.standard_normal(2500)})
    eta = 0.5 * X["x"] + 0.7 * rng.standard_normal(50)[X["group"]]
    predictor = elgm.Intercept() + elgm.Linear("x") + elgm.IID("group")
    if case == "binary":
        return elgm.Model(elgm.Binomial(elgm.expit(predictor))), X, rng.binomial(1, special.expit(eta))
    return elgm.Model(elgm.Poisson(elgm.exp(predictor))), X, rng.poisson(np.exp(eta))


def main(seeds=20, *cases):
    for case in cases or CASES:
        alarms, others, mended, start = 0, 0, 0, time.process_time()
        for seed in range(int(seeds)):
            model, X, y = problem(case, seed)
            with warnings.catch_warnings(action="ignore"):
                fit = elgm.LaplaceImportance(model, random_state=seed).fit(X, y)
            passed = fit.diagnostics_.get("check_passed", False)
            alarms, others = alarms + (not passed), others + (passed and bool(fit.warnings_))
            mended += fit.diagnostics_.get("reweighted", False)
            if fit.warnings_:
                print(f"  seed {seed}: {fit.warnings_}", flush=True)
        seconds = (time.process_time() - start) / int(seeds)
        print(f"{case}: {alarms} alarms, {others} other warnings, {mended} reweighted; {seconds:.1f} CPU s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Mixed models, `EmpiricalBayes` against GPBoost. Run it on a quiet machine:

    python -m tests.benchmarks.mixed [ROW...]

It needs the `benchmarks` extra, or GPBOOST_PYTHON naming an interpreter that has gpboost. Each fit runs in a new
process on one thread, and each figure is the median of REPEATS (3). `fit` is the time from the arrays to the estimates,
in which we load our kernels, and `again` that of a second fit, for fits of under a second. `process` adds the imports
and making the data to `fit`. Times are CPU seconds, and memory is the process's peak resident size.

GPBoost maximises over the coefficients where we integrate over them, and estimates the determinant of crossed effects
from random vectors. So the estimates differ a little: the gaps are given in our standard errors.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

# Rows, covariates, the levels of each random intercept, the response, and the most that the ratio of times may be.
ROWS = [
    (2_000, 3, [100], "binary", 1.0),
    (100_000, 3, [10_000], "poisson", 0.5),
    (100_000, 40, [1_000], "binary", 0.5),
    (1_000_000, 3, [50_000], "binary", 0.5),
    (75_000, 3, [3_000, 1_100], "binary", 0.5),
    (200_000, 3, [10_000, 5_000], "binary", 1.0),
]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def simulate(n_rows, n_covariates, levels, response):
    rng = np.random.default_rng(0)
    covariates = rng.standard_normal((n_rows, n_covariates))
    groups = np.column_stack([rng.integers(count, size=n_rows) for count in levels])
    eta = 0.3 + covariates @ rng.normal(0, 0.5 / np.sqrt(n_covariates), n_covariates)
    for count, group in zip(levels, groups.T, strict=True):
        eta += rng.normal(0, 0.6, count)[group]
    y = rng.poisson(np.exp(eta)) if response == "poisson" else rng.random(n_rows) < 1 / (1 + np.exp(-eta))
    return covariates, groups, y.astype(float)


def ours(covariates, groups, y, response):
    from elgm import IID, Binomial, EmpiricalBayes, Flat, Intercept, Linear, Model, Poisson, exp, expit

    start = time.process_time()
    names, factors = [f"x{j}" for j in range(covariates.shape[1])], [f"g{j}" for j in range(groups.shape[1])]
    table = pd.DataFrame(covariates, columns=names, copy=False).assign(**dict(zip(factors, groups.T, strict=True)))
    eta = sum((IID(factor, sigma=Flat()) for factor in factors), Intercept(Flat()) + Linear(names, Flat()))
    fit = EmpiricalBayes(Model(Poisson(exp(eta)) if response == "poisson" else Binomial(expit(eta), 1))).fit(table, y)
    seconds, peak = time.process_time() - start, usage()
    assert fit.converged_, fit.verdict_
    posterior, wanted = fit.posterior_, ["intercept", *names]
    sigma = fit.hyperparameters_[[f"{factor}.sigma" for factor in factors]].to_numpy()
    summary = fit.summary().loc[wanted]
    errors = [*summary["sd"], *(sigma * np.sqrt(np.diag(posterior.optimum.covariance)))]
    return {"fit": seconds, **peak, "estimates": [*summary["mean"], *sigma], "errors": errors}


def gpboost(covariates, groups, y, response):
    from gpboost import GPModel

    start = time.process_time()
    likelihood = "poisson" if response == "poisson" else "bernoulli_logit"
    model = GPModel(group_data=groups, likelihood=likelihood, num_parallel_threads=1)
    model.fit(y=y, X=np.column_stack([np.ones(len(y)), covariates]))
    seconds, peak = time.process_time() - start, usage()
    estimates = [*np.asarray(model.get_coef())[0], *np.sqrt(np.asarray(model.get_cov_pars())[0])]
    return {"fit": seconds, **peak, "estimates": estimates}


def usage():
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return {"process": time.process_time(), "MiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit}


def measure(fitter, row, repeats):
    python = os.environ.get("GPBOOST_PYTHON", sys.executable) if fitter is gpboost else sys.executable
    command = [python, "-m", __spec__.name, "--fit", fitter.__name__, str(row)]
    runs = [subprocess.check_output(command, env=os.environ | ONE_THREAD, text=True) for _ in range(repeats)]
    return sorted((json.loads(run.splitlines()[-1]) for run in runs), key=lambda run: run["fit"])[repeats // 2]


def main(rows):
    repeats = int(os.environ.get("REPEATS", 3))
    table = {}
    for row in rows:
        n_rows, n_covariates, levels, response, target = ROWS[row - 1]
        measure(ours, min(row, 5), 1)  # Compiles, if this is the first run.
        mine, theirs = measure(ours, row, repeats), measure(gpboost, row, repeats)
        gaps = abs(np.subtract(mine["estimates"], theirs["estimates"])) / mine["errors"]
        name = f"{n_rows:,} x {n_covariates}, {' by '.join(map(str, levels))}, {response}"
        table[name] = {("fit", "target"): target}
        for figure in ("fit", "again", "process", "MiB"):
            own, other = mine.get(figure, np.nan), theirs.get(figure, np.nan)
            table[name] |= {(figure, "ours"): own, (figure, "GPBoost"): other, (figure, "ratio"): own / other}
        table[name]["worst gap", "coefficients"] = gaps[: n_covariates + 1].max()
        table[name]["worst gap", "sds"] = gaps[n_covariates + 1 :].max()
    print(pd.DataFrame(table).round(3).to_string())


def fit_here(fitter, row):
    *shape, response, _ = ROWS[row - 1]
    data = simulate(*shape, response)
    with warnings.catch_warnings(action="ignore"):
        result = fitter(*data, response)
        return result | ({"again": fitter(*data, response)["fit"]} if result["fit"] < 1 else {})


if __name__ == "__main__":
    if sys.argv[1:2] == ["--fit"]:
        print(json.dumps(fit_here({"ours": ours, "gpboost": gpboost}[sys.argv[2]], int(sys.argv[3]))))
    else:
        main([int(row) for row in sys.argv[1:]] or range(1, len(ROWS) + 1))

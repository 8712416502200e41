"""CoxPH by EmpiricalBayes at two sizes, each fit in a process of its own: `python -m tests.benchmarks.cox`.

The targets are a minute and 2 GiB for 100,000 rows on one thread, at a cost that grows with the rows.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil

from elgm import IID, CoxPH, EmpiricalBayes, Linear, Model, exp

COEFFICIENTS = pd.Series([0.5, -0.3, 0.2, 0.0, 0.1], list("abcde"))
FRAILTY_SD = 0.5
# Rows, and levels of the frailty.
SIZES = [(10_000, 0), (100_000, 0), (10_000, 100), (100_000, 100), (100_000, 1000), (10_000, 5000), (100_000, 50_000)]


def simulate(n_rows, n_groups):
    """Weibull times with no ties, of which about a third are censored."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n_rows, len(COEFFICIENTS))), columns=COEFFICIENTS.index)
    eta, X["group"] = X.to_numpy() @ COEFFICIENTS, np.arange(n_rows) % max(n_groups, 1)
    if n_groups:
        eta += rng.normal(0, FRAILTY_SD, n_groups)[X["group"]]
    times, censoring = rng.weibull(1.5, n_rows) * np.exp(-eta / 1.5), rng.exponential(2.5, n_rows)
    return X.assign(event=times < censoring), np.minimum(times, censoring)


def fit(n_rows, n_groups):
    X, y = simulate(n_rows, n_groups)
    eta = Linear(list(COEFFICIENTS.index)) + (IID("group") if n_groups else 0)
    start, used = time.perf_counter(), time.process_time()
    result = EmpiricalBayes(Model(CoxPH(exp(eta), event="event")), random_state=0).fit(X, y)
    times = {"fit s": time.perf_counter() - start, "fit CPU s": time.process_time() - used}
    found = result.summary().loc[COEFFICIENTS.index]
    error = (abs(found["mean"] - COEFFICIENTS) / found["sd"]).max()
    sigma = result.hyperparameters_.get("group.sigma", np.nan)
    return times | {"converged": result.converged_, "worst error, sds": error, "sigma": sigma}


def measure(n_rows, n_groups):
    command = [sys.executable, "-m", __spec__.name, str(n_rows), str(n_groups)]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=subprocess.PIPE)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"{' '.join(command)} exited with {process.returncode}")
    whole = {"process s": time.perf_counter() - start, "GiB": peak / 2**30}
    return {"rows": n_rows, "groups": n_groups} | whole | json.loads(process.stdout.read())


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(fit(*map(int, sys.argv[1:]))))
    else:
        measure(1000, 10)  # Compiles the kernels, if they are not cached.
        print(pd.DataFrame([measure(*size) for size in SIZES]).round(2).to_string(index=False))

"""Fits every model of the zoo, scores it, and times the Laplace models against their reference programs.

python -m tests.benchmarks.zoo [NAME ...]

A name is a model's, or "matern" for the large fields. Times are on one thread. The references need R, with glmmTMB,
mgcv and ordinal. The exit status is 1 if a model misses its tolerances.
"""

import os
import re
import shutil
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import elgm
from tests.shared import SHARED
from tests.zoo import builders, scoring


def timed(function):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function()
    return result, time.perf_counter() - wall, time.process_time() - cpu


def run_model(name, case):
    """A Laplace model's time is the median of three fits, as is its reference program's."""
    sampled = scoring.reference(name)["kind"] == "mcmc"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runs = [timed(lambda: scoring.estimator(name, case).fit(case.X, case.y)) for _ in range(1 if sampled else 3)]
    fit, wall, cpu = sorted(runs, key=lambda run: run[2])[len(runs) // 2]
    errors = scoring.errors(name, case, fit).fillna(np.inf)
    return {
        "method": getattr(fit, "method_", type(fit).__name__),
        "seconds": wall,
        "CPU": cpu,
        "reference CPU": np.nan if sampled else reference_seconds(name),
        "converged": fit.converged_,
        "worst / tolerance": errors.max(),
        "in": errors.idxmax(),
    }


def reference_seconds(name):
    if shutil.which("Rscript") is None:
        return np.nan
    command = ["Rscript", Path(__file__).with_name("zoo.R"), SHARED / "zoo", name]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    seconds, log_laplace = map(float, subprocess.check_output(command, env=environment, text=True).split())
    # mgcv's criterion has constants of its own.
    if "mgcv" not in (expected := scoring.reference(name))["source"]:
        assert abs(log_laplace - expected["log_laplace"]) < 0.01, f"R fitted another model than {name}"
    return seconds


def survey(n_sites, side):
    """Binomial data in the unit square, drawn from the model, on a mesh of about `side` squared vertices."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(n_sites, 3)), columns=["x", "y", "wetness"])
    mesh = elgm.Mesh.around(X[["x", "y"]], max_edge=2**0.5 / (side - 11), margin=0.15 if side > 50 else 0.7)
    truth = elgm.Model(elgm.Gaussian(elgm.Matern(["x", "y"], mesh, sigma=1.0, range=0.2), 1.0))
    field = truth.evaluate(X, truth.sample_prior(X, 1, random_state=0))[0]
    return X, rng.binomial(10, special.expit(X["wetness"] - 1.5 + field)), mesh


def large_field(X, y, mesh):
    """The fit's time includes loading the kernels and locating the sites."""
    eta = elgm.Formula("wetness") + elgm.Matern(["x", "y"], mesh)
    fit, wall, cpu = timed(lambda: elgm.EmpiricalBayes(elgm.Model(elgm.Binomial(elgm.expit(eta), 10))).fit(X, y))
    found = {"sites": len(X), "vertices": len(mesh.vertices), "seconds": wall, "CPU": cpu, "GiB": peak_memory()}
    return found | {"converged": fit.converged_, **fit.hyperparameters_}


def peak_memory():
    """Linux's own figure, as `getrusage` there would count the parent's."""
    status = Path("/proc/self/status")
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**20 if status.exists() else np.nan


def main(names):
    models = {name: build for name, build in sorted(builders().items()) if name in names or not names}
    if unknown := set(names) - {*models, "matern"}:
        sys.exit(f"The zoo has no {sorted(unknown)}.")
    table = pd.DataFrame({name: run_model(name, build()) for name, build in models.items()}).T.infer_objects()
    if models:
        print(table.round(2).to_string(), flush=True)
    if "matern" in names or not names:
        rows = []
        for data in (survey(10_000, 32), survey(100_000, 100)):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # A process for each, to measure its memory.
                row, wall, _ = timed(lambda data=data, pool=pool: pool.submit(large_field, *data).result())
            rows.append(row | {"process seconds": wall})
        print("\nThe true range is 0.2, and the true sigma 1.", pd.DataFrame(rows).round(2).to_string(), sep="\n")
    return int(bool(models) and not ((table["worst / tolerance"] <= 1) & table["converged"]).all())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""Fits every model of the zoo, scores it, and times the Laplace models against their reference programs.

python -m tests.benchmarks.zoo [NAME ...]

A name is a model's, or "matern" for the large fields. Times are on one thread. The references need R, with glmmTMB,
mgcv and ordinal. The exit status is 1 if a model misses its tolerances.
"""

import os
import resource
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


def large_field(n_sites, side):
    """A binomial survey of a known surface in the unit square, on a mesh of about `side` squared vertices."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(n_sites, 3)), columns=["x", "y", "wetness"])
    waves = rng.normal(size=(200, 2)) / np.sqrt(rng.chisquare(2, (200, 1)))
    truth = sum(np.cos(X[["x", "y"]].to_numpy() @ wave * 8**0.5 / 0.2 + rng.uniform(0, 7)) for wave in waves) / 10
    y = rng.binomial(10, special.expit(X["wetness"] - 1.5 + truth))

    def fit():
        mesh = elgm.Mesh.around(X[["x", "y"]], max_edge=2**0.5 / (side - 11), margin=0.15 if side > 50 else 0.5)
        eta = elgm.Formula("wetness") + elgm.Matern(["x", "y"], mesh)
        return elgm.EmpiricalBayes(elgm.Model(elgm.Binomial(elgm.expit(eta), 10))).fit(X, y), len(mesh.vertices)

    (result, n_vertices), wall, cpu = timed(fit)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)
    found = {"sites": n_sites, "vertices": n_vertices, "seconds": wall, "CPU": cpu, "GiB": peak}
    return found | {"converged": result.converged_, **result.hyperparameters_}


def main(names):
    models = {name: build for name, build in sorted(builders().items()) if name in names or not names}
    if unknown := set(names) - {*models, "matern"}:
        sys.exit(f"The zoo has no {sorted(unknown)}.")
    table = pd.DataFrame({name: run_model(name, build()) for name, build in models.items()}).T.infer_objects()
    if models:
        print(table.round(2).to_string(), flush=True)
    if "matern" in names or not names:
        rows = []
        for size in ((10_000, 32), (100_000, 100)):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # A process for each, to measure its memory.
                row, wall, _ = timed(lambda size=size, pool=pool: pool.submit(large_field, *size).result())
            rows.append(row | {"process seconds": wall})
        print("\nThe true range is 0.2, and the true sigma 1.", pd.DataFrame(rows).round(2).to_string(), sep="\n")
    return int(bool(models) and not ((table["worst / tolerance"] <= 1) & table["converged"]).all())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""NUTS against NumPyro's, in the smallest bulk effective sample size per CPU second, with warm-up.

    python -m tests.benchmarks.numpyro_peer [--search] [--seeds N] [MODEL ...]

NUMPYRO_PYTHON names an interpreter that has numpyro and pandas. Try JAX 0.4.30 too, which is faster on small models.
Each side makes 4,000 draws in four chains, in double
precision on one thread. NumPyro's time is that of its compiled chains alone. Ours is that of the whole `fit`, with its
tracing, its search for the mode and its diagnostics, once the kernels are loaded. `--search` tries every
parameterisation of numpyro_models.py, and otherwise the first is used, which was the best.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import elgm
from elgm.inference.mcmc.convergence import assess
from tests.shared import SHARED
from tests.zoo import builders, scoring

# A centring or a form of the field, and then the mass matrix: "block" is dense in all but the field.
VARIANTS = {
    "toenail": ["0.5/block", "0.5/diagonal", "0/block", "0.25/block", "0.75/block", "1/block"],
    "lip": ["0/block", "0/diagonal", "0/dense", "0.5/dense", "0.5/block", "0.75/block", "1/block"],
    "trees": ["1/block", "1/diagonal", "0/block", "0.5/block", "cells/block"],
    "sp500": ["loop/block", "loop/diagonal", "fourier/block", "centred/block"],
}
ONE_THREAD = {"XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false", "OPENBLAS_NUM_THREADS": "1", "NPROC": "1"}


def run_numpyro(name, variant, seed):
    python = os.environ.get("NUMPYRO_PYTHON", sys.executable)
    with tempfile.TemporaryDirectory() as folder:
        out, script = Path(folder, "run.npz"), Path(__file__).with_name("numpyro_models.py")
        command = [python, script, SHARED / "zoo", name, variant, str(seed), out]
        subprocess.run(command, env=os.environ | ONE_THREAD, check=True)
        with np.load(out) as run:
            draws, seconds, gradients = run["draws"], float(run["seconds"]), int(run["gradients"])
    # The first parameter is the intercept, and a model that is not the zoo's would show there.
    expected = scoring.reference(name)["fixed"]["intercept"]
    assert abs(draws[..., 0].mean() - expected["mean"]) < 0.5 * expected["sd"], f"{name} {variant} is wrong"
    return {"ESS": assess(draws).ess.min(), "CPU s": seconds, "gradients": gradients}


def run_ours(name, seed):
    case = builders()[name]()
    with warnings.catch_warnings(action="ignore"):
        elgm.NUTS(case.model, 1, n_chains=1, n_warmup=20, max_draws=1).fit(case.X, case.y)
        began = time.process_time()
        found = elgm.NUTS(case.model, 4000, max_draws=4000, random_state=seed).fit(case.X, case.y).diagnostics_
    return {"ESS": found["min_ess"], "CPU s": time.process_time() - began, "gradients": found["n_gradients"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"any of {', '.join(VARIANTS)}")
    parser.add_argument("--search", action="store_true")
    parser.add_argument("--seeds", type=int, default=3, help="the figures are means over this many runs")
    arguments = parser.parse_args()
    for name in arguments.models or VARIANTS:
        seeds, variants = range(arguments.seeds), VARIANTS[name][: None if arguments.search else 1]
        runs = {f"NumPyro {v}": [run_numpyro(name, v, seed) for seed in seeds] for v in variants}
        runs["elgm"] = [run_ours(name, seed) for seed in seeds]
        table = pd.DataFrame({label: pd.DataFrame(rows).mean() for label, rows in runs.items()}).T
        table["ESS/s"] = table["ESS"] / table["CPU s"]
        table["over NumPyro's best"] = table["ESS/s"] / table["ESS/s"].drop("elgm").max()
        print(f"\n{name}\n{table.round(2).to_string()}", flush=True)


if __name__ == "__main__":
    main()

"""The programs that the benchmark measures against: TMB and glmmTMB, each run by R on one thread.

On Debian they need: apt-get install r-base-dev r-cran-tmb r-cran-glmmtmb r-cran-jsonlite
"""

import hashlib
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from tests.benchmarks.tmb.data import HYPERPARAMETER_START, template_inputs

SOURCES = Path(__file__).parent / "tmb"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "elgm-benchmark"
NEEDS = "The baselines need: apt-get install r-base-dev r-cran-tmb r-cran-glmmtmb r-cran-jsonlite"
COMPILE = 'TMB::compile("naomi.cpp", flags = "-O2 -g0", framework = "TMBad", safebounds = FALSE)'


def run_tmb(tables, nodes):
    """Fit Naomi by empirical Bayes in TMB, then evaluate the Laplace approximation at some nodes.

    Parameters
    ----------
    tables : dict of DataFrame
        From ``naomi.Prepare``.
    nodes : DataFrame
        One row a node, one column for each of the 24 hyperparameters, on the unconstrained scale.

    Returns
    -------
    dict
        ``seconds`` is the sum of ``stages``: ``tape`` (MakeADFun), ``optimise`` (nlminb) and ``hessian`` (optimHess
        over the hyperparameters). Compiling, starting R, sdreport and drawing are not counted.
        ``seconds_per_node`` is the mean time of one evaluation, without its gradient, and
        ``node_log_laplace`` holds the values, less that at the optimum.
        ``optimum`` is a Series of all parameters by name. Also ``converged``, ``iterations`` and ``version``.
    """
    data, labels = template_inputs(tables)
    request = {
        "library": str(compiled_template()),
        "data": {name: plain(value) for name, value in data.items()},
        "latent_sizes": {block: len(elements) for block, elements in labels.items()},
        "hyperparameters": HYPERPARAMETER_START,
        "nodes": nodes[list(HYPERPARAMETER_START)].to_dict("list"),
    }
    answer = ask_r("fit_naomi.R", request)
    optimum = {name: answer["mode"][name][0] for name in HYPERPARAMETER_START}
    for block, elements in labels.items():
        optimum.update(zip([f"{block}[{element}]" for element in elements], answer["mode"].get(block, []), strict=True))
    return {
        "seconds": sum(answer["stages"].values()),
        "seconds_per_node": answer["node_seconds"] / len(nodes),
        "node_log_laplace": np.array(answer["at_nodes"], float) - answer["log_laplace"],
        "optimum": pd.Series(optimum),
        **{key: answer[key] for key in ["stages", "converged", "iterations", "version"]},
    }


def run_glmmtmb(frame, formula, family):
    """Fit a mixed model with ``glmmTMB(formula, frame, family, REML = TRUE)``.

    Returns
    -------
    dict
        ``seconds`` of that call, ``log_likelihood`` (restricted), ``sds`` by grouping column (and ``residual`` for
        a Gaussian family), ``converged`` and ``version``.
    """
    return ask_r("fit_glmm.R", {"frame": frame.to_dict("list"), "formula": formula, "family": family})


def compiled_template():
    """The template's shared library, compiled once for each version of its source, R and TMB."""
    versions = rscript("-e", 'cat(R.version.string, format(packageVersion("TMB")), format(packageVersion("Matrix")))')
    source = (SOURCES / "naomi.cpp").read_text()
    library = CACHE / hashlib.sha256((source + COMPILE + versions).encode()).hexdigest()[:16] / "naomi.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            Path(scratch, "naomi.cpp").write_text(source)
            rscript("-e", COMPILE, cwd=scratch)
            Path(scratch, "naomi.so").rename(library)
    return library


def plain(value):
    if not sparse.issparse(value):
        return np.asarray(value, float).tolist()
    entries = sparse.coo_array(value)
    return {"i": entries.row.tolist(), "j": entries.col.tolist(), "x": entries.data.tolist(), "shape": entries.shape}


def ask_r(script, request):
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "request.json").write_text(json.dumps(request, allow_nan=False))
        rscript(str(SOURCES / script), "request.json", "answer.json", cwd=scratch)
        return json.loads(Path(scratch, "answer.json").read_text())


def rscript(*arguments, cwd=None):
    if not shutil.which("Rscript"):
        raise RuntimeError(f"Rscript was not found. {NEEDS}")
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(["Rscript", *arguments], cwd=cwd, env=one_thread, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"R failed:\n{done.stderr[-3000:]}\n{NEEDS}")
    return done.stdout

"""The benchmark. Run it on a quiet machine:

    python -m tests.benchmarks [speed] [default] [pca] [scale] [large] [glmm] [accuracy]

With no argument it runs every part. `speed` and `glmm` need R: see baselines.py.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import elgm
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.parallel.workers import one_blas_thread
from elgm.model.compilation import compile_problem
from elgm.model.model import bind
from naomi import SimplifiedModel
from tests.benchmarks.baselines import run_glmmtmb, run_tmb
from tests.benchmarks.measure import fit_case, run_command, seconds, show
from tests.references import INDICATORS, case_tables, reference_parameters, reference_values, score
from tests.shared import CASES, shared_path

PAPER_NODES = 6561
PAPER_GRID = {"k": 3, "n_components": 8}


def speed():
    case, tables = shared_path("cases", "malawi.toml"), case_tables("malawi")
    fit = elgm.EmpiricalBayes(SimplifiedModel(), n_jobs=-1).fit(tables)
    nodes = elgm.PCAAGHQ(SimplifiedModel(), n_components=4, random_state=0).fit(tables)
    tmb = run_tmb(tables, nodes.sample(20, scale="unconstrained"))
    gap = (tmb["optimum"] - fit.summary(scale="unconstrained")["mode"]) / reference_parameters("malawi")["sd_at_mode"]
    steps = step_costs(fit)
    print(f"Solver: {fit.solver_}.")
    print(f"TMB: fit {tmb['seconds']:.1f} s, node {1e3 * tmb['seconds_per_node']:.0f} ms.")
    print(f"Its optimum is within {gap.abs().max(skipna=False):.4f} sd of ours.")
    print(f"The floor for {PAPER_NODES} nodes on one core: {PAPER_NODES * steps['factor'] / 1e3:.1f} s.")
    show("Milliseconds on one core", {"ms": steps})

    rows = {
        "eb": fit_case(case, "--method", "eb", "--no-report", repeats=5),
        "pca-aghq": fit_case(case, "--method", "pca-aghq", "--k", 3, "--n-components", 8, "--no-report", repeats=3),
        "importance": fit_case(case, "--method", "importance", "--no-report", repeats=5),
        "importance, with report": fit_case(case, "--method", "importance"),
        "nuts": fit_case(case, "--method", "nuts", "--no-report", "--draws", 4000, repeats=3),
    }
    rows["eb, in a running program"] = {"fit": seconds(lambda: fit.fit(tables), 5)}
    for name, row in rows.items():
        count = PAPER_NODES if name == "pca-aghq" else 0
        row["x TMB"] = (tmb["seconds"] + count * tmb["seconds_per_node"]) / row["fit"]
    show("malawi, seconds", rows)


def default():
    """What the check and the solver cost the default fit.

    They take turns, as the machine's speed drifts. The seed changes too, as some seeds lead to a longer check.
    """
    tables = case_tables("malawi")
    variants = {"default": {}, "no check": {"check": False}, "no CHOLMOD": {"solver": "scipy"}}

    def timed(seed, settings):
        fit = elgm.LaplaceImportance(SimplifiedModel(), n_jobs=-1, random_state=seed, **settings)
        return seconds(partial(fit.fit, tables))

    with warnings.catch_warnings(action="ignore"):
        times = pd.DataFrame([{name: timed(seed, own) for name, own in variants.items()} for seed in range(6)])
    ratios = times.div(times["default"], axis=0)
    show(
        "malawi, in a running program: medians", {"seconds": times[1:].median(), "of the default": ratios[1:].median()}
    )


def step_costs(fit):
    workspace, optimum = Laplace(fit.posterior_.problem).workspace, fit.posterior_.optimum
    workspace.value(optimum.mode, optimum.theta)
    hessian, solver = workspace.hessian(), workspace.solver
    factor = solver.factorise(hessian)
    inverse = factor.selected_inverse()
    steps = {
        "value and gradient": lambda: workspace.value(optimum.mode, optimum.theta),
        "Hessian": workspace.hessian,
        "factor": lambda: solver.factorise(hessian),
        "solve": lambda: factor.solve(optimum.mode),
        "selected inverse": factor.selected_inverse,
        "Hessian backwards": lambda: workspace.half_log_determinant_slope(inverse),
    }
    with one_blas_thread():
        costs = {name: 1e3 * seconds(step, 100) for name, step in steps.items()}
        return costs | {
            "tracing and planning": 1e3 * seconds(lambda: compile_problem(bind(fit.model, fit.X_fit_), fit.solver_), 5)
        }


def pca():
    """The paper's grid against the reference: the evidence for each number of components, and the moments."""
    tables, expected = case_tables("malawi"), reference_values("malawi")["pca_aghq"]["log_evidence_minus_k1"]
    base, rows = elgm.EmpiricalBayes(SimplifiedModel()).fit(tables).log_evidence_, {}
    for count in range(1, 9):
        fit = elgm.PCAAGHQ(SimplifiedModel(), 3, count, correction=False, n_jobs=-1).fit(tables)
        error = fit.log_evidence_ - base - expected[str(count)]
        rows[count] = {"error x 1000": 1e3 * error, "met": count == 5 or abs(error) < (0.01 if count <= 4 else 0.03)}
    show("PCA-AGHQ's log evidence against the reference (5 components are exempt, as two nearly tie)", rows)

    moments, reference = fit.summary(scale="unconstrained")[["mean", "sd"]], reference_parameters("malawi")
    theta, weight = fit.posterior_.mixture.theta, fit.posterior_.mixture.weight
    # The reference describes hyperparameters by the nodes alone, where `summary` gives their marginals.
    centre = weight @ theta
    moments.loc[fit.posterior_.problem.hyper_names] = np.column_stack([centre, np.sqrt(weight @ (theta - centre) ** 2)])
    errors = {k: ((moments[k] - reference[f"pca_{k}"]) / reference["sd_at_mode"]).abs().max() for k in moments}
    show("The worst errors of its moments, in sds (limit 0.02)", {"8 components": errors})
    if not all(row["met"] for row in rows.values()) or max(errors.values()) > 0.02:
        sys.exit("PCA-AGHQ does not match the reference.")


def fit_simulated(size, method, repeats=1):
    with tempfile.TemporaryDirectory() as scratch:
        run_command("simulate", "--districts", size, "--out", Path(scratch, "country"), "--seed", 1)
        return fit_case(Path(scratch, "country", "case.toml"), "--method", method, repeats=repeats)


def scale():
    rows = {size: fit_simulated(size, "eb", 3 if size == 32 else 1) for size in (32, 161, 320, 774)}
    table = pd.DataFrame(rows).drop("converged").astype(float)
    rows["774 / 32"] = (table[774] / table[32]).to_dict()
    rows["exponent"] = table.apply(lambda row: np.polyfit(np.log(list(table)), np.log(row), 1)[0], axis=1).to_dict()
    show("Empirical Bayes on simulated countries, with all outputs from 1,000 draws: seconds", rows)


def large():
    runs = [(161, "importance"), (774, "importance"), (161, "nuts"), (774, "nuts")]
    show("The slower methods on simulated countries: seconds", {run: fit_simulated(*run) for run in runs})


def glmm():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((100_000, 3)), columns=["a", "b", "c"])
    frame["group"] = rng.permutation(np.arange(len(frame)) % 10_000)
    eta = 0.3 + frame[["a", "b", "c"]] @ [0.4, -0.2, 0.1] + 0.6 * rng.standard_normal(10_000)[frame["group"]]
    frame["y"] = rng.poisson(np.exp(eta))
    flat = elgm.Flat()
    predictor = elgm.Intercept(flat) + elgm.Linear(["a", "b", "c"], flat) + elgm.IID("group", sigma=flat)
    fit = elgm.EmpiricalBayes(elgm.Model(elgm.Poisson(elgm.exp(predictor))))
    ours = seconds(lambda: fit.fit(frame, frame["y"]), 3)
    theirs = run_glmmtmb(frame, "y ~ a + b + c + (1 | group)", "poisson")
    rows = {
        "elgm": [ours, fit.log_laplace_, fit.hyperparameters_["group.sigma"]],
        "glmmTMB": [theirs["seconds"], theirs["log_likelihood"], theirs["sds"]["group"]],
    }
    show("Poisson, 100,000 rows and 10,000 groups", pd.DataFrame(rows, index=["seconds", "log Laplace", "sd"]))


def accuracy():
    model, shared = SimplifiedModel(), {"n_jobs": -1, "random_state": 0}
    estimators = {
        "EmpiricalBayes, uncorrected": elgm.EmpiricalBayes(model, correction=False, **shared),
        "EmpiricalBayes": elgm.EmpiricalBayes(model, **shared),
        "AGHQ, k = 3 on 5 axes": elgm.AGHQ(model, [3] * 5 + [1] * 19, **shared),
        "PCAAGHQ, uncorrected": elgm.PCAAGHQ(model, **PAPER_GRID, correction=False, **shared),
        "PCAAGHQ": elgm.PCAAGHQ(model, **PAPER_GRID, **shared),
        "LaplaceImportance": elgm.LaplaceImportance(model, **shared),
        "NUTS": elgm.NUTS(model, 4000, **shared),
    }
    for case in CASES:
        rows = {}
        for name, estimator in estimators.items():
            with warnings.catch_warnings(action="ignore"):
                taken = seconds(lambda: estimator.fit(case_tables(case)))  # noqa: B023
            scores = score(estimator, case)
            rows[name] = {f"{kind} {i[:7]}": scores[f"{i} {kind} error"] for kind in ("mean", "sd") for i in INDICATORS}
            rows[name] |= {key: value for key, value in scores.items() if "error" not in key} | {"fit s": taken}
            if name in ("LaplaceImportance", "NUTS"):
                print(case, name, estimator.diagnostics_, estimator.warnings_)
        show(f"{case}: errors against long MCMC, at 4,000 draws", rows)


PARTS = {part.__name__: part for part in (speed, default, pca, scale, large, glmm, accuracy)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()

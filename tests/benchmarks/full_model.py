"""The full model's accuracy and speed, and where the command's time goes. Run it on a quiet machine:

    python -m tests.benchmarks.full_model [accuracy] [speed] [large] [stages] [--reference FILE.elgm] [--seeds N]

`accuracy` sets each method beside a long run of NUTS on full-malawi. That run is kept in `--reference`, if it is given.
`speed` times whole processes there against the R package's, and needs R: see baselines.py.
`large` times the default on 774 districts, and `stages` both models by `eb`, on Malawi and on 774 districts.
"""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import elgm
import naomi
from naomi.cli.arguments import parse_arguments
from naomi.cli.methods import make_estimator
from naomi.outputs.frames import INDICATOR_KEY
from naomi.prepare.times import quarters
from tests.benchmarks.baselines import run_tmb
from tests.benchmarks.measure import fit_case, run_command, seconds, show
from tests.references import INDICATORS, case_tables
from tests.shared import shared_path

CASE = "full-malawi"
# The R package's whole run on this case took this many times as long as the benchmark's TMB fit, on one machine.
R_PACKAGE_IN_TMB_FITS = 12
REFERENCE_DRAWS = 20_000


def long_run(path):
    if path and path.exists():
        return naomi.load_fit(path)
    sampler = elgm.NUTS(
        naomi.FullModel(), REFERENCE_DRAWS, target_ess=2000, max_draws=60_000, n_jobs=-1, random_state=0
    )
    sampler.fit(case_tables(CASE))
    if path:
        naomi.save_fit(sampler, path)
    return sampler


def summaries(fit, n_draws):
    with warnings.catch_warnings(action="ignore"):
        return naomi.indicators(fit, n_draws)


def errors(table, exact):
    """Root mean squares over all areas, sexes and ages: of the mean's error in sds, and of the log ratio of sds."""
    rows = exact.merge(table, on=INDICATOR_KEY, suffixes=("_exact", ""))
    squares = {
        "mean": ((rows["mean"] - rows["mean_exact"]) / rows["se_exact"]) ** 2,
        "sd": np.log(rows["se"] / rows["se_exact"]) ** 2,
    }
    return {kind: own.groupby([rows["indicator"], rows["time"]]).mean() ** 0.5 for kind, own in squares.items()}


def accuracy(arguments):
    tables, sampler = case_tables(CASE), long_run(arguments.reference)
    print(f"NUTS: {sampler.verdict_} {sampler.diagnostics_}")
    exact = summaries(sampler, REFERENCE_DRAWS).query(f"indicator in {INDICATORS} and se > 0")
    exact["time"] = exact["calendar_quarter"].map({code: f"T{time}" for time, code in quarters(tables).items()})
    exact = exact[exact["time"].isin(["T1", "T2"])]

    def fitted(estimator, **settings):
        return estimator(naomi.FullModel(), n_jobs=-1, random_state=0, **settings).fit(tables)

    found = {
        "the R package's own summaries": pd.read_csv(shared_path("reference", CASE, "indicators.csv.gz")),
        "its method, 4,000 draws": summaries(fitted(elgm.EmpiricalBayes, correction=False), 4000),
        "eb, 4,000 draws": summaries(fitted(elgm.EmpiricalBayes), 4000),
    }
    found["importance, 4,000 draws"] = summaries(fitted(elgm.LaplaceImportance), 4000)
    for seed in range(arguments.seeds):
        default = make_estimator(parse_arguments(["fit", CASE, "--out=unused", f"--seed={seed}"]), tables)
        taken = seconds(partial(default.fit, tables))
        print(f"The default, seed {seed}, in {taken:.1f} s: {default.verdict_} {default.warnings_}")
        found |= {f"default, seed {seed}, {n:,} draws": summaries(default, n) for n in (1000, 4000)}
    measured = {name: errors(table, exact) for name, table in found.items()}
    for kind, title in ("mean", "Error of the means, in sds (the default's target is 0.05)"), ("sd", "Error of log sd"):
        show(f"{title}: root mean square", {name: own[kind] for name, own in measured.items()})


def speed(arguments):
    simplified = case_tables("malawi")
    nodes = elgm.EmpiricalBayes(naomi.SimplifiedModel()).fit(simplified).sample(1, scale="unconstrained")
    baseline = R_PACKAGE_IN_TMB_FITS * run_tmb(simplified, nodes)["seconds"]
    case = shared_path("cases", f"{CASE}.toml")
    rows = {"eb": fit_case(case, "--method", "eb", repeats=3), "the default": fit_case(case, repeats=3)}
    for row, target in zip(rows.values(), (30, 12), strict=True):
        row |= {"times faster": baseline / row["process"], "target": target}
    show(f"{CASE}, with calibration, 1,000 draws and the report, in seconds. The R package: {baseline:.0f}", rows)


def large(arguments):
    with tempfile.TemporaryDirectory() as scratch:
        run_command("simulate", "--districts", 774, "--out", Path(scratch, "country"), "--seed", 1)
        row = fit_case(Path(scratch, "country", "case_full.toml"))
    show("774 districts, the full model by the default (targets: 600 s and 4 GiB)", {"the default": row})


def stages(arguments):
    with tempfile.TemporaryDirectory() as scratch:
        run_command("simulate", "--districts", 774, "--out", Path(scratch, "country"), "--seed", 1)
        cases = {name: (shared_path("cases", f"{name}.toml"), 5) for name in ("malawi", CASE)}
        cases |= {f"774, {name}": (Path(scratch, "country", f"{name}.toml"), 1) for name in ("case", "case_full")}
        rows = {name: fit_case(case, "--method", "eb", "--no-report", repeats=n) for name, (case, n) in cases.items()}
    show("Seconds by `eb`. `prepare` overlaps the imports, and `outputs` includes elgm's summary and draws", rows)


PARTS = {part.__name__: part for part in (accuracy, speed, large, stages)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--seeds", type=int, default=12)
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    for name in arguments.parts or PARTS:
        PARTS[name](arguments)

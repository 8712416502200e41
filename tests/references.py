"""The shared cases as prepared tables, their reference values, and the score of a fit against their MCMC runs."""

import functools
import json
import runpy
import tempfile
from pathlib import Path

import pandas as pd

import naomi
from naomi.outputs.files import writers
from naomi.outputs.summarise import summarise
from tests.shared import shared_path

INDICATORS = ["prevalence", "art_coverage", "incidence", "art_current"]


def write_tables(results, folder):
    for name, write in writers(results).items():
        write(folder / name)


def prepare(path):
    case = naomi.read_case(path)
    return naomi.Prepare(**case.options).fit_transform(naomi.read_inputs(**case.files))


@functools.cache
def case_tables(case):
    return prepare(shared_path("cases", f"{case}.toml"))


def reference_parameters(case):
    return pd.read_csv(shared_path("reference", case, "parameters.csv"), index_col="name")


def reference_values(case):
    return json.loads(shared_path("reference", case, "values.json").read_text())


def score(fit, case, n_draws=4000):
    """The shared scorer's figures for the files that the command would write."""
    with tempfile.TemporaryDirectory() as folder:
        write_tables(summarise(fit, n_draws), Path(folder))
        return runpy.run_path(str(shared_path("score.py")))["score"](Path(folder), shared_path("reference", case))


def worst(scores, kind):
    """The largest of the scores whose names end in `kind`, such as "mean error"."""
    return max(value for name, value in scores.items() if name.endswith(kind))

"""What `fit.json` says about a fit."""

import math
import os
import platform
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import cast

import numpy as np
import pandas as pd

import elgm
from naomi.outputs.results import Record
from naomi.outputs.verdict.agreement import compare_with_data
from naomi.outputs.verdict.checks import FitFacts, assess
from naomi.outputs.verdict.sentences import for_the_record
from naomi.outputs.verdict.totals import Total
from naomi.prepare.neighbours import without_neighbours
from naomi.prepare.notes import method_notes
from naomi.prepare.times import is_full

METHODS = {
    "eb": "EmpiricalBayes",
    "aghq": "AGHQ",
    "pca-aghq": "PCAAGHQ",
    "importance": "LaplaceImportance",
    "nuts": "NUTS",
    "auto": "Auto",
}
_ADVISED = re.compile(r"\bAuto\b|LaplaceImportance( or check\(\))?|(?:(?<=se )|(?<=or ))NUTS")
_PACKAGES = ["elgm", "numpy", "scipy", "pandas", "numba", "scikit-learn", "scikit-sparse"]


def describe_fit(estimator: elgm.Estimator, n_draws: int, found: list[str], caveats: list[str]) -> Record:
    """The part of the record that the fitted estimator knows.

    `found` are warnings about the results as a whole, and `caveats` those about some of their rows.
    """
    tables = estimator.X_fit_
    name = type(estimator).__name__
    settings = {key: value for key, value in estimator.get_params(deep=False).items() if key != "model"}
    switched_off = tables["effects"][~tables["effects"]["included"]]
    advice = map(_with_flags, estimator.warnings_)
    record = {
        "method": {known: method for method, known in METHODS.items()}.get(name, name),
        **({"method_": estimator.method_} if hasattr(estimator, "method_") else {}),
        "model": "full" if is_full(tables) else "simplified",
        "converged": estimator.converged_,
        "verdict": _with_flags(estimator.verdict_),
        "log_evidence": getattr(estimator, "log_evidence_", None),
        "solver": estimator.solver_,
        "seed": settings.pop("random_state", None),
        "options": {**settings, "draws": n_draws},
        "warnings": list(dict.fromkeys([*tables["warnings"]["message"], *advice, *found, *caveats])),
        "notes": [*method_notes(tables), *caveats],
        "effects_switched_off": dict(zip(switched_off["effect"], switched_off["reason"], strict=True)),
        "districts_without_neighbours": without_neighbours(tables),
        "spectrum_version": tables["settings"].iloc[0].get("spectrum_version") or None,
        "diagnostics": estimator.diagnostics_,
        "versions": versions(),
    }
    return {key: as_json(value) for key, value in record.items()}


def _with_flags(message: str) -> str:
    """elgm advises by naming its classes, and the command's users need the flags."""
    flags = {name: f"--method {method}" for method, name in METHODS.items()}
    return _ADVISED.sub(lambda found: flags[found[0].split()[0]], message)


def describe_verdict(
    record: Mapping[str, object], tables: Mapping[str, pd.DataFrame], fitted: pd.DataFrame, totals: list[Total]
) -> dict[str, object]:
    """The part of the record that judges the fit, from the part that `describe_fit` gives."""
    assessment = for_the_record(assess(cast(FitFacts, record), tables, compare_with_data(fitted), totals))
    verdict = f"{record['verdict']} {assessment['headline']}."
    return {"verdict": verdict, "assessment": assessment, "national_totals": totals}


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that results depend on."""
    found, folders = {"python": platform.python_version()}, []
    for place in sys.path:
        with suppress(OSError):
            folders += os.listdir(place or ".")
    for package in _PACKAGES:
        # Installers name a folder after each version. importlib.metadata is slow to import, and to read its file.
        pattern = re.compile(rf"{package.replace('-', '_')}(?:-(.+)\.dist-info|(?:-.+)?\.egg-info)")
        match = next(filter(None, map(pattern.fullmatch, folders)), None)
        if version := match and (match[1] or import_module("importlib.metadata").version(package)):
            found[package] = version
    return found


def as_json(value: object) -> object:
    """A value in the types that strict JSON has. It has no infinity or NaN, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else repr(value)

"""What `fit.json` says about a fit."""

import math
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from naomi.outputs.folder import file_digest

METHODS = {
    "eb": "EmpiricalBayes",
    "aghq": "AGHQ",
    "pca-aghq": "PCAAGHQ",
    "importance": "LaplaceImportance",
    "nuts": "NUTS",
}
_PACKAGES = ["elgm", "numpy", "scipy", "pandas", "numba", "scikit-learn", "scikit-sparse"]


def describe_fit(estimator: Any, n_draws: int, result_warnings: list[str]) -> dict[str, Any]:
    """The part of the record that the fitted estimator knows."""
    tables = estimator.X_fit_
    name = type(estimator).__name__
    settings = {key: value for key, value in estimator.get_params(deep=False).items() if key != "model"}
    switched_off = tables["effects"][~tables["effects"]["included"]]
    record = {
        "method": {known: method for method, known in METHODS.items()}.get(name, name),
        "converged": estimator.converged_,
        "verdict": estimator.verdict_,
        "log_evidence": getattr(estimator, "log_evidence_", None),
        "solver": estimator.solver_,
        "seed": settings.pop("random_state", None),
        "options": {**settings, "draws": n_draws},
        "warnings": list(dict.fromkeys([*tables["warnings"]["message"], *estimator.warnings_, *result_warnings])),
        "effects_switched_off": dict(zip(switched_off["effect"], switched_off["reason"], strict=True)),
        "diagnostics": estimator.diagnostics_,
        "versions": versions(),
    }
    return as_json(record)


def describe_inputs(files: Mapping[str, Path | None]) -> dict[str, dict[str, str]]:
    """Each input's file name, and a digest of its content."""
    return {role: {"name": path.name, "sha256": file_digest(path)} for role, path in files.items() if path is not None}


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that results depend on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


def as_json(value: Any) -> Any:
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

"""Reads output folders, and refuses those that cannot be compared."""

import json
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS
from naomi.inputs.problems import InputError
from naomi.outputs.csv_files import unescape_text
from naomi.outputs.folder import FORMAT_VERSION, file_digest

INDICATORS = ["prevalence", "art_coverage", "incidence", "art_current"]
_KEY = ["indicator", "area_id", "sex", "age_group"]
_FILES = ["parameters.csv", "draws.npz", "indicators.csv", "exceedance.csv"]
_ADVICE = "Run `naomi fit` again."


@dataclass(frozen=True, eq=False)
class Run:
    """One folder. `exceedance` is for the finest strata, and `notes` are what a reader of its figures should know."""

    label: str
    method: str
    seconds: float
    notes: list[str]
    parameters: pd.DataFrame
    draws: pd.DataFrame
    indicators: pd.DataFrame
    exceedance: pd.Series

    @property
    def latent_names(self) -> list[str]:
        return list(self.parameters.index[self.parameters["kind"] == "latent"])


def read_runs(folders: list[Path]) -> list[Run]:
    """The folders, which must come from the same inputs and options, with their rows in the order of the first."""
    if len(folders) < 2:
        raise InputError("Give at least two output folders. The first is the one to compare against.")
    records = [_read_record(folder) for folder in folders]
    if problems := [
        f"{folder} cannot be compared with {folders[0]}: {difference}. Fit both from the same case file."
        for folder, record in zip(folders[1:], records[1:], strict=True)
        for difference in _differences(record, records[0])
    ]:
        raise InputError(problems)
    runs: list[Run] = []
    for folder, record, label in zip(folders, records, _labels(folders), strict=True):
        runs.append(_read_run(folder, record, label, runs[0] if runs else None))
    return runs


def _read_record(folder: Path) -> dict[str, Any]:
    path = folder / "fit.json"
    if missing := [name for name in ["fit.json", *_FILES] if not (folder / name).is_file()]:
        raise InputError(f"{folder} has no {missing[0]}. Give folders that `naomi fit` wrote.")
    try:
        record = json.loads(path.read_text(encoding="utf-8-sig"))
        is_newer = record["format_version"] > FORMAT_VERSION
        if not is_newer:
            record = {
                "method": str(record["method"]),
                "converged": bool(record["converged"]),
                "seconds": float(record["seconds"]["fit"]),
                "model_options": dict(record["model_options"]),
                "inputs": {role: (file["name"], file["sha256"]) for role, file in record["inputs"].items()},
                "files": dict(record["files"]),
            }
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not as `naomi fit` writes it: {fault}. {_ADVICE}") from error
    if is_newer:
        raise InputError(f"{path} is from a newer version of naomi. Upgrade to compare it.")
    return record


def _differences(record: dict[str, Any], first: dict[str, Any]) -> Iterator[str]:
    for role in sorted(record["inputs"].keys() | first["inputs"].keys()):
        (name, digest), (first_name, first_digest) = (r["inputs"].get(role, ("none", "")) for r in (record, first))
        if digest != first_digest:
            files = f"{name} has changed" if name == first_name else f"{name} against {first_name}"
            yield f"the {role} input differs ({files})"
    for option in sorted(record["model_options"].keys() | first["model_options"].keys()):
        values = [r["model_options"].get(option) for r in (record, first)]
        if _as_set(values[0]) != _as_set(values[1]):
            ours, theirs = ("not set" if value is None else json.dumps(value) for value in values)
            yield f"the [model] option {option} is {ours} against {theirs}"


def _as_set(value: Any) -> set[str]:
    """The order of a list of surveys or areas changes nothing."""
    return set(map(str, value if isinstance(value, list) else [] if value is None else [value]))


def _labels(folders: list[Path]) -> list[str]:
    """The shortest of their names, their paths, and their numbered paths that tells them apart."""
    for labels in ([folder.absolute().name for folder in folders], [str(folder) for folder in folders]):
        if len(set(labels)) == len(labels):
            return labels
    return [f"{label} ({number})" for number, label in enumerate(labels, 1)]


def _read_run(folder: Path, record: dict[str, Any], label: str, first: Run | None) -> Run:
    parameters = _read_table(folder / "parameters.csv", ["name"], ["mean", "sd"], ["kind"])
    if not parameters["kind"].isin(["latent", "hyper"]).all() or not (parameters["kind"] == "latent").any():
        raise InputError(f"{folder / 'parameters.csv'}: kind must be latent or hyper, with some latent. {_ADVICE}")
    indicators = _read_table(folder / "indicators.csv", _KEY, ["area_level", "mean", "se"])
    exceedance = _read_table(folder / "exceedance.csv", _KEY, ["probability"])["probability"]
    districts = indicators.query("area_level == area_level.max()").index.unique("area_id")
    rows = exceedance.index.to_frame()
    exceedance = exceedance[
        rows["area_id"].isin(districts) & rows["age_group"].isin(AGE_GROUPS) & (rows["sex"] != "both")
    ]
    if first is not None:
        parameters = _in_order(parameters, first.parameters.index, folder / "parameters.csv")
        indicators = _in_order(indicators, first.indicators.index, folder / "indicators.csv")
        exceedance = _in_order(exceedance, first.exceedance.index, folder / "exceedance.csv")
    draws = _read_draws(folder / "draws.npz", parameters.index)
    notes = [] if record["converged"] else ["did not converge"]
    notes += [f"{name} has changed" for name in _FILES if record["files"].get(name) != file_digest(folder / name)]
    return Run(label, record["method"], record["seconds"], notes, parameters, draws, indicators, exceedance)


def _read_table(path: Path, key: list[str], numbers: list[str], texts: list[str] | None = None) -> pd.DataFrame:
    labels = [*key, *(texts or [])]
    try:
        table = pd.read_csv(path, usecols=labels + numbers, dtype=str, keep_default_na=False)
    except ValueError as error:
        raise InputError(f"{path} is not as `naomi fit` writes it: {error}. {_ADVICE}") from error
    if "indicator" in key:
        table = table[table["indicator"].isin(INDICATORS)]
    if table.empty:
        raise InputError(f"{path} has no rows to compare. {_ADVICE}")
    for column in numbers:
        values = pd.to_numeric(table[column], errors="coerce").astype(float)
        if not (finite := np.isfinite(values)).all():
            row = finite.idxmin()
            raise InputError(f"{path}, row {row + 2}, column {column}: {table[column][row]!r} is no number. {_ADVICE}")
        table = table.assign(**{column: values})
    if (repeated := table.duplicated(key)).any():
        raise InputError(f"{path}, row {repeated.idxmax() + 2} repeats an earlier row. {_ADVICE}")
    return table.assign(**{column: table[column].map(unescape_text) for column in key}).set_index(key)


def _in_order(table: Any, index: pd.Index, path: Path) -> Any:
    if len(unmatched := index.symmetric_difference(table.index)):
        raise InputError(f"Only one of {path} and the first folder has a row for {unmatched[0]}. {_ADVICE}")
    return table.reindex(index)


def _read_draws(path: Path, names: pd.Index) -> pd.DataFrame:
    try:
        with open(path, "rb") as file:
            stored = np.load(file)
            draws = pd.DataFrame(stored["draws"].astype(float), columns=stored["names"].astype(str))[list(names)]
    except (ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} does not hold draws of the parameters in parameters.csv. {_ADVICE}") from error
    if len(draws) < 2 or draws.shape[1] != len(names) or not np.isfinite(draws.to_numpy()).all():
        raise InputError(f"{path} must hold at least 2 finite draws of each parameter. {_ADVICE}")
    return draws

"""Reads output folders, and refuses those that cannot be compared."""

import json
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS
from naomi.inputs.options import differing_options
from naomi.inputs.problems import InputError
from naomi.inputs.thresholds import ALWAYS_WRITTEN
from naomi.outputs.csv_files import unescape_text
from naomi.outputs.folder import FORMAT_VERSION, file_digest
from naomi.outputs.results import Record

INDICATORS = ["prevalence", "art_coverage", "incidence", "art_current"]
_KEY = ["indicator", "area_id", "sex", "age_group"]
_FILES = ["parameters.csv", "draws.npz", "indicators.csv", "exceedance.csv"]
_Table = TypeVar("_Table", pd.DataFrame, pd.Series)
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


def _read_record(folder: Path) -> Record:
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
                "calibration": record.get("calibration"),
                "files": dict(record["files"]),
            }
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not as `naomi fit` writes it: {fault}. {_ADVICE}") from error
    if is_newer:
        raise InputError(f"{path} is from a newer version of naomi. Upgrade to compare it.")
    return record


def _differences(record: Record, first: Record) -> Iterator[str]:
    for role in sorted(record["inputs"].keys() | first["inputs"].keys()):
        (name, digest), (first_name, first_digest) = (r["inputs"].get(role, ("none", "")) for r in (record, first))
        if digest != first_digest:
            files = f"{name} has changed" if name == first_name else f"{name} against {first_name}"
            yield f"the {role} input differs ({files})"
    yield from differing_options(record["model_options"], first["model_options"])
    if record["calibration"] != first["calibration"]:
        is_one = None in (record["calibration"], first["calibration"])
        yield "only one of them is calibrated" if is_one else "their [calibration] options differ"


def _labels(folders: list[Path]) -> list[str]:
    """The shortest of their names, their paths, and their numbered paths that tells them apart."""
    for labels in ([folder.absolute().name for folder in folders], [str(folder) for folder in folders]):
        if len(set(labels)) == len(labels):
            return labels
    return [f"{label} ({number})" for number, label in enumerate(labels, 1)]


def _read_run(folder: Path, record: Record, label: str, first: Run | None) -> Run:
    parameters = _read_table(folder / "parameters.csv", ["name"], ["mean", "sd"], ["kind"])
    if not parameters["kind"].isin(["latent", "hyper"]).all() or not (parameters["kind"] == "latent").any():
        raise InputError(f"{folder / 'parameters.csv'}: kind must be latent or hyper, with some latent. {_ADVICE}")
    key = _KEY + ["calendar_quarter"] * bool(record["model_options"].get("calendar_quarter_t2"))
    indicators = _read_table(folder / "indicators.csv", key, ["area_level", "mean", "se"])
    exceedance = _read_table(folder / "exceedance.csv", key, ["probability", "threshold"])["probability"]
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
        with pd.read_csv(path, usecols=labels + numbers, dtype=str, keep_default_na=False, chunksize=200_000) as pieces:
            table = pd.concat(map(_compared_rows, pieces))
    except ValueError as error:
        raise InputError(f"{path} is not as `naomi fit` writes it: {error}. {_ADVICE}") from error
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


def _compared_rows(rows: pd.DataFrame) -> pd.DataFrame:
    if "threshold" in rows:  # The case file may have added others.
        usual = rows["indicator"].map({name: own[0] for name, own in ALWAYS_WRITTEN.items()})
        rows = rows[~((pd.to_numeric(rows["threshold"], errors="coerce") - usual).abs() > 0)]
    return rows[rows["indicator"].isin(INDICATORS)] if "indicator" in rows else rows


def _in_order(table: _Table, index: pd.Index, path: Path) -> _Table:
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

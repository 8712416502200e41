"""The tables and draws of an output folder: writing them, and reading them back."""

import json
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import effective_n_jobs

from naomi.inputs.problems import InputError
from naomi.outputs.csv_files import unescape_text, write_csv
from naomi.outputs.folder import FORMAT_VERSION, file_digest
from naomi.outputs.frames import INDICATOR_COLUMNS, at_thresholds
from naomi.outputs.results import Record, Results
from naomi.outputs.summaries import SUMMARIES
from naomi.outputs.table_store import read_tables, write_tables

SAVED_FIT, DETAILS = "fit.elgm", "details.npz"
_IN_DETAILS = ("art_attendance", "parameters", "fitted", "chances", "calibration", "beside_data", "boundaries")
_OTHER_CSV_FILES = ("exceedance", "art_attendance", "parameters")
_PREPARED = "prepared "
_ADDED_BY_THE_FOLDER = ("format_version", "command", "files", "record_digest")
_MOST_THREADS = 4  # The disk keeps up with no more.
_AGAIN = "Run `naomi fit` again."


def count_threads(results: Results) -> int:
    """How many may write them."""
    return min(effective_n_jobs(results.info["options"].get("n_jobs")), _MOST_THREADS)


def writers(results: Results) -> dict[str, Callable[[Path], object]]:
    """For the four CSV files, the draws and the other tables, what writes each to a path. The largest come first."""
    prepared = {_PREPARED + name: table for name, table in results.tables.items()}
    names, draws = np.array(results.draws.columns.tolist(), dtype=str), results.draws.to_numpy()
    return {
        "indicators.csv": partial(write_csv, results.indicators),
        "draws.npz": partial(np.savez, names=names, draws=draws),
        DETAILS: partial(write_tables, prepared | {name: getattr(results, name) for name in _IN_DETAILS}),
        **{f"{name}.csv": partial(write_csv, getattr(results, name)) for name in _OTHER_CSV_FILES},
    }


def read_results(folder: Path, with_indicators: bool = True) -> Results:
    """The results in a folder from `naomi fit`, `calibrate` or `demo`. It loads no model, and reads no input file.

    `Results.indicators` has the 12 digits of its file, and is empty without `with_indicators`.

    Raises
    ------
    InputError
        If the folder is not such a one, or a file that is needed has been changed.
    """
    record = read_record(folder)
    try:
        details = read_tables(unchanged(folder, DETAILS, record))
        with np.load(unchanged(folder, "draws.npz", record)) as stored:
            draws = pd.DataFrame(stored["draws"], columns=stored["names"].tolist(), copy=False)
        indicators = (
            _read_indicators(unchanged(folder, "indicators.csv", record)) if with_indicators else pd.DataFrame()
        )
        return Results(
            tables={name.removeprefix(_PREPARED): own for name, own in details.items() if name.startswith(_PREPARED)},
            indicators=indicators,
            exceedance=at_thresholds(details["chances"], record["thresholds"]),
            draws=draws,
            info={key: value for key, value in record.items() if key not in _ADDED_BY_THE_FOLDER},
            **{name: details[name] for name in _IN_DETAILS},
        )
    except (KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"{folder} is not as `naomi fit` writes it ({error}). {_AGAIN}") from error


def read_record(folder: Path) -> Record:
    path = folder / "fit.json"
    if not path.is_file():
        raise InputError(f"{folder} has no fit.json. Give a folder that `naomi fit` wrote.")
    try:
        record = json.loads(path.read_text(encoding="utf-8-sig"))
        is_newer, has_details = record["format_version"] > FORMAT_VERSION, DETAILS in record["files"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not as `naomi fit` writes it ({error}). {_AGAIN}") from error
    if is_newer:
        raise InputError(f"{path} is from a newer version of naomi. Upgrade to read it.")
    if not has_details:
        raise InputError(
            f"{folder} is from an earlier version of naomi, which kept too little for this: it lacks {DETAILS}, with "
            f"the boundaries and the data that were fitted. Its own files are still good. {_AGAIN}"
        )
    return record


def unchanged(folder: Path, name: str, record: Record) -> Path:
    """The path of one of the folder's files, if it is as it was written."""
    path = folder / name
    if not path.is_file() or file_digest(path) != record["files"].get(name):
        fault = "has been changed since it was written" if path.is_file() else "is missing"
        raise InputError(f"{path} {fault}. Restore it from a copy, or run `naomi fit` again.")
    return path


def _read_indicators(path: Path) -> pd.DataFrame:
    types = dict.fromkeys(INDICATOR_COLUMNS, "category") | dict.fromkeys(SUMMARIES, "float") | {"area_level": "int"}
    table = pd.read_csv(path, dtype=types, na_filter=False)
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.rename_categories(unescape_text)
    return table

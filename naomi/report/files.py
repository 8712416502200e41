"""The report's three files: writing them with a fit, and again in a folder that has one."""

import shutil
from itertools import count
from pathlib import Path

from naomi.outputs.files import read_results
from naomi.outputs.folder import OutputError, file_digest, sealed_record, write_record
from naomi.outputs.results import Results
from naomi.outputs.staging import flush, staging_in
from naomi.report.figures import main_figures
from naomi.report.geopackage import write_geopackage
from naomi.report.language import Language
from naomi.report.page import render_page
from naomi.report.workbook import workbook

FILES = PAGE, WORKBOOK, GEOPACKAGE = "report.html", "results.xlsx", "results.gpkg"
_RECORD = "fit.json"


def write_report(results: Results, folder: Path, language: str) -> None:
    """Write the page, the workbook and the GeoPackage into a folder that does not have them."""
    figures, words = main_figures(results), Language(language)
    (folder / PAGE).write_text(render_page(figures, words), encoding="utf-8", newline="\n")
    (folder / WORKBOOK).write_bytes(workbook(figures, words))
    write_geopackage(figures, words, folder / GEOPACKAGE)


def rewrite_report(folder: Path, language: str) -> list[Path]:
    """Replace the three files, each in one step. Returns the copies that are kept of any that someone had changed."""
    results, record = read_results(folder), sealed_record(folder / _RECORD)
    if record is None:
        raise OutputError(f"{folder / _RECORD} has been changed. Restore it from a copy, or run `naomi fit` again.")
    kept: list[Path] = []
    try:
        with staging_in(folder) as staging:
            write_report(results, staging, language)
            for name in FILES:
                kept += _keep_if_changed(folder / name, record["files"].get(name))
                record["files"][name] = file_digest(staging / name)
                # The record follows each file at once, so that it is true if the next cannot be replaced.
                write_record(record, staging / _RECORD)
                _replace(staging, folder, [name, _RECORD])
    except OSError as error:
        name = Path(error.filename2).name if error.filename2 else "the report"
        raise OutputError(
            f"Cannot write {name} in {folder}: {error.strerror or error}. No file there is half-written. If one is "
            "open in another program, such as Excel or QGIS, close it and try again."
        ) from error
    return kept


def _keep_if_changed(path: Path, digest: str | None) -> list[Path]:
    if path.with_name(f"{path.name}-wal").exists():
        raise OutputError(f"{path} is open for editing, as in QGIS. Close it, and try again.")
    if not path.is_file() or file_digest(path) == digest:
        return []
    names = (path.with_stem(f"{path.stem}-edited-{number}") for number in count(1))
    copy = next(name for name in names if not name.exists())
    shutil.copy2(path, copy)
    return [copy]


def _replace(staging: Path, folder: Path, names: list[str]) -> None:
    for name in names:
        flush(staging / name)
    for name in names:
        (staging / name).replace(folder / name)

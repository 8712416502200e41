"""The report's three files: writing them with a fit, and again in a folder that has one."""

import shutil
import tempfile
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from naomi.outputs.files import read_results
from naomi.outputs.folder import OutputError, file_digest, sealed_record, write_record
from naomi.outputs.results import Record
from naomi.outputs.staging import flush, staging_in
from naomi.report.figures import Figures, main_figures
from naomi.report.geopackage import write_geopackage
from naomi.report.language import Language
from naomi.report.page import render_page
from naomi.report.workbook import write_workbook

FILES = PAGE, WORKBOOK, GEOPACKAGE = "report.html", "results.xlsx", "results.gpkg"
_RECORD = "fit.json"


class NotMade(OutputError):
    """The workbook or the GeoPackage could not be made, through no fault of the output folder."""


def write_page(figures: Figures, folder: Path, language: str) -> None:
    (folder / PAGE).write_bytes(render_page(figures, Language(language)).encode())


def write_workbook_and_map(figures: Figures, folder: Path, language: str) -> None:
    for name, content in _workbook_and_map(figures, Language(language)):
        (folder / name).write_bytes(content)


def rewrite_report(folder: Path, language: str) -> list[Path]:
    """Replace the three files, each in one step. Returns the copies that are kept of any that someone had changed."""
    results, record = read_results(folder), sealed_record(folder / _RECORD)
    if record is None:
        raise OutputError(f"{folder / _RECORD} has been changed. Restore it from a copy, or run `naomi fit` again.")
    if (folder / f"{GEOPACKAGE}-wal").exists():
        raise OutputError(f"{folder / GEOPACKAGE} is open for editing, as in QGIS. Close it, and try again.")
    figures, words = main_figures(results), Language(language)
    contents = {PAGE: render_page(figures, words).encode(), **dict(_workbook_and_map(figures, words))}
    try:
        with staging_in(folder) as staging:
            for name, content in contents.items():
                (staging / name).write_bytes(content)
                flush(staging / name)
            return [copy for name in contents for copy in _replace(name, staging, folder, record)]
    except OSError as error:
        name = Path(error.filename2).name if error.filename2 else "the report"
        raise OutputError(
            f"Cannot write {name} in {folder}: {error.strerror or error}. No file there is half-written. If one is "
            "open in another program, such as Excel or QGIS, close it and try again."
        ) from error


def _workbook_and_map(figures: Figures, language: Language) -> Iterator[tuple[str, bytes]]:
    for name, write in (WORKBOOK, write_workbook), (GEOPACKAGE, write_geopackage):
        try:
            # A GeoPackage is a database, which needs locks that a shared drive may refuse.
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
                write(figures, language, Path(scratch, name))
                content = Path(scratch, name).read_bytes()
        except OSError as error:
            raise NotMade(
                f"{name} could not be made in the folder for temporary files: {error.strerror or error}. Make room "
                "there or set TMPDIR to another, and run `naomi report` on the results."
            ) from error
        yield name, content


def _replace(name: str, staging: Path, folder: Path, record: Record) -> list[Path]:
    """The record follows each file at once, so that it is true even if the next cannot be replaced."""
    path, copies = folder / name, []
    if path.is_file() and file_digest(path) != record["files"].get(name):
        names = (path.with_stem(f"{path.stem}-edited-{number}") for number in count(1))
        copies.append(Path(shutil.copyfile(path, next(name for name in names if not name.exists()))))
    record["files"][name] = file_digest(staging / name)
    write_record(record, staging / _RECORD)
    flush(staging / _RECORD)
    (staging / name).replace(path)
    (staging / _RECORD).replace(folder / _RECORD)
    return copies

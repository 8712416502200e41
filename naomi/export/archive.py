"""Which files the zip holds, and writing it whole or not at all."""

import os
import secrets
import zipfile
from pathlib import Path

import pandas as pd

from naomi.export import metadata, settings
from naomi.inputs.problems import InputError
from naomi.outputs.csv_files import write_csv_to
from naomi.outputs.folder import OutputError
from naomi.outputs.results import Results
from naomi.prepare.times import is_full

# The zip's comment, by which a later export knows that it may replace the file.
_MARK = b"Written by naomi export"
_PURPOSES = {
    "indicators.csv": "Every indicator, by area, time, sex and age group",
    "art_attendance.csv": "People on ART, by where they live and where they attend. Not calibrated",
    "inputs_outputs.csv": "The data beside the estimates before calibration",
    "boundaries.geojson": "The areas' boundaries",
    "meta_area.csv": "The areas and their hierarchy",
    "meta_age_group.csv": "The age groups",
    "meta_period.csv": "The four times",
    "meta_indicator.csv": "The indicators",
    "fit/spectrum_calibration.csv": "Each region's totals in Spectrum, and before and after calibration",
    "fit/model_options.yml": "The model's areas, times and attendance options",
    "fit/data_options.yml": "The data that were fitted",
    "fit/calibration_options.yml": "The calibration that was made",
    "info/options.yml": "The case file's model options, as given",
    "info/calibration_options.yml": "The case file's calibration options, as given",
    "info/inputs.csv": "The input files",
    "info/packages.csv": "The software's versions",
    "notes.txt": "Your notes",
}


def write_zip(results: Results, path: Path, notes: str = "") -> None:
    """Write the zip. It replaces an earlier export, but no other file."""
    if not is_full(results.tables):
        raise InputError(
            "The R package's zip holds four times, and this fit has one. Add calendar_quarter_t2 and "
            "calendar_quarter_t3 to the case file, and fit again."
        )
    files = _files(results) | ({"notes.txt": notes} if notes else {})
    files["README.md"] = _readme(list(files), results)
    target = Path(os.path.realpath(path))
    partial = target.parent / f".naomi-partial-{secrets.token_hex(6)}.zip"
    try:
        _check_replaceable(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            _write(files, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise OutputError(f"Cannot write {path}: {error.strerror or error}. Choose another --out.") from error


def _files(results: Results) -> dict[str, pd.DataFrame | str]:
    areas = metadata.areas(results)
    return {
        "indicators.csv": results.indicators,
        "art_attendance.csv": metadata.labelled_flows(results.art_attendance, areas),
        "inputs_outputs.csv": metadata.labelled_data(results.beside_data, areas),
        "boundaries.geojson": metadata.boundaries(areas),
        "meta_area.csv": areas.drop(columns="geometry"),
        "meta_age_group.csv": metadata.age_groups(),
        "meta_period.csv": metadata.periods(results.tables),
        "meta_indicator.csv": metadata.indicators(results.tables),
        "fit/spectrum_calibration.csv": results.tables["spectrum_regions"].merge(results.calibration),
        **settings.files(results),
    }


def _readme(names: list[str], results: Results) -> str:
    state = "calibrated to Spectrum" if results.info["calibration"] else "**not calibrated** to Spectrum"
    lines = [
        "# Naomi estimates",
        f"\nThese estimates are {state}. They come from the Python package naomi, by the method "
        f"`{results.info['method']}`, and are laid out as the R package's are. The UNAIDS Navigator checklist and the "
        "PEPFAR Data Pack table are not included.\n",
        "| File | Holds |\n|---|---|",
        *(f"| `{name}` | {_PURPOSES[name]} |" for name in names),
    ]
    cautions = list(dict.fromkeys([*results.info["warnings"], *results.info["notes"]]))
    if not results.info["converged"]:
        cautions.insert(0, "The fit did not converge. Do not use these estimates.")
    if cautions:
        # An indented block, in which an area's name cannot be taken for markup.
        lines += ["\n## Warnings and notes", *("\n    " + " ".join(message.split()) for message in cautions)]
    return "\n".join(lines) + "\n"


def _check_replaceable(path: Path) -> None:
    if not path.exists():
        return
    if path.is_file() and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if archive.comment == _MARK and set(archive.namelist()) <= {*_PURPOSES, "README.md"}:
                return
    raise OutputError(f"{path} exists, and is not a zip from `naomi export`. Move it away, or choose another --out.")


def _write(files: dict[str, pd.DataFrame | str], path: Path) -> None:
    with open(path, "xb") as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
            archive.comment = _MARK
            for name, content in files.items():
                if isinstance(content, str):
                    archive.writestr(name, content)
                else:
                    # Some readers stumble on the large-file format, so only a table that may need it has it.
                    with archive.open(name, "w", force_zip64=len(content) > 2_000_000) as member:
                        write_csv_to(content, member, mark_unicode=False)
        file.flush()
        os.fsync(file.fileno())

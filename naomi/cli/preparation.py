"""From a case file to the model's tables. It needs no library of the fit, and so can run while those load."""

import hashlib
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from naomi.inputs.calibration import Calibration
from naomi.inputs.case import ROLES, Case, parse_case, read_case
from naomi.inputs.map_files import companions
from naomi.inputs.problems import Problems
from naomi.inputs.reading import read_inputs
from naomi.inputs.thresholds import Thresholds
from naomi.outputs.folder import file_digest
from naomi.prepare.assembly import Assembly


@dataclass(frozen=True)
class Prepared:
    """`calibration` is None for the simplified model, and `boundaries` has the map's rows for the output areas."""

    case: Case
    calibration: Calibration | None
    thresholds: Thresholds
    tables: dict[str, pd.DataFrame]
    boundaries: pd.DataFrame
    inputs: dict[str, dict[str, str]]
    seconds: float


def prepare_case(path: Path) -> Prepared:
    start, case, problems = time.perf_counter(), read_case(path), Problems()
    options, calibration, thresholds = parse_case(case, problems)
    inputs, digests = read_inputs(**case.files), describe_inputs(case.files, with_md5=options.is_full)
    frames = {role: frame for role in ROLES if (frame := getattr(inputs, role)) is not None}
    tables = Assembly(frames, inputs.sources, options, problems).run()
    boundaries = inputs.areas.set_index("area_id").loc[tables["areas"]["area_id"]].reset_index()
    seconds = round(time.perf_counter() - start, 3)
    return Prepared(case, calibration if options.is_full else None, thresholds, tables, boundaries, digests, seconds)


def describe_inputs(files: Mapping[str, Path | None], with_md5: bool = False) -> dict[str, dict[str, str]]:
    """Each input's file name, and a digest of its content. The exported zip needs the MD5 digest too."""
    given = {role: path for role, path in files.items() if path is not None}
    described = {role: {"name": path.name, "sha256": _digest(path)} for role, path in given.items()}
    for role, path in given.items() if with_md5 else ():
        described[role]["md5"] = hashlib.md5(path.read_bytes(), usedforsecurity=False).hexdigest()
    return described


def _digest(path: Path) -> str:
    """For a shapefile, which is several files, the digest of their digests."""
    digests = [file_digest(part) for part in (path, *companions(path).values())]
    return hashlib.sha256("".join(digests).encode()).hexdigest() if len(digests) > 1 else digests[0]

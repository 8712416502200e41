"""The case file, which names the input files and sets the model's options."""

import os
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from naomi.inputs.advice import R_INPUTS, syntax_advice
from naomi.inputs.calibration import Calibration, parse_calibration
from naomi.inputs.files import MEGABYTE, decode, read_bytes
from naomi.inputs.options import OPTION_NAMES, Options, parse_options
from naomi.inputs.problems import InputError, Problems, choose_from, quoted
from naomi.inputs.thresholds import Thresholds, parse_thresholds

ROLES = ("areas", "population", "survey", "art", "anc", "spectrum")
OPTIONAL_ROLES = ("art", "anc")
_SECTIONS = ("inputs", "model", "calibration", "exceedance")


@dataclass(frozen=True)
class Case:
    """A case file's content.

    Attributes
    ----------
    files, options, calibration : dict
        The arguments of `read_inputs`, of `Prepare` and of `calibrate`.
    exceedance : dict
        Further thresholds for ``exceedance.csv``, by indicator.
    """

    files: dict[str, Path]
    options: dict[str, Any]
    calibration: dict[str, str] = field(default_factory=dict)
    exceedance: dict[str, float | list[float]] = field(default_factory=dict)


def read_case(path: str | os.PathLike[str]) -> Case:
    """Read a case file.

    Parameters
    ----------
    path : path
        A TOML file with the sections ``[inputs]`` and ``[model]``, and perhaps ``[calibration]`` and
        ``[exceedance]``. Its paths are relative to it.

    Returns
    -------
    Case
        With ``files``, the arguments of `read_inputs`, ``options``, those of `Prepare`, and ``calibration``, those of
        `calibrate`.

    Raises
    ------
    InputError
        If a section, input or option is unknown, missing or of the wrong type.
    """
    problems = Problems()
    case = load_case(Path(path), problems)
    faults = Problems()
    parse_case(case, faults)
    problems.extend(f"{Path(path).name}: {fault}" for fault in faults)
    problems.raise_any()
    return case


def parse_case(case: Case, problems: Problems) -> tuple[Options, Calibration, Thresholds]:
    options = parse_options(case.options, problems)
    if case.calibration and not options.is_full:
        problems.append(
            "The section [calibration] belongs to the full model. Add calendar_quarter_t2 and calendar_quarter_t3, "
            "or delete the section."
        )
    return options, parse_calibration(case.calibration, problems), parse_thresholds(case.exceedance, problems)


def load_case(path: Path, problems: Problems, needs_inputs: bool = True) -> Case:
    """As much of the case as can be read, with its options not yet checked."""
    document = _document(path)
    for name, section in document.items():
        if name not in _SECTIONS or not isinstance(section, dict):
            problems.append(
                f"{path.name}: {quoted(name)} is not a section. Put each setting below a line [inputs], [model], "
                "[calibration] or [exceedance]."
            )
    inputs, *others = (section if isinstance(section := document.get(name), dict) else {} for name in _SECTIONS)
    return Case(_files(inputs, path, problems) if inputs or needs_inputs else {}, *others)


def _document(path: Path) -> dict[str, Any]:
    advice = "Give a case file, which is plain text that names the input files."
    text = re.sub(r"\r+\n?", "\n", decode(read_bytes(path, MEGABYTE), path.name, advice))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = syntax_advice(text, str(error))
        raise InputError(f"{path.name}: this is not a valid TOML case file: {error}. {advice}") from error


def _files(inputs: dict[str, Any], path: Path, problems: Problems) -> dict[str, Path]:
    files = {}
    for role, value in inputs.items():
        if role not in ROLES:
            problems.append(f"{path.name}: there is no input {quoted(role)}. {_input_advice(role)}")
        elif not isinstance(value, str) or not value.strip() or min(value) < " ":
            problems.append(f"{path.name}: {role} = {quoted(value)} must be a path in quotation marks, written with /.")
        else:
            files[role] = path.parent / os.path.expanduser(value.strip().replace("\\", "/"))
    named = {R_INPUTS.get(role, role) for role in inputs}
    absent = [role for role in ROLES if role not in named and role not in OPTIONAL_ROLES]
    problems.extend(f'{path.name}: [inputs] needs a line {role} = "path of the file".' for role in absent)
    return files


def _input_advice(name: str) -> str:
    if name in R_INPUTS:
        return f"Here it is called {R_INPUTS[name]}."
    return "It is an option, so move it below a line [model]." if name in OPTION_NAMES else choose_from(name, ROLES)

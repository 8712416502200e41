"""The case file, which names the input files and sets the model's options."""

import os
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from naomi.inputs.advice import R_INPUTS, syntax_advice
from naomi.inputs.files import MEGABYTE, decode, read_bytes
from naomi.inputs.options import OPTION_NAMES, parse_options
from naomi.inputs.problems import InputError, Problems, choose_from, quoted

ROLES = ("areas", "population", "survey", "art", "anc", "spectrum")
OPTIONAL_ROLES = ("art", "anc")
_SECTIONS = ("inputs", "model")


@dataclass(frozen=True)
class Case:
    """A case file's content: `files` are the arguments of `read_inputs`, and `options` those of `Prepare`."""

    files: dict[str, Path]
    options: dict[str, Any]


def read_case(path: str | os.PathLike[str]) -> Case:
    """Read a case file.

    Parameters
    ----------
    path : path
        A TOML file with the sections ``[inputs]`` and ``[model]``. Its paths are relative to it.

    Returns
    -------
    Case
        With ``files``, the arguments of `read_inputs`, and ``options``, those of `Prepare`.

    Raises
    ------
    InputError
        If a section, input or option is unknown, missing or of the wrong type.
    """
    problems = Problems()
    case = load_case(Path(path), problems)
    faults = Problems()
    parse_options(case.options, faults)
    problems.extend(f"{Path(path).name}: {fault}" for fault in faults)
    problems.raise_any()
    return case


def load_case(path: Path, problems: Problems) -> Case:
    """As much of the case as can be read, with its options not yet checked."""
    document = _document(path)
    for name, section in document.items():
        if name not in _SECTIONS or not isinstance(section, dict):
            problems.append(
                f"{path.name}: {quoted(name)} is not a section. Put each setting below a line [inputs] or [model]."
            )
    inputs, options = (section if isinstance(section := document.get(name), dict) else {} for name in _SECTIONS)
    return Case(_files(inputs, path, problems), options)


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

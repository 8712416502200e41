"""Writing a case file for a folder of inputs."""

import os
from pathlib import Path

from naomi.init.choices import choose_options
from naomi.init.finding import find_inputs
from naomi.init.text import case_text, summary
from naomi.inputs.problems import InputError
from naomi.prepare.check import CheckReport, check_case

__all__ = ["write_case"]


def write_case(folder: Path, path: Path) -> tuple[str, CheckReport]:
    """Write a case file at `path`, which must be new. Return what was chosen, and what a check of it finds."""
    exists = InputError(f"{path} already exists, and is left as it is. Move it away, or name another file with --out.")
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Name the folder that holds the input files.")
    if os.path.lexists(path):
        raise exists
    found = find_inputs(folder)
    plan = choose_options(found)
    text = case_text(found, plan, path.parent)
    try:
        _create(path, text)
    except FileExistsError:
        raise exists from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name another file with --out.") from error
    return summary(found, plan), check_case(path)


def _create(path: Path, text: str) -> None:
    file = path.open("x", encoding="utf-8")
    try:
        with file:
            file.write(text)
    except BaseException:
        path.unlink(missing_ok=True)
        raise

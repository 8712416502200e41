"""The case file's text, and what the command says about it."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from textwrap import wrap

from naomi.init.choices import Choices, Setting
from naomi.init.finding import Candidate, Found

_HEADING = "Written by naomi init. Change any line, and run naomi check on this file. Paths are relative to it."


def case_text(found: Found, choices: Choices, folder: Path) -> str:
    """`folder` is where the file will be."""
    lines = [*_comment(_HEADING), "", "[inputs]"]
    for role, chosen in found.chosen.items():
        lines.append(f"{role} = {_toml(_relative(chosen.path, folder))}")
        lines += [f"# {role} = {_toml(_relative(one.path, folder))}" for one in found.rivals[role] if not one.problems]
    lines += ["", "[model]"]
    for name, choice in choices.items():
        lines += [*_comment(choice.why), f"{name} = {_toml(choice.value)}", ""]
    return "\n".join(lines)


def summary(found: Found, choices: Choices) -> str:
    return "\n".join(_summary_lines(found, choices))


def _summary_lines(found: Found, choices: Choices) -> Iterator[str]:
    def name(one: Candidate) -> str:
        return _relative(one.path, found.folder)

    yield "Files:"
    for role, chosen in found.chosen.items():
        yield f"  {role:11}{name(chosen)}"
        for rival in found.rivals[role]:
            why = f"It cannot be used: {rival.problems[0]}" if rival.problems else "It could be used instead."
            yield f"  {'':11}not {name(rival)}. {why}"
    if found.unused:
        yield "Not used:"
        yield from (f"  {_relative(path, found.folder)}: {why}" for path, why in found.unused.items())
    yield "Options:"
    yield from (f"  {option} = {_toml(choice.value)}. {choice.why}" for option, choice in choices.items())


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _toml(value: Setting) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return [f"# {line}" for line in wrap(printable, 100)]

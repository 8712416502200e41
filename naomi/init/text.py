"""The case file's text, and what the command says about it."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from textwrap import wrap

from naomi.init.finding import Candidate, Found
from naomi.init.plan import Plan, Setting

_HEADING = "Written by naomi init. Change any line, and run naomi check on this file. Paths are relative to it."


def case_text(found: Found, plan: Plan, folder: Path) -> str:
    """`folder` is where the file will be."""
    lines = [*_comment(_HEADING), "", "[inputs]"]
    for role, chosen in found.chosen.items():
        if role in plan.left_out:
            lines += _comment(f"Left out. {plan.left_out[role]}")
        lines.append("# " * (role in plan.left_out) + f"{role} = {_toml(_relative(chosen.path, folder))}")
        lines += [f"# {role} = {_toml(_relative(one.path, folder))}" for one in found.rivals[role] if not one.problems]
    lines += ["", *_comment(plan.note), "[model]", ""]
    for name, choice in plan.choices.items():
        lines += [*_comment(choice.why), f"{name} = {_toml(choice.value)}", ""]
    return "\n".join(lines)


def summary(found: Found, plan: Plan) -> str:
    return "\n".join(_summary_lines(found, plan))


def _summary_lines(found: Found, plan: Plan) -> Iterator[str]:
    def name(one: Candidate) -> str:
        return _relative(one.path, found.folder)

    yield "Files:"
    for role, chosen in found.chosen.items():
        yield f"  {role:11}{name(chosen)}" + (f", left out. {plan.left_out[role]}" if role in plan.left_out else "")
        for rival in found.rivals[role]:
            why = (
                f"It cannot be used: {rival.problems[0]}" if rival.problems else "It is in the case file as a comment."
            )
            yield f"  {'':11}not {name(rival)}. {why}"
    if found.unused:
        yield "Not used:"
        yield from (f"  {_relative(path, found.folder)}: {why}" for path, why in found.unused.items())
    yield plan.note
    yield from (f"  {option} = {_toml(choice.value)}. {choice.why}" for option, choice in plan.choices.items())


def _relative(path: Path, folder: Path) -> str:
    try:
        relative = Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()
    # A case file's reader takes a leading ~ for the home folder, and drops a leading space.
    return "./" * relative.startswith(("~", " ")) + relative


def _toml(value: Setting) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return [f"# {line}" for line in wrap(printable, 100)]

"""Bring the catalogues up to date with the report's phrases: ``python -m naomi.report.catalogues``."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import jinja2
from babel.messages.catalog import Catalog
from babel.messages.extract import extract_from_file
from babel.messages.pofile import write_po
from jinja2.ext import extract_from_ast

from naomi.outputs.verdict import messages
from naomi.report.language import LOCALES, read_catalogue
from naomi.report.page import SCRIPT_PHRASE, SCRIPTS, asset
from naomi.report.phrases import recorded_sentences

_HERE = Path(__file__).parent
_HAS_WORDS = re.compile(r"(?:^|\})[^{}]*[A-Za-z:]")


def phrases() -> dict[str, str]:
    """Every phrase that needs a translation, with the first file that uses it."""
    found: dict[str, str] = {}
    for file, phrase in _all_phrases():
        if _HAS_WORDS.search(phrase):
            found.setdefault(phrase, file)
    return found


def _all_phrases() -> Iterator[tuple[str, str]]:
    for path in sorted(_HERE.glob("assets/*.html")):
        calls = extract_from_ast(jinja2.Environment().parse(asset(path.name)), ["_"], babel_style=False)
        yield from ((path.name, own[0]) for _, _, own in calls if own and own[0])
    for name in SCRIPTS:
        yield from ((name, json.loads(text)) for text in SCRIPT_PHRASE.findall(asset(name)))
    for path in sorted(_HERE.glob("*.py")):
        calls_in_python = extract_from_file("python", path, {"marked": None, "fill": None})
        yield from ((path.name, str(phrase)) for _, phrase, _, _ in calls_in_python)
    yield from (("phrases.py", sentence) for sentence in recorded_sentences())
    verdict = [
        *(phrase for pair in [*messages.CONCLUSIONS.values(), *messages.CHECKS.values()] for phrase in pair),
        *(phrase for own in [messages.LABELS, messages.DETAILS, *messages.TERMS.values()] for phrase in own.values()),
    ]
    yield from (("verdict/messages.py", phrase) for phrase in [messages.PASSED, *verdict])


def update(code: str) -> int:
    """Add the new phrases and drop the unused ones. Returns the number that lack a translation."""
    template, catalogue = Catalog(), read_catalogue(code)
    for phrase, file in phrases().items():
        template.add(phrase, auto_comments=[file])
    catalogue.update(template, no_fuzzy_matching=True, update_creation_date=False)
    for message in catalogue:
        message.flags.clear()  # Babel takes a percent sign for a placeholder.
    with open(_HERE / "locales" / code / "LC_MESSAGES" / "naomi.po", "wb") as output:
        write_po(output, catalogue, width=120, ignore_obsolete=True)
    return sum(not message.string for message in catalogue)


if __name__ == "__main__":
    for language in [code for code in LOCALES if code != "en"]:
        print(f"{language}: {update(language)} phrases to translate")

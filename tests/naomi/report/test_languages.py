"""The catalogues are whole and current, and numbers and dates are those of each language."""

import ast
import re
from pathlib import Path
from string import Formatter

import pandas as pd
import pytest

import naomi
from naomi.outputs.calibration.table import out_of_range
from naomi.outputs.prior_only import unsteady_note
from naomi.prepare.notes import prior_only_notes
from naomi.report.catalogues import phrases
from naomi.report.language import Language, read_catalogue
from naomi.report.page import SCRIPT_PHRASE, SCRIPTS, asset
from naomi.report.phrases import ROW_FATES, WHY_SWITCHED_OFF

both_languages = pytest.mark.parametrize("code", ["fr", "pt"])
PREPARE = Path(naomi.__file__).parent / "prepare"


def placeholders(text):
    return sorted((name, kind) for _, name, kind, _ in Formatter().parse(text) if name is not None)


@both_languages
def test_every_phrase_is_translated_with_the_same_placeholders(code):
    translated = {message.id: message for message in read_catalogue(code) if message.id}
    assert set(translated) == set(phrases()), "Run python -m naomi.report.catalogues, and fill in the new phrases."
    for phrase, message in translated.items():
        assert message.string and not message.fuzzy, phrase
        assert placeholders(message.string) == placeholders(phrase), phrase
        assert message.string != phrase or len(re.findall("[A-Za-z]+", re.sub("{.*?}", "", phrase))) <= 1, phrase


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("en", "1,230,000 13 12.3% 0.46% 1,234,567 1.004 March 2016 –"),
        ("fr", "1\u202f230\u202f000 13 12,3\u00a0% 0,46\u00a0% 1\u202f234\u202f567 1,004 mars 2016 –"),
        ("pt", "1\u00a0230\u00a0000 13 12,3% 0,46% 1\u00a0234\u00a0567 1,004 março de 2016 –"),
    ],
)
def test_numbers_and_dates(code, expected):
    template = "{a:people} {b:people} {c:percent} {d:percent} {a:count} {e:.3f} {f:quarter} {g:people}"
    values = {"a": 1234567, "b": 12.6, "c": 0.1234, "d": 0.00456, "e": 1.0041, "f": "CY2016Q1", "g": float("nan")}
    assert Language(code).say(template, values) == expected


def test_the_script_marks_nothing_but_plain_phrases():
    assert [name for name in SCRIPTS if re.search(r"\b_\(", SCRIPT_PHRASE.sub("", asset(name)))] == []


def test_another_language_is_refused():
    with pytest.raises(ValueError, match="one of en, fr, pt, not 'de'"):
        Language("de")


def test_the_reasons_in_the_source_are_those_that_are_translated():
    nodes = [node for path in PREPARE.glob("*.py") for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    calls = [node for node in nodes if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "keep"]
    reasons = {call.args[2].value for call in calls if isinstance(call.args[2], ast.Constant)}
    texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
    assert len(reasons) > 15 and reasons <= set(ROW_FATES) <= texts
    assert {reason for reason in WHY_SWITCHED_OFF if not reason.startswith("survey rows on ART")} <= texts


@both_languages
def test_the_notes_of_a_fit_are_recognised(full, code):
    language, none = Language(code), pd.DataFrame()
    no_anc = full.tables | {"anc": none, "anc_art": none, "anc_art_t2": full.tables["anc"]}
    notes = [*prior_only_notes(full.tables), *prior_only_notes(no_anc), *unsteady_note(["A {0}", "B"])]
    in_english = language.fill("(in English) {text}", text="")
    for note in notes:
        assert "a priori" in language.recorded(note) and not language.recorded(note).startswith(in_english)
        assert "CY20" not in language.recorded(note)
    [negative, above_one] = out_of_range(full.indicators.assign(lower=-1.0, upper=2.0))
    assert "Use wider" not in language.recorded(negative) + language.recorded(above_one)
    adjusted = "1,548 of the ART counts are multiplied by the PJNZ file's adjustment factors."
    assert language.format_field(1548, "count") in language.recorded(adjusted)
    assert language.recorded("Something {new}.") == f"{in_english}Something {{new}}."
